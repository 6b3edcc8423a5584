"""Hyperbolic space."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.fields import Count, Outline
from rbexp.geometry.lengths import arc_ratio, root
from rbexp.geometry.manifold import Homogeneous
from rbexp.geometry.memory import check_memory
from rbexp.geometry.signs import is_positive
from rbexp.geometry.small import dot


class Hyperbolic(Homogeneous):
    """The half-space x[-1] > 0 with metric I / x[-1]^2 and curvature -1. Paths start at e_dim."""

    def __init__(self, dim: Count) -> None:
        size = arguments.whole_number("dim", dim)
        check_memory(8 * size, "lower dim")
        self.origin = np.eye(1, size, size - 1)[0]
        self._is_built = True

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(f"H^{given['dim']}", given["dim"])

    def __repr__(self) -> str:
        return f"Hyperbolic({self.dim})"

    @property
    def dim(self) -> int:
        return len(self.origin)

    @property
    def _up(self) -> np.ndarray:
        return np.eye(1, self.dim, self.dim - 1)[0]

    def contains(self, x: Array) -> Array:
        return is_positive(x[-1])

    def metric(self, x: Array, v: Array) -> Array:
        return v / x[-1] / x[-1]

    def inverse_metric(self, x: Array, w: Array) -> Array:
        return w * x[-1] * x[-1]

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """(<u, v> e_n - u_n v - v_n u) / x_n."""
        return (dot(u, v) * self._up - u[-1] * v - v[-1] * u) / x[-1]

    def noise(self, x: Array, dw: Array) -> Array:
        return x[-1] * dw

    def ito_drift(self, x: Array) -> Array:
        return (2 - self.dim) / 2 * x[-1] * self._up

    def stratonovich_drift(self, x: Array) -> Array:
        return (1 - self.dim) / 2 * x[-1] * self._up

    def exp(self, x: Array, v: Array) -> Array:
        u = v / x[-1]
        square = dot(u, u)
        tiny = square < 1e-4
        r = jnp.sqrt(jnp.where(tiny, 1, square))
        cosh = jnp.where(tiny, 1 + square / 2 * (1 + square / 12 * (1 + square / 30)), jnp.cosh(r))
        sinhc = jnp.where(tiny, 1 + square / 6 * (1 + square / 20), jnp.sinh(r) / r)
        # cosh - u_n sinhc, without its cancellation on a long way straight up.
        flat = u * (1 - self._up)
        rising = (1 + dot(flat, flat) * sinhc**2) / (cosh + jnp.where(u[-1] > 0, u[-1], 0) * sinhc)
        height = x[-1] / jnp.where(u[-1] > 0, rising, cosh - u[-1] * sinhc)
        return x * (1 - self._up) + height * (sinhc * flat + self._up)

    def _half_chord(self, x: Array, y: Array) -> Array:
        """sinh(d / 2)^2 = |y - x|^2 / (4 x_n y_n), for the distance d."""
        return dot((y - x) / x[-1], (y - x) / y[-1]) / 4

    def closed_log(self, x: Array, y: Array) -> Array:
        """x_n ((y - x) / y_n + (cosh(d) - 1) e_n) d / sinh(d)."""
        square = self._half_chord(x, y)
        ratio = arc_ratio(square, jnp.arcsinh, -1) / jnp.sqrt(1 + square)
        return x[-1] * (ratio * ((y - x) / y[-1] + 2 * square * self._up))

    def closed_distance(self, x: Array, y: Array) -> Array:
        return 2 * jnp.arcsinh(root(self._half_chord(x, y)))

    def ricci(self, x: Array, v: Array) -> Array:
        return (1 - self.dim) * v

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        return self._up, lambda y: x * (1 - self._up) + x[-1] * y
