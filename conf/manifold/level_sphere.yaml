label: S^2 as a level set
description: The unit sphere in R^3, from its equation alone
type: LevelSet
constraint: "sum(x**2) - 1"
origin: [1, 0, 0]
costs: squares
