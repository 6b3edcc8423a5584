"""Solve a manifold's equations, and measure how far a point is from meeting them, in any units.

Points are flat vectors. `units` gives the unit of each coordinate, or is 1 if they share one; the
normal direction is the Euclidean one in those units. No length is assumed: the only ones are the
size of the coordinates and the radius of curvature.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.iteration import repeat
from rbexp.geometry.small import solve_positive

Residual = Callable[[Array], Array]

_ITERATIONS = 20
# A way this much shorter than the point or the radius of curvature cannot reach another sheet.
_SHORT = 1e-3


def _linearised(residual: Residual) -> Callable[[Array], tuple[Array, Array]]:
    """x -> (residuals, Jacobian). Under `jit` it is traced once, however often it is called."""
    return jax.jit(lambda x: jax.jacrev(lambda y: (residual(y),) * 2, has_aux=True)(x)[::-1])


def _is_alike(jacobian: Array, other: Array, tolerance: float) -> Array:
    """For each equation, whether its gradient has hardly changed: it is linear over the way."""
    return jnp.abs(jacobian - other).sum(1) <= tolerance * jnp.abs(jacobian).sum(1)


def newton(residual: Residual, q: Array, units: Any, near: Array | None = None) -> Array:
    """A solution close to `q`, by Newton's method along the normal; NaN if none is found.

    A solution `near` bounds the distance: a far longer way is a jump to another sheet, and NaN too.
    """
    # One more step follows the test, and squares this error.
    tolerance = float(jnp.finfo(q.dtype).eps) ** 0.6

    linearised = _linearised(residual)

    @jax.jit
    def step(y: Array) -> tuple[Array, Array, Array]:
        value, jacobian = linearised(y)
        slopes = jacobian * units
        move = solve_positive(slopes @ slopes.T, value) @ slopes * units
        is_small = jnp.abs(value) <= tolerance * (jnp.abs(jacobian) @ jnp.abs(y))
        return y - move, lax.stop_gradient(slopes), is_small

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        y, slopes, is_small = step(state[0])
        # Where the coordinates vanish they give no scale, and only the second test can pass.
        done = (is_small | _is_alike(slopes, state[1], tolerance)).all()
        return y, slopes, jnp.where(done, 0, 1).astype(q.dtype)

    y, first, _ = step(q)
    start = (y, first, jnp.ones((), q.dtype))
    y, last, failed = repeat(improve, start, lambda state: state[2] > 0, _ITERATIONS - 1)
    if near is None:
        return y * jnp.where(failed > 0, jnp.nan, 1)

    def square(v: Array) -> Array:
        """The squared length in the coordinates that the equations hold; others have any unit."""
        return jnp.where((first != 0).any(0), jnp.square(v * (1 / units)), 0).sum()

    is_far = square(y - q) > 4 * square(near - q) + _SHORT**2 * square(q)
    jumped = is_far & ~_is_alike(first, last, _SHORT).all()
    return y * jnp.where((failed > 0) | jumped, jnp.nan, 1)


def relative_distance(residual: Residual, x: Array, origin: Array, units: Any) -> Array:
    """The distance from `x` to the solutions of the worst equation, over that equation's scale.

    Rounding errors grow with the coordinates, so their size is the scale. But it is at least the
    radius of curvature, for points near zero, and at most 100 radii, for a small shape far away.
    """
    x, origin = x / units, origin / units
    gradients = _linearised(lambda z: residual(z * units))
    generic = np.random.default_rng(0).normal(size=len(x))
    direction = jnp.asarray(generic / np.linalg.norm(generic), x.dtype)
    (value, jacobian), (_, bend) = jax.jvp(gradients, (x,), (direction,))
    slope = _norm(jacobian)
    radius = slope / _norm(bend)
    # Near an inflection the radius is huge and says nothing, so it must hold over a part of itself.
    way = 0.01 * jnp.where(radius > 0, radius, jnp.inf).min()
    change = gradients(x + way * direction)[1] - jacobian
    is_curved = (_norm(change - way * bend) < 0.5 * way * _norm(bend)) & (radius < jnp.inf)

    held = (jacobian != 0) | (bend != 0)
    size = jnp.maximum(_norm(held * x), _norm(held * origin))
    # A plane through the origin has no size of its own, and borrows that of the other coordinates.
    has_size = _norm(held * origin) > 1e-9 * _norm(origin)
    flat_size = jnp.where(has_size, size, jnp.maximum(_norm(x), _norm(origin)))
    scale = jnp.where(is_curved, jnp.clip(size, radius, 100 * radius), flat_size)
    # An equation that is one of too many can lose its gradient, and then the others speak for it.
    idle = (value == 0) | ((slope == 0) & (slope > 0).any())
    return jnp.where(idle, 0, jnp.abs(value) / slope / scale).max()


def _norm(rows: Array) -> Array:
    return jnp.sqrt(jnp.square(rows).sum(-1))
