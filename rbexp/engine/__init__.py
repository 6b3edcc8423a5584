"""From a JAX function for one point to a fast loop over paths. It knows no manifold or method."""
