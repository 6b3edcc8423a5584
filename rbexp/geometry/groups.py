"""The classical groups. Each adds to `MatrixGroup` a basis, a constraint and a tubular retraction.

The bases are trace-orthonormal, and pairs (i, j) run row by row; `metric` is given in that basis.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments, equations
from rbexp.geometry.attributes import Size
from rbexp.geometry.fields import Count, GroupMetric, Outline
from rbexp.geometry.lie_algebra import LieAlgebra
from rbexp.geometry.linear_maps import dense, from_entries
from rbexp.geometry.logarithms import motion_log, rotation_log, rotation_norm
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.matrix_functions import polar
from rbexp.geometry.matrix_group import MatrixGroup
from rbexp.geometry.memory import check_memory
from rbexp.geometry.points import ROUNDED
from rbexp.geometry.signs import has_positive_determinant
from rbexp.geometry.small import SMALL, det

# The bytes that setting a group up takes for each entry of a point, as measured.
_BYTES_PER_ENTRY = 700


class _Entries(NamedTuple):
    """Nonzero entries of a basis: element `element` has `value` at (`row`, `column`)."""

    element: Any
    row: Any
    column: Any
    value: Any


def _elementary(rows: Any, columns: Any, first: int = 0) -> list[_Entries]:
    return [_Entries(first + np.arange(len(rows)), rows, columns, 1.0)]


def _rotations(n: int) -> list[_Entries]:
    rows, columns = np.triu_indices(n, 1)
    element, value = np.arange(len(rows)), 1 / np.sqrt(2)
    return [_Entries(element, rows, columns, value), _Entries(element, columns, rows, -value)]


def _orthogonality(x: Array) -> Array:
    return (x.T @ x - np.eye(len(x))).ravel()


class _Classical(MatrixGroup):
    _smallest = 1
    _extra_rows = 0  # a group of affine maps has one row and column more than n
    _symbol: str | None = None
    n = Size()

    def __init__(self, n: Count, metric: GroupMetric = None) -> None:
        self.n = arguments.whole_number("n", n, least=self._smallest)
        size = self.n + self._extra_rows
        check_memory(_BYTES_PER_ENTRY * size**2, "lower n")
        self.origin = np.eye(size)
        self._set_up(metric)

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        n = given["n"]
        return Outline(f"{cls._symbol or cls.__name__}({n})", (n + cls._extra_rows) ** 2)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n})"

    def _entries(self, n: int) -> list[_Entries]:
        raise NotImplementedError

    def _flat_basis(self) -> Any:
        parts = [np.broadcast_arrays(*entries) for entries in self._entries(self.n)]
        elements, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        size = self.shape[0]
        return from_entries(values, elements, rows * size + columns, (self.dim, size**2))

    def _dense_basis(self) -> np.ndarray:
        check_memory(8 * self.dim * self.shape[0] ** 2, "do without `basis`, or lower n")
        return dense(self._flat_basis()).reshape(self.dim, *self.shape)

    def _default_gram(self) -> np.ndarray:
        return np.ones(self.dim)

    def _algebra_with(self, gram: Any) -> LieAlgebra:
        return LieAlgebra(self._flat_basis(), gram, orthonormal=True)

    def _linear_part(self, x: Array) -> Array:
        return self._algebra.balanced(x)[: self.n, : self.n]

    def contains(self, x: Array) -> Array:
        return has_positive_determinant(self._linear_part(x))

    def _nearest_points(self, points: np.ndarray) -> np.ndarray:
        # These groups have closed forms, so they go back to the general rule.
        return Manifold._nearest_points(self, points)


class _Rigid(_Classical):
    """A group whose linear part is a rotation."""

    needs_polish = True

    def contains(self, x: Array) -> Array:
        rotation = x[: self.n, : self.n]
        return has_positive_determinant(rotation) if self.n > SMALL else det(rotation) > 0

    def _conditioning(self, points: np.ndarray) -> None:
        return None


class SO(_Rigid):
    """Rotations of R^n. Basis: (E_ij - E_ji) / sqrt(2) for i < j."""

    _smallest = 2

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    def _entries(self, n: int) -> list[_Entries]:
        return _rotations(n)

    def inverse(self, x: Array) -> Array:
        return x.T

    def constraint(self, x: Array) -> Array:
        return _orthogonality(x)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return polar(q)

    def _gives(self, method: str) -> bool:
        """The closed forms hold under a multiple of the trace metric, which is bi-invariant."""
        if getattr(type(self), method) is getattr(SO, method) and self.dim > 1:
            gram = self._gram
            if arguments.is_traced(gram) or gram.ndim > 1 or (gram != gram[0]).any():
                return False
        return super()._gives(method)

    def _algebra_log(self, y: Array, excess: Array) -> Array:
        return rotation_log(excess)

    def closed_log(self, x: Array, y: Array) -> Array:
        return MatrixGroup.group_log(self, x, y)

    def closed_distance(self, x: Array, y: Array) -> Array:
        return self._gram.ravel()[0] ** 0.5 * rotation_norm(x.T @ (y - x))


class SE(_Rigid):
    """Rigid motions of R^n, as (n + 1) x (n + 1) matrices. Basis: that of SO(n), then the E_in."""

    _extra_rows = 1

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1) // 2

    def _entries(self, n: int) -> list[_Entries]:
        return _rotations(n) + _elementary(np.arange(n), n, first=self.dim - n)

    def constraint(self, x: Array) -> Array:
        return jnp.concatenate([_orthogonality(x[:-1, :-1]), x[-1] - self._identity[-1]])

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        top = jnp.concatenate([polar(q[:-1, :-1]), q[:-1, -1:]], axis=1)
        return jnp.concatenate([top, self._identity[-1:]])

    def group_log(self, x: Any, y: Any) -> Array:
        x, y = self._pair(x, y)
        rotation = x[:-1, :-1]
        top = rotation @ motion_log(rotation.T @ (y - x)[:-1])
        return jnp.concatenate([top, 0 * self._identity[-1:]])


class GL(_Classical):
    """n x n matrices of positive determinant. Basis: all E_ij."""

    _symbol = "GL+"

    @property
    def dim(self) -> int:
        return self.n**2

    def _entries(self, n: int) -> list[_Entries]:
        return _elementary(*np.divmod(np.arange(self.dim), n))

    def constraint(self, x: Array) -> Array:
        return jnp.zeros(0)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return q


class SL(_Classical):
    """n x n matrices of determinant 1.

    Basis: E_ij for i != j, then diag(1, ..., 1, -k, 0, ..., 0) / sqrt(k (k + 1)) with k ones.
    """

    _smallest = 2

    @property
    def dim(self) -> int:
        return self.n**2 - 1

    def _entries(self, n: int) -> list[_Entries]:
        ones, place = (part[1:] for part in np.tril_indices(n))
        values = np.where(place < ones, 1, -ones) / np.sqrt(ones * (ones + 1))
        diagonals = _Entries(n * (n - 1) + ones - 1, place, place, values)
        rows, columns = np.nonzero(1 - np.eye(n))
        return [*_elementary(rows, columns), diagonals]

    def constraint(self, x: Array) -> Array:
        """det(x) - 1, relative to the product of the row lengths, with which its rounding grows."""
        x = self._linear_part(x)
        return (det(x) - 1) / jnp.sqrt((x * x).sum(1)).prod()

    def contains(self, x: Array) -> Array:
        return det(self._linear_part(x)) > 0

    def _nearest(self, x: Array) -> Array:
        """Newton's method: rescaling would move an ill-conditioned matrix much further."""
        units = 1 / self._algebra.balance
        y = equations.newton(
            lambda y: det(self._linear_part(y.reshape(x.shape)))[None] - 1, x.ravel(), units.ravel()
        ).reshape(x.shape)
        is_near = jnp.abs((y - x) / units).max() <= ROUNDED * self.n * jnp.abs(x / units).max()
        return y * jnp.where(is_near, 1, jnp.nan)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        """q / det(q)^(1/n). NaN for a nearly singular q, which rescaling would fling far away."""
        volume = det(self._linear_part(q))
        volume = jnp.where((volume > 0.05) & (volume < jnp.inf), volume, jnp.nan)
        return q * jnp.exp(-jnp.log(volume) / self.n)


class Aff(_Classical):
    """Affine maps of R^n of positive determinant, as (n + 1) x (n + 1) matrices.

    Basis: the E_ij of the first n rows.
    """

    _extra_rows = 1

    @property
    def dim(self) -> int:
        return self.n * (self.n + 1)

    def _entries(self, n: int) -> list[_Entries]:
        return _elementary(*np.divmod(np.arange(self.dim), n + 1))

    def constraint(self, x: Array) -> Array:
        return x[-1] - self._identity[-1]

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        return jnp.where(np.arange(self.n + 1)[:, None] < self.n, q, self._identity)
