description: The squares of the first two coordinates of a vector
costs:
  x0_squared: "x[0]**2"
  x1_squared: "x[1]**2"
