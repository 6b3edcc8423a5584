"""Logarithms of matrices, with derivatives of every order, at repeated eigenvalues too.

Each takes the matrix and its `excess` over the identity, which the caller can often work out to
more digits than a subtraction would leave.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import Chebyshev, cheb2poly
from numpy.polynomial.polynomial import Polynomial

from rbexp.geometry.lengths import arc_ratio, polynomial, root
from rbexp.geometry.matrix_functions import expm, polar, series
from rbexp.geometry.singular import orthogonalised, sorting, turn_of_factor
from rbexp.geometry.small import dot, skew, sym


@jax.jit
def angles_over_sines(cos: Array) -> Array:
    """a / sin(a) from the symmetric matrix cos(a), for angles up to a right one.

    Of the Taylor series in 1 - cos(a), 21 Chebyshev terms are exact in float64.
    """
    return series(-2 * cos + np.eye(len(cos)), _economised())


@cache
def _economised() -> list[float]:
    taylor = Polynomial([2**k / (2 * k + 1) / math.comb(2 * k, k) for k in range(64)])
    return list(map(float, cheb2poly(taylor.convert([0, 1], Chebyshev).coef[:21])))


def _log_slope(a: Array, b: Any) -> Array:
    """(log(a) - log(b)) / (a - b) for positive numbers, however close.

    The usual log(r) / (r - 1) will not do: a fused multiply-add gives its two parts different r.
    """
    tanh = (a - b) / (a + b)
    is_close = tanh * tanh < 0.01
    close = polynomial(tanh * tanh, [2 / (2 * k + 1) for k in range(8)]) / (a + b)
    return jnp.where(is_close, close, jnp.log(a / b) / jnp.where(is_close, 1, a - b))


def positive_log(factor: Array, excess: Array) -> Array:
    """The logarithm of factor factor^T = I + excess, for a triangular `factor`."""
    if len(factor) != 2:
        return _log_by_eigenvalues(factor, excess)
    # It is log(v) I + asinh(|p| / v) p / |p|, for the root v of the determinant, the part p without
    # trace, and its eigenvalue |p|.
    whole, is_near = factor @ factor.T, dot(excess, excess) < 0.25
    (a, b), (_, c) = jnp.where(is_near, excess, whole)
    volume, half = factor[0, 0] * factor[1, 1], (a - c) / 2
    # The volume's excess over 1, to all its digits.
    growth = jnp.where(is_near, (a + c + a * c - b * b) / (volume + 1), volume - 1)
    slope = arc_ratio((half / volume) ** 2 + (b / volume) ** 2, jnp.arcsinh, -1) / volume
    return _log_slope(volume, 1) * growth * np.eye(2) + slope * jnp.array([[half, b], [b, -half]])


@jax.custom_jvp
def _log_by_eigenvalues(factor: Array, excess: Array) -> Array:
    _, roots, v = orthogonalised(factor.T)
    values, is_near = roots * roots, dot(excess, excess) < 0.25
    # Near the identity it is excess log(m) / (m - 1), which needs no digits of the eigenvalues.
    function = (v * (_log_slope(values, 1) * jnp.where(is_near, 1, values - 1))) @ v.T
    return sym(jnp.where(is_near, excess @ function, function))


@_log_by_eigenvalues.defjvp
def _log_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Invert the derivative of the exponential, which is diagonal in the eigenvectors."""
    log, (_, roots, v) = _log_by_eigenvalues(*primals), orthogonalised(primals[0].T)
    slopes = _log_slope(roots * roots, (roots * roots)[:, None])

    def solve(_: Any, b: Array) -> Array:
        return v @ (v.T @ b @ v * slopes) @ v.T

    def grown(d: Array) -> Array:
        return jax.jvp(expm, (log,), (d,))[1]

    change = 2 * sym(tangents[0] @ primals[0].T)
    return log, lax.custom_linear_solve(grown, change, solve, symmetric=True)


