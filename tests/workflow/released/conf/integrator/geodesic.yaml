description: Gaussian steps along a second-order retraction
type: geodesic
