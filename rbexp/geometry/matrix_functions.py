"""Square root, polar factor and exponential of a matrix, differentiable at the identity."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.iteration import repeat
from rbexp.geometry.small import det, dot, sym

# Up to this size the square root has a closed form in the invariants of the matrix.
CLOSED_FORM = 3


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


def sqrtm(a: Array) -> Array:
    """The positive definite square root; NaN unless `a` is positive definite."""
    n = len(a)
    if n > CLOSED_FORM:
        return _sqrtm_by_eigenvalues(a)
    if n == 1:
        return jnp.sqrt(a)
    if n == 2:
        first, last = root_invariants(a)
        return (a + last * np.eye(n)) / first
    first, middle, last = root_invariants(a)
    scale = 1 / (first * middle - last)
    return scale * ((first * first - middle) * a + first * last * np.eye(n) - a @ a)


@jax.custom_jvp
def _sqrtm_by_eigenvalues(a: Array) -> Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * jnp.sqrt(values)) @ vectors.T


@_sqrtm_by_eigenvalues.defjvp
def _sqrtm_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve root d + d root = da; the derivative of `eigh` is NaN at repeated eigenvalues."""
    root = _sqrtm_by_eigenvalues(*primals)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(root))

    def solve(_: Any, b: Array) -> Array:
        return vectors @ (vectors.T @ b @ vectors / (values[:, None] + values)) @ vectors.T

    def lyapunov(d: Array) -> Array:
        return root @ d + d @ root

    return root, lax.custom_linear_solve(lyapunov, sym(tangents[0]), solve, symmetric=True)


def _inverse_sqrtm(a: Array) -> Array:
    """a^(-1/2) up to size 3, by Cayley-Hamilton; NaN where it would keep fewer than 11 digits."""
    n = len(a)
    if n == 1:
        return jnp.sqrt(a) / a
    *others, last = root_invariants(a)
    mean = sum(a[k, k] for k in range(n)) / n
    last = jnp.where(last * last > 1e-4 * mean**n, last, jnp.nan)
    if n == 2:
        (first,) = others
        return ((first * first - last) * np.eye(n) - a) * (1 / (first * last))
    first, middle = others
    gap = first * middle - last
    linear, constant = gap - first * (first * first - middle), middle * gap - first * first * last
    return (first * (a @ a) + linear * a + constant * np.eye(n)) * (1 / (gap * last))


def polar(a: Array) -> Array:
    """The nearest matrix with orthonormal columns, a (a^T a)^(-1/2); NaN if `a` is nearly singular.

    Up to three columns it has a closed form. With more, Newton-Schulz iterations find it.
    """
    a = jnp.asarray(a)
    gram = a.T @ a
    if len(gram) <= CLOSED_FORM:
        return a @ _inverse_sqrtm(gram)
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


def expm(a: Array, size: Array | None = None) -> Array:
    """The exponential, by a Taylor polynomial of degree 16 and squaring; NaN past norm 50,000.

    `size` is the squared norm that counts, where that is not of all entries as they stand.
    """
    limit = 16
    size = lax.stop_gradient(dot(a, a) if size is None else size)
    too_large = [size > (0.8 * 2**k) ** 2 for k in range(limit + 1)]
    squarings: Any = sum(flag.astype(size.dtype) for flag in too_large[:-1])
    scale = math.prod(jnp.where(flag, 0.5, 1) for flag in too_large[:-1])
    a = a * jnp.where(too_large[-1], jnp.nan, scale)

    square = a @ a
    powers: list[Any] = [np.eye(len(a)), a, square, square @ a]
    fourth = square @ square

    def cubic(first: int) -> Any:
        return sum(power * (1 / math.factorial(first + k)) for k, power in enumerate(powers))

    result = cubic(12) + fourth * (1 / math.factorial(16))
    for first in (8, 4, 0):
        result = cubic(first) + fourth @ result

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        b, left = state
        return jnp.where(left > 0, b @ b, b), left - 1

    return repeat(double, (result, squarings), lambda state: state[1] > 0, limit)[0]


def cos_sinc(square: Array) -> tuple[Array, Array]:
    """cos(r) and sin(r) / r from r^2, smooth at 0."""
    tiny = square < 1e-4
    r = jnp.sqrt(jnp.where(tiny, 1, square))
    cos = 1 - square / 2 * (1 - square / 12 * (1 - square / 30))
    sinc = 1 - square / 6 * (1 - square / 20 * (1 - square / 42))
    return jnp.where(tiny, cos, jnp.cos(r)), jnp.where(tiny, sinc, jnp.sin(r) / r)
