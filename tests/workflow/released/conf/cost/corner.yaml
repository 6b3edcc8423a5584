description: The squared top left entry of a matrix
final: "x[0, 0]**2"
