label: SE(3)
description: Rigid motions of R^3, with the paper's left-invariant metric
type: SE
n: 3
metric: metric/se3.csv
costs:
  final:
    final: "x[0, 0]**2"
  running:
    final: "x[0, 0]**2"
    running: "t * max(x[0, 0] - 0.5, 0)"
