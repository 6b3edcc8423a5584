label: S^3
description: The 3-sphere of radius 3, with diffusion 0.4
type: Sphere
dim: 3
radius: 3
process: {diffusion: 0.4}
costs:
  final: "arccos(x[0] / ${radius})**1.5 + arccos(x[0] / ${radius})**2.5"
