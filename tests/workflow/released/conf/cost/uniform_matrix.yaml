description: f1 to f4 of the paper's Table 3, for a matrix
costs:
  f1: "x[0, 0]**2"
  f2: "sum(abs(x))"
  f3: "exp(sum(abs(x)) / 2)"
  f4: "(1 + sum(abs(x)))**-0.5"
