label: H^3
description: Hyperbolic 3-space, as the upper half-space
type: Hyperbolic
dim: 3
costs:
  # The distance from the start, (0, 0, 1).
  distance: "arccosh((sum(x**2) + 1) / (2 * x[2]))"
