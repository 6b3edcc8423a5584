"""Tests of the inequalities that bound a manifold. They run at every step, at any scale."""

import jax.numpy as jnp
from jax import Array

from rbexp.geometry.small import SMALL, cholesky, det


def is_positive(value: Array) -> Array:
    """Whether `value` is above zero and has not underflowed."""
    return value >= jnp.finfo(jnp.result_type(value, float)).tiny


def is_definite(a: Array) -> Array:
    """Whether the symmetric matrix `a` is positive definite: whether every pivot is positive."""
    a = jnp.asarray(a, float)
    if len(a) > SMALL:
        return is_positive(jnp.square(cholesky(a).diagonal()).min())
    found = is_positive(a[0, 0])
    while len(a) > 1:
        a = a[1:, 1:] - (a[1:, :1] * (1 / a[0, 0])) * a[:1, 1:]
        found &= is_positive(a[0, 0])
    return found


def has_positive_determinant(a: Array) -> Array:
    """Whether det(a) > 0, even where the determinant itself would underflow or overflow."""
    a = jnp.asarray(a, float)
    if len(a) > SMALL:
        return jnp.linalg.slogdet(a)[0] > 0
    # Up to size 3, float64 has room for entries from 1e-100 to 1e100, which spares the divisions.
    if len(a) > (3 if a.dtype == jnp.float64 else 1):
        a = a * (1 / jnp.abs(a).sum(1, keepdims=True))
    return is_positive(det(a))
