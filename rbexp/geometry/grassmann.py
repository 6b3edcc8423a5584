"""The Grassmann manifold of subspaces."""

from typing import Any

from jax import Array

from rbexp.geometry.fields import Count, Outline
from rbexp.geometry.logarithms import angles_over_sines
from rbexp.geometry.matrix_functions import cos_sinc_of_matrix, polar, polished
from rbexp.geometry.singular import orthogonal_factor
from rbexp.geometry.small import sym
from rbexp.geometry.stiefel import Frames


class Grassmann(Frames):
    """The p-dimensional subspaces of R^n, each given by an orthonormal n x p frame.

    Tangent vectors are horizontal (x^T v = 0), and so are the connection and the Laplacian.
    A function of the subspace is one of x @ x.T. Paths start at eye(n, p).
    """

    def __init__(self, n: Count, p: Count) -> None:
        super().__init__(n, p)
        if self.p == self.n:
            raise ValueError(f"p must be below n, or there is one subspace only; both are {self.n}")

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        n, p = given["n"], given["p"]
        return Outline(f"Gr({n},{p})", n * p)

    def __repr__(self) -> str:
        return f"Grassmann({self.n}, {self.p})"

    @property
    def dim(self) -> int:
        return self.p * (self.n - self.p)

    def projection(self, x: Array, w: Array) -> Array:
        """(I - x x^T) w."""
        return w - x @ (x.T @ w)

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """x u^T v."""
        return x @ (u.T @ v)

    def ito_drift(self, x: Array) -> Array:
        return (self.p - self.n) / 2 * x

    def retraction(self, x: Array, v: Array) -> Array:
        """The nearest frame to x + v; of second order, as Gamma is normal."""
        return polar(x + v)

    def exp(self, x: Array, v: Array) -> Array:
        """x cos(r) + v sin(r) / r, for the matrix r with r^2 = v^T v."""
        cos, sinc = cos_sinc_of_matrix(v.T @ v)
        return polished(x @ cos + v @ sinc)

    def closed_log(self, x: Array, y: Array) -> Array:
        """(I - x x^T) z r / sin(r), where z is the frame of y nearest to x, and cos(r) = x^T z."""
        overlap = x.T @ y
        turn = orthogonal_factor(overlap).T
        return self.projection(x, y - x) @ (turn @ angles_over_sines(sym(overlap @ turn)))

    def ricci(self, x: Array, v: Array) -> Array:
        return (self.n - 2) * v
