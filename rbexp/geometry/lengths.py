"""Lengths and angles that keep their digits and their derivatives where they vanish."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Below this square, eight terms of a series with falling coefficients are exact in float64. Above
# it, the second derivative of a quotient such as asin(s) / s loses two digits at most.
_SERIES_BELOW, _TERMS = 0.01, 8


@jax.custom_jvp
def root(square: Array) -> Array:
    """The root of a sum of squares. Its even functions, such as its square, are smooth at 0."""
    return jnp.sqrt(square)


@root.defjvp
def _root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """At 0 the chain rule needs a root that is not quite 0, so as to divide by it and multiply."""
    floor = float(jnp.finfo(jnp.result_type(*primals)).tiny) ** (2 / 3)
    return jax.jvp(lambda s: jnp.sqrt(s + jnp.where(s > 0, 0, floor)), primals, tangents)


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """The polynomial with these coefficients, lowest first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def arc_ratio(
    square: Array, arc: Callable[[Array], Array], sign: int, is_near: Any = True
) -> Array:
    """arc(s) / s from s^2, where `arc` is asin (sign 1) or asinh (sign -1) while `is_near`."""
    coefficients = [1.0]
    for k in range(1, _TERMS):
        coefficients.append(coefficients[-1] * sign * (2 * k - 1) ** 2 / (2 * k * (2 * k + 1)))
    small = is_near & (square < _SERIES_BELOW)
    s = jnp.sqrt(jnp.where(small, 1, square))
    return jnp.where(small, polynomial(jnp.where(small, square, 0), coefficients), arc(s) / s)


def angle_over_sine(square: Array, cos: Array) -> Array:
    """a / sin(a) for an angle below pi, from sin(a)^2 and cos(a)."""
    return arc_ratio(square, lambda sin: jnp.arctan2(sin, cos), 1, cos > 0)
