"""The round sphere."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.attributes import Setting
from rbexp.geometry.fields import Count, Outline, Positive
from rbexp.geometry.lengths import angle_over_sine, root
from rbexp.geometry.manifold import Homogeneous
from rbexp.geometry.matrix_functions import cos_sinc
from rbexp.geometry.memory import check_memory
from rbexp.geometry.small import dot


class Sphere(Homogeneous):
    """|x| = radius in R^(dim + 1). Paths start at radius * e_1."""

    radius = Setting(arguments.positive_number)

    def __init__(self, dim: Count, radius: Positive = 1.0) -> None:
        self.radius = radius
        size = arguments.whole_number("dim", dim) + 1
        check_memory(16 * size, "lower dim")
        self.origin = self.radius * np.eye(1, size)[0]
        self._is_built = True

    def _follow(self, name: str) -> None:
        xp = arguments.namespace(self.origin)
        vars(self)["origin"] = self.radius * (self.origin / xp.linalg.norm(self.origin))

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(f"S^{given['dim']}", given["dim"] + 1)

    def __repr__(self) -> str:
        return f"Sphere({self.dim}, radius={self.radius})"

    @property
    def dim(self) -> int:
        return len(self.origin) - 1

    @property
    def _curvature(self) -> float:
        return 1 / self.radius**2

    def constraint(self, x: Array) -> Array:
        return jnp.sqrt(dot(x, x)) / self.radius - 1

    def projection(self, x: Array, w: Array) -> Array:
        """w - x <x, w> / r^2."""
        return w - x * (dot(x, w) * self._curvature)

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """x <u, v> / r^2."""
        return x * (dot(u, v) * self._curvature)

    def ito_drift(self, x: Array) -> Array:
        """-dim x / (2 r^2)."""
        return x * (-self.dim * self._curvature / 2)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        # In this form a square that overflows gives NaN, not the zero vector.
        square = dot(q, q)
        return q * (self.radius * jnp.sqrt(square) / square)

    def retraction(self, x: Array, v: Array) -> Array:
        """The nearest point to x + v; of second order, as Gamma is normal."""
        return self.tubular_retraction(x + v, x)

    def exp(self, x: Array, v: Array) -> Array:
        cos, sinc = cos_sinc(dot(v, v) * self._curvature)
        return self.tubular_retraction(cos * x + sinc * v, x)

    def _sine_cosine(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The parts of y / r across x and along it."""
        unit = x / self.radius
        cos = dot(unit, y) / self.radius
        # The shorter of the chords from x and from -x is exact, however short it is.
        chord = (y - jnp.where(cos < 0, -x, x)) / self.radius
        return chord - unit * dot(unit, chord), cos

    def closed_log(self, x: Array, y: Array) -> Array:
        sin, cos = self._sine_cosine(x, y)
        # To the antipode every way is as short. This one turns in a plane of two axes.
        first, second = np.eye(2, len(x))
        axis = jnp.where(jnp.abs(x[0]) < jnp.abs(x[1]), first, second)
        is_opposite = (cos < 0) & (dot(sin, sin) < jnp.finfo(x.dtype).eps ** 2)
        sin = jnp.where(is_opposite, jnp.finfo(x.dtype).eps * self.projection(x, axis), sin)
        return sin * (self.radius * angle_over_sine(dot(sin, sin), cos))

    def closed_distance(self, x: Array, y: Array) -> Array:
        sin, cos = self._sine_cosine(x, y)
        return self.radius * jnp.arctan2(root(dot(sin, sin)), cos)

    def ricci(self, x: Array, v: Array) -> Array:
        return v * ((self.dim - 1) * self._curvature)
