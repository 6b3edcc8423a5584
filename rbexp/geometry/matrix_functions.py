"""Square root, polar factor and exponential of a matrix, differentiable at the identity."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine.eigen import symmetric_eigen
from rbexp.geometry.iteration import repeat
from rbexp.geometry.small import det, dot, sym

# Up to this size the square root has a closed form in the invariants of the matrix.
CLOSED_FORM = 3
# Up to this size a polynomial of a matrix is cheapest from its powers below the size.
_FEW_POWERS = 6
_MOST_HALVINGS = 16


def root_invariants(a: Array) -> list[Array]:
    """The elementary symmetric functions of the eigenvalues of sqrt(a), up to size 3.

    They hold NaN unless `a` is positive definite.
    """
    if len(a) == 1:
        return [jnp.sqrt(a[0, 0])]
    minor = det(a[:2, :2])
    if len(a) == 2:
        last = jnp.sqrt(jnp.where(a[0, 0] > 0, minor, -1))
        return [jnp.sqrt(a[0, 0] + a[1, 1] + 2 * last), last]
    # Elimination, unlike cofactors, gives the determinant of a badly conditioned matrix accurately.
    corner = a[0, 0] * a[2, 2] - a[0, 2] * a[0, 2]
    coupling = a[0, 0] * a[1, 2] - a[0, 1] * a[0, 2]
    volume = (minor * corner - coupling * coupling) / a[0, 0]
    last = jnp.sqrt(jnp.where((a[0, 0] > 0) & (minor > 0), volume, -1))
    trace, minors = a[0, 0] + a[1, 1] + a[2, 2], minor + corner + det(a[1:, 1:])
    # Newton's method on middle^2 = minors + 2 last first, where first^2 = trace + 2 middle.
    # The start is within 2% for every matrix, and three steps reach the last digit.
    middle = jnp.sqrt(minors + 2 * last * jnp.sqrt(trace + 2 * jnp.sqrt(3 * minors)))
    for _ in range(3):
        first = jnp.sqrt(trace + 2 * middle)
        excess = middle * middle - minors - 2 * last * first
        middle = middle - excess * first / (2 * (middle * first - last))
    return [jnp.sqrt(trace + 2 * middle), middle, last]


def balanced(a: Array) -> tuple[Array, Array]:
    """(b, unit) with a = unit^2 b and the trace of b near 1, so that no product of it underflows.

    The unit is a power of 2, read off the trace's exponent, and so it changes no digit.
    """
    trace = lax.stop_gradient(jnp.trace(a))
    info, word = jnp.finfo(trace.dtype), f"uint{8 * trace.dtype.itemsize}"
    bias = info.maxexp - 1
    exponent = ((jnp.abs(trace).view(word) >> info.nmant) + bias) >> 1
    unit, inverse = ((e << info.nmant).view(trace.dtype) for e in (exponent, 2 * bias - exponent))
    return a * (inverse * inverse), unit


def sqrtm(a: Array) -> Array:
    """The positive definite square root; NaN unless `a` is positive definite."""
    n = len(a)
    if n > CLOSED_FORM:
        return _sqrtm_by_eigenvalues(a)
    if n == 1:
        return jnp.sqrt(a)
    a, unit = balanced(a)
    if n == 2:
        first, last = root_invariants(a)
        return (a + last * np.eye(n)) * (unit / first)
    first, middle, last = root_invariants(a)
    scale = unit / (first * middle - last)
    return scale * ((first * first - middle) * a + first * last * np.eye(n) - a @ a)


@jax.custom_jvp
def _sqrtm_by_eigenvalues(a: Array) -> Array:
    values, vectors = symmetric_eigen(sym(a))
    return (vectors * jnp.sqrt(values)[None]) @ vectors.T


@_sqrtm_by_eigenvalues.defjvp
def _sqrtm_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve root d + d root = da; the derivative of `eigh` is NaN at repeated eigenvalues."""
    root = _sqrtm_by_eigenvalues(*primals)
    values, vectors = symmetric_eigen(lax.stop_gradient(root))

    def solve(_: Any, b: Array) -> Array:
        return vectors @ (vectors.T @ b @ vectors / (values[:, None] + values[None])) @ vectors.T

    def lyapunov(d: Array) -> Array:
        return root @ d + d @ root

    return root, lax.custom_linear_solve(lyapunov, sym(tangents[0]), solve, symmetric=True)


