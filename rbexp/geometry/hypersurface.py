"""The hypersurface sum_i d_i x_i^p = 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.fields import Count, Numbers, Outline
from rbexp.geometry.manifold import Manifold


class Hypersurface(Manifold):
    """sum(weights * x**power) = 1, with the embedded metric; an ellipsoid for power 2.

    The tubular retraction rescales, q -> q / sum(weights * q**power)**(1 / power). An odd power
    makes the surface unbounded and its rays nearly tangent, so there it is Newton's method.
    """

    price_factor = 1

    def __init__(self, weights: Numbers, power: Count) -> None:
        self.weights = arguments.real_array("weights", weights)
        self.power = arguments.whole_number("power", power, least=2)
        if self.weights.ndim != 1 or len(self.weights) < 2:
            raise ValueError(f"weights must be a vector of two or more numbers, not {weights!r}")
        if not arguments.is_traced(self.weights) and self.weights.min() <= 0:
            raise ValueError(f"weights must be positive, not {self.weights.tolist()}")
        self.origin = np.eye(len(self.weights))[0] * self.weights[0] ** (-1 / self.power)

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(f"Hypersurface, p = {given['power']}", np.size(given["weights"]))

    def __repr__(self) -> str:
        return f"Hypersurface(n={len(self.weights)}, power={self.power})"

    @property
    def dim(self) -> int:
        return len(self.weights) - 1

    def _level(self, x: Array) -> Array:
        return jnp.matmul(self.weights, x**self.power)

    def constraint(self, x: Array) -> Array:
        return self._level(x) - 1

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        if self.power % 2:
            return super().tubular_retraction(q, near)
        level = self._level(q)
        return q * jnp.exp(-jnp.log(jnp.where(level < jnp.inf, level, jnp.nan)) / self.power)

    def tubular_differential(self, x: Array, w: Array) -> Array:
        if self.power % 2:
            return self.projection(x, w)
        return w - x * jnp.matmul(self.weights * x ** (self.power - 1), w)
