label: SPD(3)
description: Positive-definite 3 x 3 matrices, with the affine-invariant metric
type: SPD
n: 3
costs:
  final:
    final: "(1 + min(abs(x)))**0.5"
  running:
    final: "(1 + min(abs(x)))**0.5"
    running: "t * max(x[0, 0], 0)"