@jax.custom_jvp
def _root_trace(trace: Array, minors: Array, last: Array) -> Array:
    """The trace of the root of a 3 x 3 matrix, from its invariants and the root's determinant.

    It is the largest s with m^2 = minors + 2 last s, where m = (s^2 - trace) / 2. All roots are
    real, so Halley's and Newton's methods descend to it from sqrt(3 trace). Near a multiple of the
    identity one step of each is enough.
    """

    def equation(s: Array) -> tuple[Array, Array, Array]:
        """The value of 4 (m^2 - minors - 2 last s), its slope, and a quarter of the next."""
        square = s * s
        twice = square - trace
        return twice * twice - (4 * minors + pull * s), 4 * twice * s - pull, 2 * square + twice

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope, _ = equation(state[0])
        return state[0] - value / slope, value / slope

    pull, top = 8 * last, jnp.sqrt(3 * trace)
    value, slope, bend = equation(top)

    # A step leaves an error of about the square of its change; a long one is no rounding error.
    tolerance = jnp.finfo(trace.dtype).eps ** 0.5 / 2
    start = newton((top - value / (slope - 2 * bend * (value / slope)), trace))
    return lax.while_loop(lambda state: state[1] > tolerance * state[0], newton, start)[0]


@_root_trace.defjvp
def _root_trace_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (trace, _, last), s = primals, _root_trace(*primals)
    m = 0.5 * (s * s - trace)
    return s, (0.5 * (m * tangents[0] + tangents[1]) + s * tangents[2]) / (m * s - last)


def _cofactors(a: Array) -> Array:
    """det(a) a^-1 for a symmetric matrix of size 2 or 3."""

    def entry(i: int, j: int) -> Array:
        if len(a) == 2:
            return -a[0, 1] if i < j else a[1 - i, 1 - i]
        return a[i - 1, j - 1] * a[i - 2, j - 2] - a[i - 1, j - 2] * a[i - 2, j - 1]

    places = range(len(a))
    upper = {(i, j): entry(i, j) for i in places for j in places[i:]}
    return jnp.array([[upper[min(i, j), max(i, j)] for j in places] for i in places])


def _inverse_sqrtm(a: Array, volume: Array | None) -> Array:
    """a^(-1/2) up to size 3, by Cayley-Hamilton; NaN where it would keep fewer than 11 digits.

    `volume` is the square root of the determinant, if the caller has it.
    """
    n = len(a)
    if n == 1:
        return jnp.sqrt(a) / a
    trace, cofactors = jnp.trace(a), _cofactors(a)
    last = jnp.sqrt(a[0] @ cofactors[0]) if volume is None else volume
    last = jnp.where(last * last > 1e-4 / n**n * trace**n, last, jnp.nan)
    if n == 2:
        first = jnp.sqrt(trace + 2 * last)
        return (cofactors + last * np.eye(n)) * (1 / (first * last))
    first = _root_trace(trace, jnp.trace(cofactors), last)
    middle = 0.5 * (first * first - trace)
    scale = 1 / ((first * middle - last) * last)
    weight = last * scale
    return first * scale * cofactors + (weight * (trace + middle) * np.eye(n) - weight * a)


def polar(a: Array) -> Array:
    """The nearest matrix with orthonormal columns, a (a^T a)^(-1/2); NaN if `a` is nearly singular.

    Up to three columns it has a closed form. With more, Newton-Schulz iterations find it.
    """
    a = jnp.asarray(a)
    gram = a.T @ a
    if len(gram) <= CLOSED_FORM:
        return a @ _inverse_sqrtm(gram, jnp.abs(det(a)) if len(a) == len(gram) else None)
    identity, tolerance = np.eye(len(gram)), jnp.finfo(a.dtype).eps
    # The iteration needs singular values below sqrt(3); a row sum bounds their squares.
    bound = lax.stop_gradient(jnp.abs(gram).sum(0).max())
    scale = lax.rsqrt(jnp.maximum(bound / 2, jnp.minimum(bound, 1)))
    start = a @ (1.5 * scale * identity - 0.5 * scale**3 * gram), jnp.ones((), a.dtype)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        q = state[0]
        defect = identity - q.T @ q
        return q + 0.5 * (q @ defect), lax.stop_gradient(dot(defect, defect))

    q, error = repeat(improve, start, lambda state: state[1] > tolerance, 40)
    return q * jnp.where(error > tolerance, jnp.nan, 1)


def polished(a: Array) -> Array:
    """`polar` for a matrix that rounding alone keeps from being orthonormal: one Newton step."""
    return a @ (1.5 * np.eye(a.shape[1]) - 0.5 * (a.T @ a))


