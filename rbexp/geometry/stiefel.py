"""The Stiefel manifold of orthonormal frames."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.attributes import Setting, Size
from rbexp.geometry.fields import Count, Outline
from rbexp.geometry.manifold import Homogeneous
from rbexp.geometry.matrix_functions import expm, polar, polished
from rbexp.geometry.memory import check_memory
from rbexp.geometry.small import dot, skew, sym


class Frames(Homogeneous):
    """What the Stiefel and Grassmann manifolds share: n x p matrices with x^T x = I."""

    n, p = Size(), Size()

    def __init__(self, n: int, p: int) -> None:
        self.n, self.p = arguments.whole_number("n", n, least=2), arguments.whole_number("p", p)
        if self.p > self.n:
            raise ValueError(f"p must be at most n, but p = {self.p} and n = {self.n}")
        check_memory(8 * self.n * self.p, "lower n or p")
        self.origin = np.eye(self.n, self.p)
        self._is_built = True

    def constraint(self, x: Array) -> Array:
        return x.T @ x - np.eye(self.p)

    def stratonovich_drift(self, x: Array) -> Array:
        """Zero: no other tangent field is invariant under O(n) x O(p)."""
        return jnp.zeros(self.shape)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return polar(q)


def _checked_alpha(name: str, alpha: Any) -> tuple[Any, ...]:
    if arguments.real_array(name, alpha).shape != (2,):
        raise ValueError(f"{name} must be two positive numbers, not {alpha!r}")
    return tuple(arguments.positive_number(name, weight) for weight in alpha)


class Stiefel(Frames):
    """n x p matrices with orthonormal columns. Paths start at eye(n, p).

    The metric is alpha[0] (I - x x^T) + alpha[1] x x^T: (1, 0.5) is the canonical one, and (1, 1)
    the embedded one.
    """

    alpha = Setting(_checked_alpha)

    def __init__(self, n: Count, p: Count, alpha: tuple[float, float] = (1.0, 0.5)) -> None:
        super().__init__(n, p)
        self.alpha = alpha

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        n, p, alpha = given["n"], given["p"], given["alpha"]
        metric = "" if list(alpha) == [1, 0.5] else f", alpha ({alpha[0]:g}, {alpha[1]:g})"
        return Outline(f"St({n},{p}){metric}", n * p)

    def __repr__(self) -> str:
        return f"Stiefel({self.n}, {self.p}, alpha={self.alpha})"

    @property
    def dim(self) -> int:
        return self.n * self.p - self.p * (self.p + 1) // 2

    @property
    def _ratio(self) -> Any:
        return self.alpha[1] / self.alpha[0]

    def _weigh(self, x: Array, w: Array, across: Any, within: Any) -> Array:
        """across (I - x x^T) w + within x x^T w."""
        return across * w + (within - across) * (x @ (x.T @ w))

    def metric(self, x: Array, v: Array) -> Array:
        return self._weigh(x, v, *self.alpha)

    def inverse_metric(self, x: Array, w: Array) -> Array:
        return self._weigh(x, w, 1 / self.alpha[0], 1 / self.alpha[1])

    def projection(self, x: Array, w: Array) -> Array:
        """w - x sym(x^T w)."""
        return w - x @ sym(x.T @ w)

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """x sym(u^T v) + 2 (1 - alpha_1 / alpha_0) (I - x x^T) sym(u v^T) x."""
        twist = u @ (v.T @ x) + v @ (u.T @ x)
        return x @ sym(u.T @ v) + (1 - self._ratio) * (twist - x @ (x.T @ twist))

    def noise(self, x: Array, dw: Array) -> Array:
        """(I - x x^T) dw / sqrt(alpha_0) + x skew(x^T dw) / sqrt(alpha_1)."""
        w = dw.reshape(self.shape)
        inside = x.T @ w
        across, within = self.alpha[0] ** -0.5, self.alpha[1] ** -0.5
        return across * w + x @ (within * skew(inside) - across * inside)

    def ito_drift(self, x: Array) -> Array:
        return -((self.n - self.p) / (2 * self.alpha[0]) + (self.p - 1) / (4 * self.alpha[1])) * x

    def retraction(self, x: Array, v: Array) -> Array:
        """The second-order retraction, with the normal part of Gamma left out beforehand."""
        spin = x.T @ v
        return polar(x + v - (1 - self._ratio) * ((v - x @ spin) @ spin.T))

    def exp(self, x: Array, v: Array) -> Array:
        """[x, n] exp([[2 r s, -n^T n], [I, 0]]) [I; 0] exp((1 - 2 r) s), for v = x s + n.

        Here r = alpha_1 / alpha_0, so the last factor is I under the canonical metric.
        """
        p, inside = self.p, x.T @ v
        spin, normal = skew(inside), v - x @ inside
        turn, square = 2 * self._ratio * spin, normal.T @ normal
        top = jnp.concatenate([turn, -square], axis=1)
        # The block I only fixes the unit of n. In the best unit the norm is that of s and of n.
        size = dot(turn, turn) + 2 * jnp.trace(square)
        flow = expm(jnp.concatenate([top, np.eye(p, 2 * p)]), size)
        end = x @ flow[:p, :p] + normal @ flow[p:, :p]
        if arguments.is_traced(self._ratio) or self._ratio != 0.5:
            end = end @ expm((1 - 2 * self._ratio) * spin)
        return polished(end)

    def ricci(self, x: Array, v: Array) -> Array:
        n, p, ratio = self.n, self.p, self._ratio
        across = (n - 2 - (p - 1) * ratio) / self.alpha[0]
        within = ((p - 2) / 4 + (n - p) * ratio**2) / self.alpha[1]
        return self._weigh(x, v, across, within)
