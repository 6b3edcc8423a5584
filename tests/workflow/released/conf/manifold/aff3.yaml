label: Aff(3)
description: Affine maps of R^3, with the paper's left-invariant metric
type: Aff
n: 3
metric: metric/aff3.csv
costs:
  final:
    final: "(1 + abs(x[0, 0]))**-0.5"
  running:
    final: "(1 + abs(x[0, 0]))**-0.5"
    running: "t * max(x[0, 0] - 0.5, 0)"
