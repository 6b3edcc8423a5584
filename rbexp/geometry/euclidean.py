"""Flat space."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.attributes import Size
from rbexp.geometry.fields import Count, Outline
from rbexp.geometry.manifold import Homogeneous
from rbexp.geometry.memory import check_memory


class Euclidean(Homogeneous):
    """R^n, which is also a group under addition. Paths start at 0."""

    n = Size()

    def __init__(self, n: Count) -> None:
        self.n = arguments.whole_number("n", n)
        check_memory(8 * self.n, "lower n")
        self.origin = np.zeros(self.n)
        self._is_built = True

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(f"R^{given['n']}", given["n"])

    def __repr__(self) -> str:
        return f"Euclidean({self.n})"

    @property
    def dim(self) -> int:
        return self.n

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        return jnp.zeros(self.n)

    def ito_drift(self, x: Array) -> Array:
        return jnp.zeros(self.n)

    def exp(self, x: Array, v: Array) -> Array:
        return x + v

    retraction = group_exp = cayley = exp

    def closed_log(self, x: Array, y: Array) -> Array:
        return y - x

    def group_log(self, x: Any, y: Any) -> Array:
        """y - x, which `group_exp` takes to `y`."""
        return self.closed_log(*self._pair(x, y))

    def group_acceleration(self, x: Array, v: Array) -> Array:
        """The second derivative of `group_exp` along v."""
        return jnp.zeros(self.n)

    def ricci(self, x: Array, v: Array) -> Array:
        return jnp.zeros(self.n)

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        return np.zeros(self.n), lambda y: x + y