def series(a: Array, coefficients: list[float]) -> Array:
    """The polynomial of a matrix with these coefficients, lowest first; their count is 4 k + 1."""
    n = len(a)
    if n <= _FEW_POWERS:
        return _series_by_remainder(a, coefficients)
    # Paterson and Stockmeyer: Horner's rule in a^4, with cubics for coefficients.
    square = a @ a
    powers: list[Any] = [np.eye(n), a, square, square @ a]
    fourth = square @ square
    cubics = [
        sum(c * power for c, power in zip(coefficients[first:], powers, strict=False))
        for first in range(0, len(coefficients) - 1, 4)
    ]
    result = cubics.pop() + coefficients[-1] * fourth
    for cubic in reversed(cubics):
        result = cubic + fourth @ result
    return result


def _series_by_remainder(a: Array, coefficients: list[float]) -> Array:
    """Horner's rule on the remainder by the characteristic polynomial, at n products a term."""
    n = len(a)
    powers: list[Any] = [np.eye(n), a]
    while len(powers) < n:
        powers.append(powers[-1] @ a)
    traces = [*(jnp.trace(power) for power in powers[1:n]), dot(powers[n - 1], a.T)]
    # Newton's identities give the c_k in a^n = c_1 a^(n - 1) + ... + c_n.
    lower: list[Array] = []
    for k, trace in enumerate(traces):
        lower.append((trace - sum(c * traces[k - 1 - j] for j, c in enumerate(lower))) / (k + 1))
    companion = np.eye(n, k=-1) + jnp.stack(lower[::-1])[:, None] * np.eye(n)[-1]
    weights = np.array(coefficients[-n:])
    for coefficient in coefficients[-n - 1 :: -1]:
        weights = lax.dot(companion, weights) + coefficient * np.eye(n)[0]
    return jnp.asarray(sum(w * power for w, power in zip(weights, powers, strict=False)))


def _halvings(size: Array) -> tuple[Array, Array]:
    """How often to halve a matrix of squared norm `size` to bring it below 0.8, and the factor.

    There, a Taylor polynomial of degree 16 is exact in float64. The factor is NaN past the limit.
    """
    size = lax.stop_gradient(size)

    def is_large(state: tuple[Array, Array]) -> Array:
        return (size * state[1] * state[1] > 0.64) & (state[0] <= _MOST_HALVINGS)

    start = jnp.zeros_like(size), jnp.ones_like(size)
    count, factor = lax.while_loop(is_large, lambda state: (state[0] + 1, state[1] / 2), start)
    return count, jnp.where(count > _MOST_HALVINGS, jnp.nan, factor)


def _doubled(double: Callable[[Any], Any], value: Any, count: Array) -> Any:
    """`double` applied `count` times."""

    def again(state: tuple[Any, Array]) -> tuple[Any, Array]:
        old, left = state
        return jax.tree.map(partial(jnp.where, left > 0), double(old), old), left - 1

    return repeat(again, (value, count), lambda state: state[1] > 0, _MOST_HALVINGS)[0]


def expm(a: Array, size: Array | None = None) -> Array:
    """The exponential, by a Taylor polynomial of degree 16 and squaring; NaN past norm 50,000.

    `size` is the squared norm that counts, where that is not of all entries as they stand.
    """
    count, factor = _halvings(dot(a, a) if size is None else size)
    start = series(a * factor, [1 / math.factorial(k) for k in range(17)])
    return _doubled(lambda b: b @ b, start, count)


def cos_sinc_of_matrix(square: Array) -> tuple[Array, Array]:
    """cos(r) and sin(r) / r from the positive semidefinite matrix r^2."""
    count, factor = _halvings(jnp.trace(square))
    square, identity = square * (factor * factor), np.eye(len(square))
    # Doubling 1 - cos, unlike cos, keeps the digits of a small angle beside a large one.
    versine, sinc = (
        series(square, [(-1) ** k / math.factorial(2 * k + first) for k in range(9)])
        for first in (2, 1)
    )

    def double(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        versine, sinc = pair
        return 4 * versine - 2 * versine @ versine, sinc - sinc @ versine

    versine, sinc = _doubled(double, (square @ versine, sinc), count)
    return identity - versine, sinc


def cos_sinc(square: Array) -> tuple[Array, Array]:
    """cos(r) and sin(r) / r from r^2, smooth at 0."""
    tiny = square < 1e-4
    r = jnp.sqrt(jnp.where(tiny, 1, square))
    cos = 1 - square / 2 * (1 - square / 12 * (1 - square / 30))
    sinc = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return jnp.where(tiny, cos, jnp.cos(r)), jnp.where(tiny, sinc, jnp.sin(r) / r)
