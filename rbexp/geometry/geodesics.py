"""Geodesics on any manifold."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rbexp.geometry import arguments
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.points import checked_points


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
    normal = jnp.abs(v - manifold.projection(x, v)).max()
    if not arguments.is_traced(normal) and normal > 1e-5 * abs(v).max():
        raise ValueError(f"v is not tangent at x: its projection differs from it by {normal:.3g}")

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
