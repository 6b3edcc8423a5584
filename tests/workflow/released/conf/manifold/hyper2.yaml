label: Hypersurface, p = 2
description: The ellipsoid sum(weights * x**2) = 1 in R^4
type: Hypersurface
weights: [1, 1.5, 2, 3]
power: 2
costs: [squares, visits]
