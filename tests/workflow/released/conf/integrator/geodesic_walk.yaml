description: Steps of fixed length along a second-order retraction
type: geodesic_walk
