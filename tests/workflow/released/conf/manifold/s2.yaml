label: S^2
description: The 2-sphere of radius 3, with diffusion 0.4
type: Sphere
dim: 2
radius: 3
process: {diffusion: 0.4}
costs:
  final: "arccos(x[0] / ${radius})**2.5"
