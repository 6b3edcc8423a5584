label: Torus
description: The torus with radii 2 and 1 in R^3, from its equation alone
type: LevelSet
constraint: "(norm(x[:2]) - 2)**2 + x[2]**2 - 1"
origin: [3, 0, 0]
costs:
  # Under the surface measure these have the means 2.25 and 0.5.
  axis_distance: "norm(x[:2])"
  height_squared: "x[2]**2"
