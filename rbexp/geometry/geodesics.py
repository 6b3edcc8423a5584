"""Geodesics on any manifold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_once
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.points import ROUNDED, checked_points, has_traced_parameters

# The share of a velocity that the rounding of float32 can leave normal to the manifold.
_FLOAT32 = 1e-5


def geodesic(
    manifold: Manifold, x: Any, v: Any, t_final: float = 1.0, n_div: int = 100
) -> tuple[Array, Array]:
    """The point and velocity at `t_final` on the geodesic from `x` with velocity `v`.

    Solves x'' = -Gamma(x; x', x') by RK4 in the ambient space, and brings the point and the
    velocity back after each step; the order stays 4. A pure function, in JAX's current precision.
    """
    n_div = arguments.whole_number("n_div", n_div)
    h = arguments.positive_number("t_final", t_final) / n_div
    x, v = checked_points(manifold, "x", x), arguments.real_array("v", v)
    if v.shape != manifold.shape:
        raise ValueError(f"v must have shape {manifold.shape}, not {v.shape}")
    if not arguments.is_traced((x, v, h)) and not has_traced_parameters(manifold):
        v = _checked_velocity(manifold, x, v, h * n_div)

    def slope(state: Array) -> Array:
        point, velocity = state
        return jnp.stack([velocity, -manifold.christoffel(point, velocity, velocity)])

    def step(_: Any, state: Array) -> Array:
        k1 = slope(state)
        k2 = slope(state + h / 2 * k1)
        k3 = slope(state + h / 2 * k2)
        k4 = slope(state + h * k3)
        point, velocity = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        point = manifold.tubular_retraction(point, state[0])
        return jnp.stack([point, manifold.projection(point, velocity)])

    point, velocity = lax.fori_loop(0, n_div, step, jnp.stack([x, v]))
    return point, velocity


def _checked_velocity(manifold: Manifold, x: Any, v: Any, duration: float) -> np.ndarray:
    """`v`, or its tangent part if it was rounded to a few digits."""

    def look(x: Array, v: Array) -> tuple[Array, ...]:
        tangent = manifold.projection(x, v)
        normal, whole = (manifold.inner_product(x, w, w) for w in (v - tangent, v))
        share = jnp.sqrt(jnp.abs(normal) / jnp.where(whole > 0, whole, 1))
        # Coordinates in large units can hide a fault of the others, but not from the constraint.
        return tangent, share, manifold.constraint_error(x + duration * (v - tangent))

    with precision(), jax.core.eval_context():
        tangent, share, leak = jax.device_get(run_once(look)(x, v))
    gap = np.abs(v - tangent).max()
    if share > ROUNDED or (share <= _FLOAT32 and leak > 0.05):
        raise ValueError(f"v is not tangent at x: its projection differs from it by {gap:.3g}")
    if share <= _FLOAT32:
        return v
    arguments.warn(f"v was projected to the tangent space at x, by up to {gap:.2g} in an entry")
    return tangent