@jax.custom_jvp
def _half_rotation(r: Array) -> Array:
    """The rotation by half the angles of `r`. For a half turn, either way round.

    It is the orthogonal factor of I + r, whose singular values are 2 cos(a / 2) and come in pairs.
    """
    n = len(r)
    _, values, v = orthogonalised(r + np.eye(n))
    order = sorting(values)
    cos, v = values @ order / 2, v @ order
    floor = 16 * n * jnp.finfo(r.dtype).eps
    sin = skew(v.T @ r @ v) / jnp.maximum(cos + cos[:, None], floor)
    # In a plane where rounding hides the way round, the sine is set to 1.
    is_hidden = (cos < floor) | ((cos < 0.5) & ((sin * sin).sum(0) < 0.25))
    partner = np.minimum(np.arange(n) ^ 1, n - 1)
    is_hidden = is_hidden | is_hidden[partner]
    quarter = np.eye(n)[partner] * np.sign(partner - np.arange(n))
    sin = jnp.where(is_hidden | is_hidden[:, None], quarter * is_hidden, sin)
    return v @ polar(sin + cos * np.eye(n)) @ v.T


@_half_rotation.defjvp
def _half_rotation_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    half = _half_rotation(*primals)
    return half, turn_of_factor(half, np.eye(len(half)) + primals[0], *tangents)


def _axial(a: Array) -> Array:
    return jnp.stack([a[2, 1] - a[1, 2], a[0, 2] - a[2, 0], a[1, 0] - a[0, 1]]) / 2


def _rotation_vector(excess: Array) -> Array:
    """The axis of a rotation of R^3, times its angle."""
    sin, versine = _axial(excess), -jnp.trace(excess) / 2
    # Towards a half turn the skew part fades, and the symmetric one gives the axis.
    is_far = versine > 1.5
    outer = sym(excess) + versine * np.eye(3)
    first, second, third = outer.diagonal()
    row = jnp.where(second > third, outer[1], outer[2])
    row = jnp.where(first > jnp.maximum(second, third), outer[0], row)
    axis = jnp.where(is_far, row, sin)

    def angle(length: Array) -> Array:
        return jnp.arctan2(axis @ sin / length, 1 - versine)

    return axis * arc_ratio(axis @ axis, angle, 1, ~is_far)


@jax.jit
def rotation_log(excess: Array) -> Array:
    """A shortest skew matrix whose exponential is the rotation I + excess."""
    n = len(excess)
    if n == 2:
        angle = jnp.arctan2(skew(excess)[1, 0], 1 + jnp.trace(excess) / 2)
        return angle * np.array([[0.0, -1.0], [1.0, 0.0]])
    if n == 3:
        a, b, c = _rotation_vector(excess)
        return jnp.array([[0, -c, b], [c, 0, -a], [-b, a, 0]])
    if n == 1:
        return jnp.zeros_like(excess)
    half, is_near = _half_rotation(np.eye(n) + excess), dot(excess, excess) < 1
    # Near the identity, the sine of the whole angle has more digits than that of its half.
    cos = jnp.where(is_near, np.eye(n) + sym(excess), sym(half))
    return skew(jnp.where(is_near, skew(excess), 2 * skew(half)) @ angles_over_sines(cos))


@jax.jit
def motion_log(excess: Array) -> Array:
    """The logarithm [a, (a / 2) (coth(a / 2) - I) t] of a rigid motion [exp(a), t], less [I, 0]."""
    spin, shift = rotation_log(excess[:, :-1]), excess[:, -1]
    if len(spin) > 3:
        even = series(spin @ spin / -4, _b_cot_b()) @ shift
    else:  # There is one angle only.
        even = shift - polynomial(dot(spin, spin) / 8, _b_cot_b()[1:]) / 4 * (spin @ (spin @ shift))
    return jnp.concatenate([spin, (even - spin @ shift / 2)[:, None]], axis=1)


@cache
def _b_cot_b() -> list[float]:
    """The series in b^2 of f = b cot(b), from b f' = f - f^2 - b^2. It is exact up to pi / 2."""
    terms = [1.0]
    for k in range(1, 29):
        terms.append(-(sum(terms[j] * terms[k - j] for j in range(1, k)) + (k == 1)) / (2 * k + 1))
    return terms


def rotation_norm(excess: Array) -> Array:
    """The Frobenius norm of `rotation_log`."""
    if len(excess) > 3:
        log = rotation_log(excess)
        return root(dot(log, log))
    return math.sqrt(2) * jnp.arctan2(*sine_cosine(excess))


def sine_cosine(excess: Array) -> tuple[Array, Array]:
    """Those of the angle, from 0 to pi, of a rotation in two or three dimensions."""
    return root(dot(skew(excess), skew(excess)) / 2), 1 + jnp.trace(excess) / 2
