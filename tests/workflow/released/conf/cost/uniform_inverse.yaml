description: f1 to f4 of the paper's Table 3, for the inverse of a rotation
costs:
  f1_inverse: "x.T[0, 0]**2"
  f2_inverse: "sum(abs(x.T))"
  f3_inverse: "exp(sum(abs(x.T)) / 2)"
  f4_inverse: "(1 + sum(abs(x.T)))**-0.5"
