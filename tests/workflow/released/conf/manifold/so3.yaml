label: SO(3)
description: Rotations of R^3, with the paper's left-invariant metric
type: SO
n: 3
metric: metric/so3.csv
costs:
  final:
    final: "x[0, 0]**2"
  running:
    final: "x[0, 0]**2"
    running: "t * max(x[0, 0] - 0.5, 0)"
