label: GL+(2)
description: 2 x 2 matrices of positive determinant, with the paper's left-invariant metric
type: GL
n: 2
metric: metric/gl2.csv
costs:
  final:
    final: "(1 + abs(x[0, 0]))**-0.5"
  running:
    final: "(1 + abs(x[0, 0]))**-0.5"
    running: "t * max(x[0, 0] - 0.5, 0)"
