"""The principal square root and logarithm of any real matrix, with derivatives of every order.

They are NaN for a matrix with an eigenvalue that is zero or negative, which has none.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.matrix_functions import balanced, expm, series
from rbexp.geometry.small import dot, inverse

# An iteration for the root halves an eigenvalue's distance in size, and a root its logarithm.
_MOST_ITERATIONS, _MOST_ROOTS = 120, 64


def _root(a: Array, counted: Any) -> Array:
    """Denman and Beavers' iteration. It must settle in the `counted` entries and as a whole."""
    eps = float(jnp.finfo(a.dtype).eps)

    def is_small(part: Array, whole: Array, share: float) -> Array:
        fits = [dot(w * part, part) <= share**2 * dot(w * whole, whole) for w in (counted, 1)]
        return fits[0] & fits[1]

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, z, count, settled = state
        new = (y + inverse(z)) / 2, (z + inverse(y)) / 2
        is_still = is_small(new[0] - y, y, eps**0.4) & is_small(new[1] - z, z, eps**0.4)
        return *new, count + 1, jnp.where(is_still, settled + 1, 0)

    # The first small change squares the error, and the second that of the derivative.
    start = a, jnp.eye(len(a), dtype=a.dtype), 0, 0
    y, _, _, settled = lax.while_loop(
        lambda s: (s[2] < _MOST_ITERATIONS) & (s[3] < 2) & jnp.isfinite(s[0]).all(), improve, start
    )
    return y * jnp.where((settled == 2) & is_small(y @ y - a, a, eps**0.4), 1, jnp.nan)


def _log(a: Array, excess: Array, counted: Any) -> Array:
    """Take roots until the matrix is near I, and then sum 2 atanh((a - I) / (a + I))."""
    identity = np.eye(len(a))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root = _root(state[0], counted)
        return root, root - identity, 2 * state[2]

    def is_far(state: tuple[Array, ...]) -> Array:
        return (dot(counted * state[1], state[1]) > 0.25) & (state[2] < 2.0**_MOST_ROOTS)

    _, excess, factor = lax.while_loop(is_far, halve, (a, excess, jnp.full((), 2, a.dtype)))
    # The norm of this is a third at most, for which 17 terms are exact in float64.
    tanh = excess @ inverse(excess + 2 * identity)
    return factor * tanh @ series(tanh @ tanh, [1 / (2 * k + 1) for k in range(17)])


def _inverse_of(
    forward: Callable[[Array, Array], Array], algorithm: Callable[..., Array]
) -> Callable[..., Array]:
    """`algorithm(a, excess, counted)`, differentiated as the inverse of `forward(b, counted)`.

    Its loops have forward derivatives only. The adjoint of a matrix function's derivative is the
    derivative itself, between two transposes.
    """
    function = jax.custom_jvp(algorithm)

    @function.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, (*point, counted) = function(*primals), lax.stop_gradient(primals)

        def solve(_: Any, b: Array) -> Array:
            return jax.jvp(lambda *point: algorithm(*point, counted), point, [b, b])[1]

        def grown(d: Array) -> Array:
            return jax.jvp(lambda b: forward(b, counted), (value,), (d,))[1]

        adjoint = lambda _, b: solve(_, b.T).T  # noqa: E731
        return value, lax.custom_linear_solve(grown, tangents[0], solve, adjoint)

    return jax.jit(function)


_smooth_root = _inverse_of(lambda b, _: b @ b, lambda a, _, counted: _root(a, counted))
_smooth_log = _inverse_of(lambda b, counted: expm(b, dot(counted * b, b)), _log)


def sqrtm(a: Array) -> Array:
    """The square root whose eigenvalues have positive real parts."""
    _, unit = balanced(jnp.abs(a))
    a = a / unit / unit
    return _smooth_root(a, a, jnp.ones_like(a)) * unit


def logm(a: Array, excess: Array | None = None, counted: Any = 1) -> Array:
    """The logarithm whose eigenvalues have imaginary parts between -pi and pi.

    `excess` is a - I, if that is known to more digits. `counted` is 0 for the entries that do not
    bear on the eigenvalues, such as translations, which may then have any unit.
    """
    excess = a - np.eye(len(a)) if excess is None else excess
    return _smooth_log(a, excess, counted * jnp.ones_like(a))
