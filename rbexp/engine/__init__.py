"""From a JAX function for one point to a fast loop over paths. It knows no manifold or method.

It takes JAX's classes from `jax._src.core`. Importing `jax.extend` adds to JAX's settings, and if
that happens under the user's `jit`, their function compiles twice.
"""
