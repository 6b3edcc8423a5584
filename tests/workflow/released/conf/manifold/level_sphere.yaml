label: S^4 as a level set
description: The unit sphere in R^5, from its equation alone
type: LevelSet
constraint: "sum(x**2) - 1"
origin: [1, 0, 0, 0, 0]
costs: squares
