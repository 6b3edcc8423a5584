label: S^4
description: The unit sphere in R^5
type: Sphere
dim: 4
costs: squares
