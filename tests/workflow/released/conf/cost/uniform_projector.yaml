description: f1 to f4 of the paper's Table 3, for a subspace
costs:
  f1: "(x @ x.T)[0, 0]**2"
  f2: "sum(abs(x @ x.T))"
  f3: "exp(sum(abs(x @ x.T)) / 2)"
  f4: "(1 + sum(abs(x @ x.T)))**-0.5"
