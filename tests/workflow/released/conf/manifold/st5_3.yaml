label: St(5,3)
description: Orthonormal 3-frames in R^5, with the canonical metric
type: Stiefel
n: 5
p: 3
alpha: [1, 0.5]
costs:
  final:
    final: "abs(x[0, 0])"
  running:
    final: "abs(x[0, 0])"
    running: "t * max(x[0, 0], 0)"
