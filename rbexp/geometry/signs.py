"""Tests of the inequalities that bound a manifold. They run at every step, at any scale."""

import jax.numpy as jnp
from jax import Array, lax

from rbexp.geometry.small import SMALL, det, dot


def is_positive(value: Array) -> Array:
    """Whether `value` is above zero and has not underflowed."""
    return value >= jnp.finfo(jnp.result_type(value, float)).tiny


def is_definite(a: Array) -> Array:
    """Whether the symmetric matrix `a` is positive definite: whether every pivot is positive."""
    a = jnp.asarray(a, float)
    if len(a) > SMALL:
        return _is_large_definite(lax.stop_gradient(a))
    found = is_positive(a[0, 0])
    while len(a) > 1:
        a = a[1:, 1:] - (a[1:, :1] * (1 / a[0, 0])) * a[:1, 1:]
        found &= is_positive(a[0, 0])
    return found


def _is_large_definite(a: Array) -> Array:
    """Near a multiple of the identity, as after a step from it, no factor is needed.

    If an eigenvalue is not positive, the others give trace^2 <= (n - 1) |a|^2 or a trace below 0.
    """
    trace, square = a.diagonal().sum(), dot(a, a)
    is_clear = (trace > jnp.sqrt((len(a) - 0.9) * square)) & is_positive(1e-10 * square)

    def factorise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # XLA would move work that does not read the state out of the loop.
        factor = lax.linalg.cholesky(jnp.where(state[0], 0, a.T), symmetrize_input=False)
        return jnp.array(True), is_positive(jnp.square(factor.diagonal()).min())

    # Unlike a branch, a loop is skipped under vmap if no path needs it.
    return lax.while_loop(lambda state: ~state[0], factorise, (is_clear, is_clear))[1]


def has_positive_determinant(a: Array) -> Array:
    """Whether det(a) > 0, even where the determinant itself would underflow or overflow."""
    a = jnp.asarray(a, float)
    if len(a) > SMALL:
        return jnp.linalg.slogdet(a)[0] > 0
    # Up to size 3, float64 has room for entries from 1e-100 to 1e100, which spares the divisions.
    if len(a) > (3 if a.dtype == jnp.float64 else 1):
        a = a * (1 / jnp.abs(a).sum(1, keepdims=True))
    return is_positive(det(a))
