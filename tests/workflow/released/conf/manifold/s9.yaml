label: S^9
description: The 9-sphere of radius 3, with diffusion 0.4
type: Sphere
dim: 9
radius: 3
process: {diffusion: 0.4}
costs:
  final:
    final: "arccos(x[0] / ${radius})**2.5"
  running:
    final: "arccos(x[0] / ${radius})**2.5"
    running: "t * max(x[0] / ${radius} - 0.5, 0)"
