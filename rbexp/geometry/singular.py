"""Singular values of small matrices, by one-sided Jacobi rotations, which both engines can run.

The method never forms a^T a, so small singular values keep their digits beside large ones.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.small import skew, sym

_MOST_SWEEPS = 30


def _turned(p: Array, q: Array, rows: int) -> tuple[Array, Array]:
    """The columns of p and q, turned in pairs until their first `rows` entries are orthogonal."""
    a, b = p[:rows], q[:rows]
    gap, twice = (b * b).sum(0) - (a * a).sum(0), 2 * (a * b).sum(0)
    longer = jnp.abs(gap) + jnp.sqrt(gap * gap + twice * twice)
    square = longer * longer + twice * twice
    is_set = square < jnp.finfo(p.dtype).tiny
    scale = lax.rsqrt(jnp.where(is_set, 1, square))
    cos, sin = jnp.where(is_set, 1, longer * scale), jnp.where(gap < 0, -twice, twice) * scale
    return cos * p - sin * q, sin * p + cos * q


def _sweep(state: Array, rows: int) -> Array:
    """Turn every pair of columns once. Those of one turn of the tournament go together."""
    n = state.shape[1]
    half = n // 2
    # All columns move one seat on, but for an even count the first stays.
    seats = np.roll(np.arange(n), 1) if n % 2 else np.r_[0, np.roll(np.arange(1, n), 1)]

    def turn(_: Any, state: Array) -> Array:
        p, q = _turned(state[:, :half], state[:, : n - half - 1 : -1], rows)
        return jnp.concatenate([p, state[:, half : n - half], q[:, ::-1]], axis=1)[:, seats]

    if n > 4:
        return lax.fori_loop(0, n - 1 + n % 2, turn, state)
    for _ in range(n - 1 + n % 2):
        state = turn(0, state)
    return state


@jax.jit
def orthogonalised(a: Array) -> tuple[Array, Array, Array]:
    """(a v, s, v) for an orthogonal v that makes the columns orthogonal, with the lengths s.

    They come in no order and have no derivative.
    """
    a = lax.stop_gradient(a)
    (rows, n), info = a.shape, jnp.finfo(a.dtype)
    # Fourth powers of the entries occur. This size leaves them the most room below.
    unit = jnp.maximum(jnp.abs(a).max() * float(info.max) ** -0.2, info.tiny)
    state = jnp.concatenate([a * (1 / unit), jnp.eye(n, dtype=a.dtype)])

    def is_busy(carry: tuple[Any, Array]) -> Array:
        gram = carry[1][:rows].T @ carry[1][:rows]
        bound = (4 * info.eps) ** 2 * rows * gram.diagonal() * gram.diagonal()[:, None]
        is_askew = (gram * gram > bound + info.tiny) & np.tri(n, k=-1, dtype=bool)
        return is_askew.any() & (carry[0] < _MOST_SWEEPS)

    if n == 2:
        state = _sweep(_sweep(state, rows), rows)
    elif n > 2:
        state = lax.while_loop(is_busy, lambda c: (c[0] + 1, _sweep(c[1], rows)), (0, state))[1]
    columns = state[:rows]
    return columns * unit, jnp.sqrt((columns * columns).sum(0)) * unit, state[rows:]


def sorting(values: Array) -> Array:
    """The permutation matrix p for which `values @ p` ascends. The native engine has no sort."""
    n = len(values)
    earlier = np.tri(n, k=-1, dtype=bool)
    before = jnp.where(earlier, values <= values[:, None], values < values[:, None])
    return (before.sum(1)[:, None] == np.arange(n)).astype(values.dtype)


@jax.jit
def _completed(u: Array, missing: Array) -> Array:
    """The square matrix `u`, whose `missing` columns are zero, with these made orthonormal too."""
    index = np.arange(len(u))

    def fill(state: tuple[Array, Array]) -> tuple[Array, Array]:
        u, missing = state
        rest = np.eye(len(u)) - u @ u.T
        column = rest @ (index == jnp.argmax(rest.diagonal())).astype(u.dtype)
        place = index == jnp.argmax(missing.astype(u.dtype))
        return jnp.where(place, (column * lax.rsqrt(column @ column))[:, None], u), missing & ~place

    return lax.while_loop(lambda state: state[1].any(), fill, (u, missing))[0]


@jax.custom_jvp
def orthogonal_factor(a: Array) -> Array:
    """An orthogonal matrix nearest to the square matrix `a`, which has norm 1 or so at most.

    Unlike `polar`, it keeps its digits however singular `a` is.
    """
    columns, values, v = orthogonalised(a)
    missing = values < jnp.finfo(a.dtype).eps
    return _completed(columns * jnp.where(missing, 0, 1 / values), missing) @ v.T


@orthogonal_factor.defjvp
def _factor_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    q = orthogonal_factor(*primals)
    return q, turn_of_factor(q, *primals, *tangents)


def turn_of_factor(q: Array, a: Array, da: Array) -> Array:
    """The change q w of the orthogonal factor of a = q h, where h w + w h = 2 skew(q^T da)."""
    _, values, v = orthogonalised(a)
    h, sums = sym(q.T @ a), jnp.maximum(values + values[:, None], jnp.finfo(a.dtype).eps)
    # A skew matrix has no diagonal, so one singular value may vanish without harm.
    weights = (1 - np.eye(len(a))) / sums

    def solve(_: Any, b: Array) -> Array:
        return v @ (v.T @ b @ v * weights) @ v.T

    right = 2 * skew(q.T @ da)
    return q @ lax.custom_linear_solve(lambda w: h @ w + w @ h, right, solve, symmetric=True)
