"""Linear algebra for small matrices, in arithmetic that vectorises over paths.

A LAPACK call on a 3 x 3 matrix costs several whole steps. Above `SMALL` rows it pays.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

SMALL = 12


def sym(a: Any) -> Any:
    """The symmetric part."""
    return (a + a.T) / 2


def skew(a: Any) -> Any:
    """The antisymmetric part."""
    return (a - a.T) / 2


def dot(a: Any, b: Any) -> Array:
    """The Euclidean (Frobenius) inner product."""
    return jnp.tensordot(a, b, jnp.ndim(a))


def is_identity(x: Any) -> bool:
    """Whether `x` is known, before any path runs, to be the identity; products with it can go."""
    return isinstance(x, np.ndarray) and np.array_equal(x, np.eye(len(x)))


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] @ b[None, :]


def _eliminate(a: Array) -> Array:
    """[L^T | L^-1 B] from [L L^T | B]."""
    rows = []
    for done in range(len(a)):
        row = a[0] * lax.rsqrt(a[0, 0])
        rows.append(jnp.concatenate([jnp.zeros(done, row.dtype), row]))
        a = a[1:, 1:] - _outer(row[1 : len(a)], row[1:])
    return jnp.stack(rows)


def cholesky(a: Array) -> Array:
    """The lower factor L of a = L L^T. It holds NaN unless `a` is positive definite."""
    return _eliminate(jnp.asarray(a)).T if len(a) <= SMALL else jnp.linalg.cholesky(a)


@jax.custom_jvp
def quick_cholesky(a: Array) -> Array:
    """`cholesky`, quicker for one path, as no row waits for the root of the one before."""
    if len(a) > SMALL:
        return cholesky(a)
    rows, largest = [], 1 / jnp.finfo(a.dtype).tiny
    for done in range(len(a)):
        pivot = a[0, 0]
        ratios = a[0] * jnp.where((pivot > 0) & (pivot < largest), 1 / pivot, jnp.nan)
        rows.append(jnp.concatenate([jnp.zeros(done, a.dtype), ratios * jnp.sqrt(pivot)]))
        a = a[1:, 1:] - _outer(ratios[1:], a[0, 1:])
    return jnp.stack(rows).T


# The derivatives of 1 / pivot would overflow or underflow in extreme units.
quick_cholesky.defjvp(lambda a, da: jax.jvp(cholesky, a, da))


def inverse_cholesky(a: Array) -> Array:
    """L^-1, where a = L L^T."""
    n = len(a)
    if n == 1:
        return lax.rsqrt(a)
    if n <= SMALL:
        return _eliminate(jnp.concatenate([a, np.eye(n)], axis=1))[:, n:]
    return solve_triangular(cholesky(a), jnp.eye(n), lower=True)


def solve_positive(a: Array, b: Array) -> Array:
    """a^-1 b for a positive definite `a`."""
    factor = inverse_cholesky(a)
    return factor.T @ (factor @ b)


def _reflect(a: Array) -> Array:
    """The Householder reflection of `a` that clears its first column below the top."""
    column = a[:, 0]
    length = jnp.where(column[0] < 0, -1, 1) * jnp.sqrt(column @ column)
    normal = column + length * np.eye(len(a))[0]
    return a - _outer(normal, (normal @ a) / (length * normal[0]))


def det(a: Array) -> Array:
    """The determinant."""
    n = len(a)
    if n == 1:
        return a[0, 0]
    if n == 2:
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    if n == 3:
        return (
            a[0, 0] * (a[1, 1] * a[2, 2] - a[1, 2] * a[2, 1])
            + a[0, 1] * (a[1, 2] * a[2, 0] - a[1, 0] * a[2, 2])
            + a[0, 2] * (a[1, 0] * a[2, 1] - a[1, 1] * a[2, 0])
        )
    if n > SMALL:
        return jnp.linalg.det(a)
    reflected = _reflect(a)
    return -reflected[0, 0] * det(reflected[1:, 1:])


def inverse(a: Array) -> Array:
    """The inverse, by Householder reflections, which need no pivoting."""
    n = len(a)
    if n > SMALL:
        return jnp.linalg.inv(a)

    def solve(system: Array) -> Array:
        size = len(system)
        if size == 1:
            return system[:, 1:] / system[0, 0]
        system = _reflect(system)
        rest = solve(system[1:, 1:])
        top = (system[:1, size:] - system[:1, 1:size] @ rest) / system[0, 0]
        return jnp.concatenate([top, rest])

    return solve(jnp.concatenate([a, np.eye(n)], axis=1))
