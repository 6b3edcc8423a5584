"""Tangent retractions by name, and the check of the user's own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.precision import precision
from rbexp.geometry import functions
from rbexp.geometry.compilation import run_once
from rbexp.geometry.iteration import without_closure
from rbexp.geometry.manifold import Manifold, derivative
from rbexp.geometry.points import has_traced_parameters

Retraction = Callable[[Array, Array], Array]

NAMES = ("projection", "second_order", "geodesic", "exponential", "cayley")
# Loose enough for constants in float32; a retraction that leaves the manifold is off by 5e-5.
_TOLERANCE = 1e-6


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

    point = jax.ShapeDtypeStruct(manifold.shape, jnp.result_type(float))
    if has_traced_parameters(manifold) or without_closure(lambda x: retraction(x, x), point)[1]:
        return

    def errors(x: Array, dw: Array) -> Array:
        length = functools.partial(manifold._length, x)
        unit = manifold.noise(x, dw)
        unit = unit * manifold._natural_factor(x, unit)
        v = 0.01 * unit
        start = length(retraction(x, 0 * v) - x) / jnp.maximum(length(x), length(unit))
        speed = length(derivative(lambda u: retraction(x, u), 0 * v, v) - v) / length(v)
        return jnp.stack([start.max(), speed.max(), manifold.constraint_error(retraction(x, v))])

    dw = np.random.default_rng(0).normal(size=manifold.noise_dim)
    with precision(), jax.core.eval_context():
        found = run_once(errors)(np.asarray(manifold.origin, float), dw)
    needs = ("give x at v = 0", "have the derivative v at v = 0", "stay on the manifold")
    for need, error in zip(needs, np.asarray(found), strict=True):
        if not error <= _TOLERANCE:
            raise ValueError(
                f"retraction(x, v) must {need}; at the origin it is off by {error:.3g}"
            )
