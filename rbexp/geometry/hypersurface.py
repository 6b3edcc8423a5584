"""The hypersurface sum_i d_i x_i^p = 1."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.attributes import Setting
from rbexp.geometry.fields import Count, Numbers, Outline
from rbexp.geometry.manifold import Manifold


def _checked_weights(name: str, value: Any) -> Any:
    weights = arguments.real_array(name, value)
    if weights.ndim != 1 or len(weights) < 2:
        raise ValueError(f"{name} must be a vector of two or more numbers, not {value!r}")
    if not arguments.is_traced(weights) and weights.min() <= 0:
        raise ValueError(f"{name} must be positive, not {weights.tolist()}")
    return weights


class Hypersurface(Manifold):
    """sum(weights * x**power) = 1, with the embedded metric; an ellipsoid for power 2.

    The tubular retraction rescales, q -> q / sum(weights * q**power)**(1 / power). An odd power
    makes the surface unbounded and its rays nearly tangent, so there it is Newton's method.
    """

    price_factor = 1
    weights = Setting(_checked_weights)
    power = Setting(partial(arguments.whole_number, least=2))

    def __init__(self, weights: Numbers, power: Count) -> None:
        self.weights, self.power = weights, power
        self.origin = self._on_first_axis()
        self._is_built = True

    def _on_first_axis(self) -> Any:
        return np.eye(1, len(self.weights))[0] * self.weights[0] ** (-1 / self.power)

    def _follow(self, name: str) -> None:
        """Move the origin along its ray, or to the first axis if that misses the new surface."""
        origin, level = self.origin, 0
        if np.shape(origin) == self.weights.shape and not arguments.is_traced(
            (origin, self.weights)
        ):
            level = self.weights @ np.asarray(origin) ** self.power
        on_ray = level > 0
        vars(self)["origin"] = (
            np.asarray(origin) * level ** (-1 / self.power) if on_ray else self._on_first_axis()
        )

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(f"Hypersurface, p = {given['power']}", np.size(given["weights"]))

    def __repr__(self) -> str:
        return f"Hypersurface(n={len(self.weights)}, power={self.power})"

    @property
    def dim(self) -> int:
        return len(self.weights) - 1

    @property
    def _inverse_axes(self) -> Any:
        """The factors that free the coordinates of units; their own powers could underflow."""
        return self.weights ** (1 / self.power)

    def _level(self, x: Array) -> Array:
        return jnp.sum((x * self._inverse_axes) ** self.power)

    def constraint(self, x: Array) -> Array:
        return self._level(x) - 1

    def constraint_error(self, x: Array) -> Array:
        """The least share by which the coordinates must change, to first order."""
        return jnp.abs(self.constraint(x)) / (self.power * self._level(jnp.abs(x)))

    def ito_drift(self, x: Array) -> Array:
        """-g (tr H - <g, H g> / |g|^2) / (2 |g|^2), for the gradient g and the Hessian H."""
        if self.overrides("metric") or type(self).constraint is not Hypersurface.constraint:
            return super().ito_drift(x)
        scaled, factors = x * self._inverse_axes, self._inverse_axes
        lower = scaled ** (self.power - 2)
        slope, bend = factors * lower * scaled, (self.power - 1) * factors**2 * lower
        inverse_square = 1 / jnp.sum(slope * slope)
        mean_curvature = jnp.sum(bend * (1 - slope * slope * inverse_square)) * inverse_square
        return slope * (-mean_curvature / 2)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        if self.power % 2:
            return super().tubular_retraction(q, near)
        level = self._level(q)
        return q * jnp.exp(-jnp.log(jnp.where(level < jnp.inf, level, jnp.nan)) / self.power)

    def tubular_differential(self, x: Array, w: Array) -> Array:
        if self.power % 2:
            return self.projection(x, w)
        factors = self._inverse_axes
        return w - x * jnp.sum((x * factors) ** (self.power - 1) * factors * w)
