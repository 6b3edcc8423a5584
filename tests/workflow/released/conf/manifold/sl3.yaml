label: SL(3)
description: 3 x 3 matrices of determinant 1, with the paper's left-invariant metric
type: SL
n: 3
metric: metric/sl3.csv
costs:
  final:
    final: "1 / (1 + abs(trace(x @ x)))"
  running:
    final: "1 / (1 + abs(trace(x @ x)))"
    running: "t * max(x[0, 0] - 0.5, 0)"
