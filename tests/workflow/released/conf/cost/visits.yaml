description: The first coordinate of a vector, integrated over time
running: "x[0]"
