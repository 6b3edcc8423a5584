"""Matrix Lie groups with a left-invariant metric, from a basis of the Lie algebra."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry import arguments, lie_algebra
from rbexp.geometry.fields import GroupMetric, Numbers, Outline
from rbexp.geometry.iteration import repeat
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.matrix_functions import expm
from rbexp.geometry.small import det, dot, inverse, is_identity, linear_map


def _on_matrices(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda a: function(a.ravel()).reshape(a.shape)


class MatrixGroup(Manifold):
    """The connected group whose Lie algebra is spanned by `basis`, an array (d, N, N).

    `metric` is the Gram matrix of the basis, or its diagonal; the default is the trace inner
    product. Paths start at the identity.
    """

    price_factor = 1

    def __init__(self, basis: Numbers, metric: GroupMetric = None) -> None:
        self._set_up(lie_algebra.checked_basis(basis), metric)

    def _set_up(self, basis: np.ndarray, metric: Any) -> None:
        self.basis = basis
        self.origin = np.eye(basis.shape[1])
        flat = basis.reshape(self.dim, -1)
        self.gram = flat @ flat.T if metric is None else lie_algebra.checked_gram(metric, self.dim)
        xp = arguments.namespace(self.gram)
        dual = np.linalg.solve(flat @ flat.T, flat)
        factor = xp.linalg.cholesky(self.gram)
        # The rows of `frame` are an orthonormal basis A_i; `coframe` gives coordinates in it.
        self._frame, self._coframe = xp.linalg.solve(factor, flat), factor.T @ dual
        self._from_frame = linear_map(self._frame.T)
        # The trace-orthogonal projection to the Lie algebra; the metric there, and its inverse.
        self._to_algebra = _on_matrices(linear_map(flat.T, dual))
        self._inertia = _on_matrices(linear_map(self._coframe.T, self._coframe))
        self._inverse_inertia = _on_matrices(linear_map(self._frame.T, self._frame))

        frame, dual = self._frame.reshape(basis.shape), dual.reshape(basis.shape)
        modular = (dual @ basis.mT - basis.mT @ dual).sum(0).ravel()
        self._stratonovich = -((self._frame @ modular) @ self._frame).reshape(self.shape) / 2
        self._ito = self._stratonovich + (frame @ frame).sum(0) / 2

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(entries=math.prod(np.shape(given["basis"])[1:]))

    def __repr__(self) -> str:
        return f"MatrixGroup(dim={self.dim}, shape={self.shape})"

    @property
    def dim(self) -> int:
        return len(self.basis)

    @property
    def noise_dim(self) -> int:
        return self.dim

    def inverse(self, x: Array) -> Array:
        """x^-1."""
        return inverse(x)

    def _multiply(self, x: Array, a: Array) -> Array:
        return a if is_identity(x) else x @ a

    def _divide(self, x: Array, v: Array) -> Array:
        return v if is_identity(x) else self.inverse(x) @ v

    def constraint(self, x: Array) -> Array:
        """Conditions that every element meets; see `lie_algebra.residuals`."""
        return lie_algebra.residuals(self.basis, x)

    def contains(self, x: Array) -> Array:
        return det(x) > 0

    def metric(self, x: Array, v: Array) -> Array:
        """x^-T I(x^-1 v), with the inertia I extended by the identity off the Lie algebra."""
        a = self._divide(x, v)
        momentum = self._inertia(a) + a - self._to_algebra(a)
        return momentum if is_identity(x) else self.inverse(x).T @ momentum

    def inverse_metric(self, x: Array, w: Array) -> Array:
        a = x.T @ w
        return x @ (self._inverse_inertia(a) + a - self._to_algebra(a))

    def projection(self, x: Array, w: Array) -> Array:
        return self._multiply(x, self._to_algebra(self._divide(x, w)))

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """x (I^-1([I a, b^T] + [I b, a^T]) - a b - b a) / 2, where u = x a and v = x b."""

        def half(a: Array, b: Array) -> Array:
            momentum = self._inertia(a)
            return self._inverse_inertia(momentum @ b.T - b.T @ momentum) - a @ b

        a, b = self._divide(x, u), self._divide(x, v)
        return self._multiply(x, half(a, a) if u is v else (half(a, b) + half(b, a)) / 2)

    def noise(self, x: Array, dw: Array) -> Array:
        """x sum_i dw_i A_i, for an orthonormal basis A_i of the Lie algebra."""
        return self._multiply(x, self._from_frame(dw).reshape(self.shape))

    def ito_drift(self, x: Array) -> Array:
        """x (A_0 + sum_i A_i^2 / 2)."""
        return self._multiply(x, self._ito)

    def stratonovich_drift(self, x: Array) -> Array:
        """x A_0; zero on a unimodular group."""
        return self._multiply(x, self._stratonovich)

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        """The element y, found from `near`, for which y^-1 q - I is normal to the Lie algebra."""
        q = jnp.asarray(q, float)
        tolerance = jnp.finfo(q.dtype).eps ** 1.6

        def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            move = self._to_algebra(state[0] - self.origin)
            return expm(-move) @ state[0], lax.stop_gradient(dot(move, move))

        start = (jnp.asarray(self._divide(near, q)), jnp.ones((), q.dtype))
        rest, error = repeat(improve, start, lambda state: state[1] > tolerance, 60)
        return q @ inverse(rest) * jnp.where(error > tolerance, jnp.nan, 1)

    def tubular_differential(self, x: Array, w: Array) -> Array:
        return self.projection(x, w)

    def group_exp(self, x: Array, v: Array) -> Array:
        """x exp(x^-1 v): a retraction, of second order only under a bi-invariant metric."""
        return self._multiply(x, expm(self._to_algebra(self._divide(x, v))))

    def cayley(self, x: Array, v: Array) -> Array:
        """x (I - a/2)^-1 (I + a/2) with a = x^-1 v, brought back to the group if need be."""
        turn = 2 * inverse(self.origin - self._divide(x, v) / 2) - self.origin
        return self.tubular_retraction(self._multiply(x, turn), x)

    def group_acceleration(self, x: Array, v: Array) -> Array:
        """v x^-1 v, the second derivative of `group_exp` and of `cayley` along v."""
        return v @ self._divide(x, v)

    def brownian_move(self, x: Array, dw: Array, time: Array) -> Array:
        """x exp(Z) for a Gaussian Z with the mean and covariance of log X_time, up to O(time^3)."""
        mean, stretch = lie_algebra.log_moments(self._frame, self._coframe, self._stratonovich)
        noise = self._from_frame(dw + time * linear_map(stretch)(dw)).reshape(self.shape)
        return self._multiply(x, expm(noise + time * (self._stratonovich + time * mean)))

    def recenter(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        return self.origin, lambda y: x @ y
