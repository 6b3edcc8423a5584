label: Ellipsoid
description: An ellipsoid in R^3 with a metric that varies from point to point
type: LevelSet
constraint: "sum((x / [1, 1.25, 0.75])**2) - 1"
origin: [1, 0, 0]
metric: "exp(x[2]) * [1, 1, 2] * v"
costs:
  height: "x[2]"
  x0_squared: "x[0]**2"
