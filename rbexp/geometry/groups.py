"""The classical groups. Each adds to `MatrixGroup` a basis, a constraint and a tubular retraction.

The bases are trace-orthonormal, and pairs (i, j) run row by row; `metric` is given in that basis.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.fields import Count, GroupMetric, Outline
from rbexp.geometry.matrix_functions import polar
from rbexp.geometry.matrix_group import MatrixGroup
from rbexp.geometry.small import det


def _elementary(size: int, rows: Any, columns: Any) -> np.ndarray:
    basis = np.zeros((len(rows), size, size))
    basis[range(len(rows)), rows, columns] = 1
    return basis


def _rotations(n: int, size: int) -> np.ndarray:
    upper = _elementary(size, *np.triu_indices(n, 1))
    return (upper - upper.mT) / np.sqrt(2)


def _orthogonality(x: Array) -> Array:
    return (x.T @ x - np.eye(len(x))).ravel()


class _Classical(MatrixGroup):
    _smallest = 1
    _extra_rows = 0  # a group of affine maps has one row and column more than n
    _symbol: str | None = None

    def __init__(self, n: Count, metric: GroupMetric = None) -> None:
        self.n = arguments.whole_number("n", n, least=self._smallest)
        self._set_up(self._basis(self.n), metric)

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        n = given["n"]
        return Outline(f"{cls._symbol or cls.__name__}({n})", (n + cls._extra_rows) ** 2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n})"

    def _basis(self, n: int) -> np.ndarray:
        raise NotImplementedError

    def contains(self, x: Array) -> Array:
        return det(x[: self.n, : self.n]) > 0


class SO(_Classical):
    """Rotations of R^n. Basis: (E_ij - E_ji) / sqrt(2) for i < j."""

    _smallest = 2
    needs_polish = True

    def _basis(self, n: int) -> np.ndarray:
        return _rotations(n, n)

    def inverse(self, x: Array) -> Array:
        return x.T

    def constraint(self, x: Array) -> Array:
        return _orthogonality(x)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return polar(q)


class SE(_Classical):
    """Rigid motions of R^n, as (n + 1) x (n + 1) matrices. Basis: that of SO(n), then the E_in."""

    _extra_rows = 1
    needs_polish = True

    def _basis(self, n: int) -> np.ndarray:
        return np.concatenate([_rotations(n, n + 1), _elementary(n + 1, range(n), n)])

    def constraint(self, x: Array) -> Array:
        return jnp.concatenate([_orthogonality(x[:-1, :-1]), x[-1] - self.origin[-1]])

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        top = jnp.concatenate([polar(q[:-1, :-1]), q[:-1, -1:]], axis=1)
        return jnp.concatenate([top, self.origin[-1:]])


class GL(_Classical):
    """n x n matrices of positive determinant. Basis: all E_ij."""

    _symbol = "GL+"

    def _basis(self, n: int) -> np.ndarray:
        return np.eye(n * n).reshape(-1, n, n)

    def constraint(self, x: Array) -> Array:
        return jnp.zeros(0)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return q


class SL(_Classical):
    """n x n matrices of determinant 1.

    Basis: E_ij for i != j, then diag(1, ..., 1, -k, 0, ..., 0) / sqrt(k (k + 1)) with k ones.
    """

    _smallest = 2

    def _basis(self, n: int) -> np.ndarray:
        diagonals = [
            np.diag([1] * k + [-k] + [0] * (n - k - 1)) / np.sqrt(k * (k + 1)) for k in range(1, n)
        ]
        return np.concatenate([_elementary(n, *np.nonzero(1 - np.eye(n))), diagonals])

    def constraint(self, x: Array) -> Array:
        """det(x) - 1, relative to the product of the row lengths, with which its rounding grows."""
        return (det(x) - 1) / jnp.sqrt((x * x).sum(1)).prod()

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        """q / det(q)^(1/n). NaN for a nearly singular q, which rescaling would fling far away."""
        volume = det(q)
        volume = jnp.where((volume > 0.05) & (volume < jnp.inf), volume, jnp.nan)
        return q * jnp.exp(-jnp.log(volume) / self.n)


class Aff(_Classical):
    """Affine maps of R^n of positive determinant, as (n + 1) x (n + 1) matrices.

    Basis: the E_ij of the first n rows.
    """

    _extra_rows = 1

    def _basis(self, n: int) -> np.ndarray:
        return np.eye(n * (n + 1), (n + 1) ** 2).reshape(-1, n + 1, n + 1)

    def constraint(self, x: Array) -> Array:
        return x[-1] - self.origin[-1]

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return jnp.where(np.arange(self.n + 1)[:, None] < self.n, q, self.origin)
