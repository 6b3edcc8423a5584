"""Tests of the inequalities that bound a manifold. They run at every step, at any scale."""

from collections.abc import Callable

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
        return _unless_near_identity(_has_cholesky_factor, a)
    found = is_positive(a[0, 0])
    while len(a) > 1:
        a = a[1:, 1:] - (a[1:, :1] * (1 / a[0, 0])) * a[:1, 1:]
        found &= is_positive(a[0, 0])
    return found


def _has_cholesky_factor(a: Array) -> Array:
    factor = lax.linalg.cholesky(a.T, symmetrize_input=False)  # LAPACK's order in memory
    return is_positive(jnp.square(factor.diagonal()).min())


def _unless_near_identity(test: Callable[[Array], Array], a: Array) -> Array:
    """`test(a)`, or True if `a` is near a positive multiple of the identity, as after a step.

    If trace > sqrt(n - 1) |a|, then |a - m I| < m for m = |a|^2 / trace. So all eigenvalues lie to
    the right of 0, and no factorisation is needed.
    """
    a = lax.stop_gradient(a)
    trace, square = a.diagonal().sum(), dot(a, a)
    is_near = (trace > jnp.sqrt((len(a) - 0.9) * square)) & is_positive(1e-10 * square)

    def decide(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # XLA would move work that does not read the state out of the loop.
        return jnp.array(True), test(jnp.where(state[0], 0, a))

    # Unlike a branch, a loop is skipped under vmap if no path needs it.
    return lax.while_loop(lambda state: ~state[0], decide, (is_near, is_near))[1]


def has_positive_determinant(a: Array) -> Array:
    """Whether det(a) > 0, even where the determinant itself would underflow or overflow."""
    a = jnp.asarray(a, float)
    if len(a) > SMALL:
        return _unless_near_identity(lambda a: jnp.linalg.slogdet(a)[0] > 0, a)
    # Up to size 3, float64 has room for entries from 1e-100 to 1e100, which spares the divisions.
    if len(a) > (3 if a.dtype == jnp.float64 else 1):
        a = a * (1 / jnp.abs(a).sum(1, keepdims=True))
    return is_positive(det(a))
