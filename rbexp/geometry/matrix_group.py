"""Matrix Lie groups with a left-invariant metric, from a basis of the Lie algebra."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry import arguments, bases
from rbexp.geometry.attributes import Setting, read_only
from rbexp.geometry.compilation import run_each
from rbexp.geometry.fields import GroupMetric, Numbers, Outline
from rbexp.geometry.iteration import repeat
from rbexp.geometry.lie_algebra import LieAlgebra, checked_gram
from rbexp.geometry.linear_maps import linear_map
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.matrix_functions import expm
from rbexp.geometry.memory import check_memory
from rbexp.geometry.principal import logm
from rbexp.geometry.signs import has_positive_determinant
from rbexp.geometry.small import dot, inverse, is_identity


class _Gram(Setting[Any]):
    """The Gram matrix of the basis. A group keeps only the diagonal where that is all there is."""

    def _read(self, group: Any) -> Any:
        gram = group._gram
        if group._is_built and gram.ndim == 1:
            check_memory(8 * len(gram) ** 2, "do without `gram`, or lower n")
            gram = arguments.namespace(gram).diag(gram)
        return read_only(gram)

    def __set__(self, group: Any, value: Any) -> None:
        # What a subclass sets before the constructor runs, the constructor replaces.
        if group._is_built:
            group._set_up(value)
        else:
            group._gram = value


class _Basis(Setting[np.ndarray]):
    """The basis of the Lie algebra, as an array (d, N, N)."""

    def _read(self, group: Any) -> Any:
        return read_only(group._dense_basis())

    def __set__(self, group: Any, value: Any) -> None:
        if not group._is_built:
            group._basis = value
        elif not np.array_equal(value, group.basis):
            raise AttributeError(f"cannot set `basis` of {group!r}: build a new MatrixGroup")


class MatrixGroup(Manifold):
    """The connected group whose Lie algebra is spanned by `basis`, an array (d, N, N).

    `metric` is the Gram matrix of the basis, or its diagonal; the default is the trace inner
    product. Paths start at the identity.
    """

    price_factor = 1
    basis, gram = _Basis(), _Gram()
    _kept_as = {"metric": "gram"}
    _relative_constraint = True

    def __init__(self, basis: Numbers, metric: GroupMetric = None) -> None:
        self._basis = bases.checked_basis(basis)
        self.origin = np.eye(self._basis.shape[1])
        self._set_up(metric)

    def _set_up(self, metric: Any) -> None:
        gram = self._default_gram() if metric is None else checked_gram(metric, self.dim)
        self._algebra, self._gram, self._is_built = self._algebra_with(gram), gram, True

    def _dense_basis(self) -> np.ndarray:
        return self._basis

    def _default_gram(self) -> np.ndarray:
        flat = self._basis.reshape(self.dim, -1)
        return arguments.positive_definite("the default metric of this basis", flat @ flat.T)

    def _algebra_with(self, gram: Any) -> LieAlgebra:
        return LieAlgebra(self._basis.reshape(self.dim, -1), gram, orthonormal=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_algebra"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._algebra = self._algebra_with(self._gram)

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(entries=math.prod(np.shape(given["basis"])[1:]))

    def __repr__(self) -> str:
        return f"MatrixGroup(dim={self.dim}, shape={self.shape})"

    @property
    def dim(self) -> int:
        return len(self._basis)

    @property
    def noise_dim(self) -> int:
        return self.dim

    @property
    def _identity(self) -> np.ndarray:
        return np.eye(self.shape[0])

    def inverse(self, x: Array) -> Array:
        """x^-1."""
        return self._invert(x)

    def _invert(self, a: Array) -> Array:
        return self._algebra.balanced(inverse(self._algebra.balanced(a)), -1)

    def _expm(self, a: Array) -> Array:
        return expm(a, self._algebra.size(a))

    def _multiply(self, x: Array, a: Array) -> Array:
        return a if is_identity(x) else x @ a

    def _divide(self, x: Array, v: Array) -> Array:
        return v if is_identity(x) else self.inverse(x) @ v

    def constraint(self, x: Array) -> Array:
        """Conditions that every element meets; see `bases.residuals`."""
        balanced = self._algebra.balanced
        return bases.residuals(balanced(self._basis), balanced(x))

    def contains(self, x: Array) -> Array:
        return has_positive_determinant(self._algebra.balanced(x))

    def _conditioning(self, points: np.ndarray) -> np.ndarray | None:
        scaled = points * (self._algebra.balance * self._algebra.blocks)
        for axis in (-1, -2):
            largest = np.abs(scaled).max(axis, keepdims=True)
            scaled = scaled / np.where(largest > 0, largest, 1)
        values = np.linalg.svd(scaled, compute_uv=False)
        return values[:, -1] / np.maximum(values[:, 0], 1)

    def _nearest_points(self, points: np.ndarray) -> np.ndarray:
        """Gauss-Newton steps on `constraint`, along the directions that are normal to the group."""
        directions = np.eye(points[0].size).reshape(-1, *self.shape) / self._algebra.balance
        normals = directions - run_each(self._algebra.project)(directions)
        constraint, step = run_each(self.constraint), 1e-6

        def nearest(y: np.ndarray) -> np.ndarray:
            for _ in range(6):
                moves = y @ normals
                values = constraint(np.concatenate([y + step * moves, y - step * moves, y[None]]))
                if np.abs(values[-1]).max() < 1e-14:
                    break
                slopes = np.subtract(*np.split(values[:-1], 2)).T / (2 * step)
                # Directions that the conditions see only through the error of y are left alone.
                y = y - np.tensordot(np.linalg.lstsq(slopes, values[-1], rcond=1e-7)[0], moves, 1)
            return y if np.abs(values[-1]).max() < 1e-9 else y * np.nan

        return np.stack([nearest(point) for point in points])

    def metric(self, x: Array, v: Array) -> Array:
        """x^-T I(x^-1 v), with the inertia I extended off the Lie algebra.

        The extension is the identity, or a multiple of it if the metric is in far other units.
        """
        a, algebra = self._divide(x, v), self._algebra
        momentum = algebra.inertia(a) + algebra.normal_weights * (a - algebra.project(a))
        return momentum if is_identity(x) else self.inverse(x).T @ momentum

    def inverse_metric(self, x: Array, w: Array) -> Array:
        a, algebra = x.T @ w, self._algebra
        normal = a * (1 / algebra.normal_weights)
        return x @ (algebra.inverse_inertia(a) + (normal - algebra.project(normal)))

    def _raise_tangent(self, x: Array, w: Array) -> Array:
        if type(self).inverse_metric is not MatrixGroup.inverse_metric:
            return super()._raise_tangent(x, w)
        return x @ self._algebra.inverse_inertia(x.T @ w)

    def projection(self, x: Array, w: Array) -> Array:
        return self._multiply(x, self._algebra.project(self._divide(x, w)))

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """x (I^-1([I a, b^T] + [I b, a^T]) - a b - b a) / 2, where u = x a and v = x b."""

        def half(a: Array, b: Array) -> Array:
            momentum = self._algebra.inertia(a)
            return self._algebra.inverse_inertia(momentum @ b.T - b.T @ momentum) - a @ b

        a, b = self._divide(x, u), self._divide(x, v)
        return self._multiply(x, half(a, a) if u is v else (half(a, b) + half(b, a)) / 2)

    def noise(self, x: Array, dw: Array) -> Array:
        """x sum_i dw_i A_i, for an orthonormal basis A_i of the Lie algebra."""
        return self._multiply(x, self._algebra.from_frame(dw).reshape(self.shape))

    def ito_drift(self, x: Array) -> Array:
        """x (A_0 + sum_i A_i^2 / 2)."""
        return self._multiply(x, self._algebra.ito)

    def stratonovich_drift(self, x: Array) -> Array:
        """x A_0; zero on a unimodular group."""
        return self._multiply(x, self._algebra.stratonovich)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        """The element y, found from `near`, for which y^-1 q - I is normal to the Lie algebra."""
        q, algebra, identity = jnp.asarray(q, float), self._algebra, self._identity
        start = jnp.asarray(self._divide(near, q))
        tolerance = jnp.finfo(q.dtype).eps ** 1.6
        # Entries far above 1, such as long translations, bring their own rounding.
        reach = lax.stop_gradient(tolerance * jnp.maximum(dot(start, start) / 100, 1))
        # Translations may be too small for any test to see. Each round settles one more level.
        levels = len(np.unique(algebra.blocks, axis=0))

        def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rest, rounds = state
            move = algebra.project(rest - identity)
            busy = (algebra.size(move) > tolerance) | (dot(move, move) > reach)
            return self._expm(-move) @ rest, jnp.maximum(rounds - 1, busy.astype(q.dtype))

        state = (start, jnp.full((), levels, q.dtype))
        rest, rounds = repeat(improve, state, lambda state: state[1] > 0, max(60, 2 * levels))
        return q @ self._invert(rest) * jnp.where(rounds > 0, jnp.nan, 1)

    def tubular_differential(self, x: Array, w: Array) -> Array:
        return self.projection(x, w)

    def group_exp(self, x: Array, v: Array) -> Array:
        """x exp(x^-1 v): a retraction, of second order only under a bi-invariant metric."""
        return self._multiply(x, self._expm(self._algebra.project(self._divide(x, v))))

    def group_log(self, x: Any, y: Any) -> Array:
        """x log(x^-1 y), which `group_exp` takes to `y`. It does not depend on the metric.

        It is NaN unless x^-1 y has a principal logarithm, and that is in the Lie algebra.
        """
        a, b = self._pair(x, y)
        x = x if is_identity(x) else a
        return self._multiply(x, self._algebra_log(self._divide(x, b), self._divide(x, b - a)))

    def _algebra_log(self, y: Array, excess: Array) -> Array:
        """The logarithm of y = I + excess."""
        algebra, balanced = self._algebra, self._algebra.balanced
        log = balanced(logm(balanced(y), balanced(excess), algebra.blocks), -1)
        inside = algebra.project(log)
        # A wrong branch is off by a turn. Rounding is off by far less.
        return inside * jnp.where(algebra.size(log - inside) < 1e-4, 1, jnp.nan)

    def cayley(self, x: Array, v: Array) -> Array:
        """x (I - a/2)^-1 (I + a/2) with a = x^-1 v, brought back to the group if need be."""
        turn = 2 * self._invert(self._identity - self._divide(x, v) / 2) - self._identity
        return self.tubular_retraction(self._multiply(x, turn), x)

    def group_acceleration(self, x: Array, v: Array) -> Array:
        """v x^-1 v, the second derivative of `group_exp` and of `cayley` along v."""
        return v @ self._divide(x, v)

    def brownian_move(self, x: Array, dw: Array, time: Array) -> Array:
        """x exp(Z) for a Gaussian Z with the mean and covariance of log X_time, up to O(time^3)."""
        algebra = self._algebra
        mean, stretch = algebra.log_moments()
        noise = algebra.from_frame(dw + time * linear_map(stretch)(dw)).reshape(self.shape)
        return self._multiply(x, self._expm(noise + time * (algebra.stratonovich + time * mean)))

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        return self._identity, lambda y: x @ y
