"""Tangent retractions by name, and the check of the user's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments, functions
from rbexp.geometry.manifold import Manifold, derivative

Retraction = Callable[[Array, Array], Array]

NAMES = ("projection", "second_order", "geodesic", "exponential", "cayley")


def named(manifold: Manifold, name: str) -> Retraction:
    """The retraction R(x, v) of that name; ValueError if the manifold has none."""
    if name == "projection":
        return lambda x, v: manifold.tubular_retraction(x + v, x)
    if name == "second_order":
        return manifold.retraction
    if name == "geodesic":
        if not manifold.overrides("exp"):
            raise ValueError(
                f"retraction 'geodesic' needs closed-form geodesics, and {manifold!r} has none; "
                "'second_order' follows them to second order"
            )
        return manifold.exp
    method = {"exponential": "group_exp", "cayley": "cayley"}[name]
    if not hasattr(manifold, method):
        raise ValueError(f"retraction {name!r} needs a matrix group, and {manifold!r} is not one")
    return getattr(manifold, method)


def check_tangent_retraction(manifold: Manifold, retraction: Retraction) -> None:
    """Raise unless R(origin, v) starts at the origin with velocity v and stays on the manifold."""
    functions.returns("retraction", retraction, manifold.shape, manifold.shape, manifold.shape)

    @jax.jit
    def errors(x: Array, w: Array) -> Array:
        v = manifold.projection(x, w)
        v = 0.01 * v / jnp.sqrt(manifold.inner_product(x, v, v))
        velocity = derivative(lambda u: retraction(x, u), 0 * v, v)
        start = jnp.abs(retraction(x, 0 * v) - x).max()
        speed = jnp.abs(velocity - v).max() / jnp.abs(v).max()
        return jnp.stack([start, speed, manifold.constraint_error(retraction(x, v))])

    direction = np.random.default_rng(0).normal(size=manifold.shape)
    found = errors(jnp.asarray(manifold.origin, float), direction)
    if arguments.is_traced(found):
        return
    needs = ("give x at v = 0", "have the derivative v at v = 0", "stay on the manifold")
    for need, error in zip(needs, np.asarray(found), strict=True):
        if not error <= jnp.finfo(found.dtype).eps ** 0.5:
            raise ValueError(
                f"retraction(x, v) must {need}; at the origin it is off by {error:.3g}"
            )
