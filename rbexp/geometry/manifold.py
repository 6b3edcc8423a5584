"""The manifold interface, with every operation derived from a constraint and a metric."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.fields import Outline
from rbexp.geometry.functions import returns
from rbexp.geometry.iteration import repeat
from rbexp.geometry.small import dot, inverse_cholesky, solve_positive


def derivative(function: Callable[[Array], Any], x: Array, v: Array) -> Any:
    """The derivative of `function` at `x` in the direction `v`."""
    return jax.jvp(function, (jnp.asarray(x, float),), (jnp.asarray(v, float),))[1]


def second_derivative(function: Callable[[Array], Any], x: Array, u: Array, v: Array) -> Any:
    """The second derivative of `function` at `x` in the directions `u` and `v`."""
    return derivative(lambda y: derivative(function, y, v), x, u)


def sum_over_basis(term: Callable[[Array], Array], size: int) -> Array:
    """The sum of `term(e)` over the standard basis of R^size."""
    return jax.vmap(term)(jnp.eye(size)).sum(0)


class Manifold:
    """A Riemannian manifold inside a space of vectors or matrices.

    A subclass sets `origin`, a point, and defines `constraint` and `metric` as far as it has them.
    All else follows by automatic differentiation; override what you know in closed form, and test
    it with `check_manifold`. Methods take one point and are written in `jax.numpy`.
    """

    origin: Any

    #: Whether `noise` commutes with the isometries of `recenter`.
    equivariant_noise = True
    #: Whether rounding errors pile up under `recenter`, and `tubular_retraction` can remove them.
    needs_polish = False
    #: The time of a step, relative to closed forms. Automatic differentiation is the slow default.
    price_factor: float = 5

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        """The label and size that these arguments of the constructor would give.

        They come from a configuration: defaults are filled in, and arrays are nested lists.
        """
        return Outline()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""
        return np.shape(self.origin)

    @cached_property
    def dim(self) -> int:
        """The dimension: the rank of the projection."""
        if self.overrides("projection"):
            with jax.ensure_compile_time_eval():
                origin = jnp.asarray(self.origin, float)
                return round(float(jnp.trace(self.matrix_of(self.projection, origin))))
        return math.prod(self.shape) - self._n_constraints

    @cached_property
    def noise_dim(self) -> int:
        """The number of scalar Brownian motions that `noise` takes."""
        return math.prod(self.shape)

    def step_price(self) -> float:
        """Roughly the nanoseconds that one path takes for an Ito step of Brownian motion."""
        entries = math.prod(self.shape)
        products = entries * self.shape[-1] if len(self.shape) > 1 else entries
        return self.price_factor * (20 + 4 * entries + products)

    def overrides(self, method: str) -> bool:
        """Whether this manifold brings its own version of a method."""
        return getattr(type(self), method) is not getattr(Manifold, method)

    def check_complete(self) -> None:
        """Raise unless a subclass has defined enough for paths to stay on it."""
        name = type(self).__name__
        if not hasattr(self, "origin"):
            raise TypeError(f"manifold {name} must set `origin`, a point on it")
        anchored = self.overrides("constraint") or self.overrides("tubular_retraction")
        if not anchored and self.dim < math.prod(self.shape):
            raise TypeError(f"manifold {name} must define `constraint` or `tubular_retraction`")

    # What defines the manifold.

    def constraint(self, x: Array) -> Array:
        """Equations that vanish on the manifold. Derived operations need them independent."""
        return jnp.zeros(0)

    def contains(self, x: Array) -> Any:
        """The inequalities that a point must meet besides, such as a positive determinant."""
        return True

    def metric(self, x: Array, v: Array) -> Array:
        """The metric operator g(x) v, symmetric and positive definite on the ambient space."""
        return v

    # What follows from it.

    def constraint_error(self, x: Array) -> Array:
        """How far `x` is from the manifold, relative to its size if that is above 1."""
        if not self._n_constraints:
            return jnp.abs(self.tubular_retraction(x, x) - x).max()
        residual = jnp.abs(self._residual(x))
        if not self.overrides("projection"):
            # The user's equations have any scale; their gradients turn them into distances.
            slopes = jnp.sqrt((self.jacobian(x) ** 2).sum(1) * jnp.maximum(dot(x, x), 1))
            residual = residual / jnp.where(slopes > 0, slopes, 1)
        return residual.max()

    def inverse_metric(self, x: Array, w: Array) -> Array:
        """g(x)^-1 w."""
        if not self.overrides("metric"):
            return w
        return solve_positive(self.matrix_of(self.metric, x), jnp.ravel(w)).reshape(self.shape)

    def inner_product(self, x: Array, u: Array, v: Array) -> Array:
        """<u, g(x) v>."""
        return dot(u, self.metric(x, v))

    def projection(self, x: Array, w: Array) -> Array:
        """The g-orthogonal tangent projection, w - g^-1 C'^T (C' g^-1 C'^T)^-1 C' w."""
        if not self._n_constraints:
            return w
        return w - self._normal(x, self.jacobian(x) @ jnp.ravel(w), self.inverse_metric)

    def christoffel(self, x: Array, u: Array, v: Array) -> Array:
        """Gamma(u, v), for which the Levi-Civita connection is D_u v + Gamma(u, v).

        Gamma(u, v) = -(D_u P) v + P g^-1 ((D_u g) v + (D_v g) u - grad <u, g v>) / 2.
        """
        if self.overrides("projection") or not self._n_constraints:
            normal = -derivative(lambda y: self.projection(y, v), x, u)
        else:
            curvature = second_derivative(self._residual, x, u, v)
            normal = self._normal(x, curvature, self.inverse_metric)
        if not self.overrides("metric"):
            return normal
        koszul = (
            derivative(lambda y: self.metric(y, v), x, u)
            + derivative(lambda y: self.metric(y, u), x, v)
            - jax.grad(self.inner_product)(jnp.asarray(x, float), u, v)
        )
        return normal + self.projection(x, self.inverse_metric(x, koszul)) / 2

    def noise(self, x: Array, dw: Array) -> Array:
        """sigma(x) dw, where sigma sigma^T = P g^-1 and `dw` has `noise_dim` entries."""
        if self.overrides("metric"):
            dw = dw @ inverse_cholesky(self.matrix_of(self.metric, x))
        return self.projection(x, dw.reshape(self.shape))

    def ito_drift(self, x: Array) -> Array:
        """The Ito drift of Brownian motion, -sum_i Gamma(sigma e_i, sigma e_i) / 2."""

        def term(e: Array) -> Array:
            v = self.noise(x, e)
            return self.christoffel(x, v, v)

        return -sum_over_basis(term, self.noise_dim) / 2

    def stratonovich_drift(self, x: Array) -> Array:
        """The Stratonovich drift of Brownian motion, ito_drift - sum_i D_{sigma_i} sigma_i / 2."""
        if not self.overrides("metric") and not self.overrides("noise"):
            return jnp.zeros(self.shape)

        def term(e: Array) -> Array:
            return derivative(lambda y: self.noise(y, e), x, self.noise(x, e))

        return self.ito_drift(x) - sum_over_basis(term, self.noise_dim) / 2

    def tubular_retraction(self, q: Array, near: Array) -> Array:
        """Bring an ambient point `q` back to the manifold; NaN if it is too far out.

        `near` is a point of the manifold close to `q`, of which closed forms have no need.
        By default this is Newton's method along the Euclidean normal.
        """
        if not self._n_constraints:
            return q
        q = jnp.asarray(q, float)
        tolerance = jnp.finfo(q.dtype).eps ** 1.2 * lax.stop_gradient(dot(q, q) + 1e-6)

        def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
            y = state[0]
            move = self._normal(y, self._residual(y), lambda _, w: w)
            return y - move, lax.stop_gradient(dot(move, move) / tolerance)

        y, error = repeat(newton, (q, jnp.full((), 2, q.dtype)), lambda state: state[1] > 1, 20)
        # `near` bounds the distance to the manifold: a far longer way is a jump to another sheet.
        jumped = dot(y - q, y - q) > 4 * dot(near - q, near - q) + 1e-6 * (1 + dot(q, q))
        return y * jnp.where((error > 1) | jumped, jnp.nan, 1)

    def tubular_differential(self, x: Array, w: Array) -> Array:
        """The derivative of `tubular_retraction` at `x`: a projection to the tangent space."""
        if self.overrides("tubular_retraction") or not self._n_constraints:
            return derivative(lambda q: self.tubular_retraction(q, x), x, w)
        return w - self._normal(x, self.jacobian(x) @ jnp.ravel(w), lambda _, w: w)

    def retraction(self, x: Array, v: Array) -> Array:
        """The second-order retraction pi(x + v - pi'(x) Gamma(v, v) / 2); pi is the tubular one."""
        bend = self.tubular_differential(x, self.christoffel(x, v, v))
        return self.tubular_retraction(x + v - bend / 2, x)

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The Riemannian gradient of a scalar function, P g^-1 f'."""
        x = jnp.asarray(x, float)
        slope = jax.grad(lambda y: jnp.asarray(function(y), float))(x)
        return self.projection(x, self.inverse_metric(x, slope))

    def laplacian(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The Laplace-Beltrami operator of a scalar function, 2 f' drift + trace(P g^-1 f'')."""
        returns("function", function, (), self.shape)
        x = jnp.asarray(x, float)

        def term(e: Array) -> Array:
            v = self.noise(x, e)
            return second_derivative(function, x, v, v)

        return 2 * derivative(function, x, self.ito_drift(x)) + sum_over_basis(term, self.noise_dim)

    # What only some manifolds have.

    def exp(self, x: Array, v: Array) -> Array:
        """The end of the geodesic from `x` with velocity `v`, where it has a closed form."""
        raise NotImplementedError(f"{self!r} has no closed-form geodesic; use rbexp.geodesic")

    def brownian_move(self, x: Array, dw: Array, time: Array) -> Array:
        """A point whose law is that of Brownian motion after `time`, up to O(time^3).

        The entries of `dw` have variance `time`.
        """
        raise NotImplementedError(f"{self!r} has no closed-form Brownian move")

    def recenter(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """A point at which steps are cheap, and an isometry that takes it to `x`."""
        return x, lambda y: y

    # Helpers of the derived operations.

    @property
    def _n_constraints(self) -> int:
        point = jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))
        return jax.eval_shape(self._residual, point).size

    def _residual(self, x: Array) -> Array:
        return jnp.ravel(jnp.asarray(self.constraint(x)))

    def jacobian(self, x: Array) -> Array:
        """The matrix C'(x), with a row for each equation of the constraint."""
        return jax.jacrev(self._residual)(jnp.asarray(x, float)).reshape(-1, math.prod(self.shape))

    def matrix_of(self, operator: Callable[[Array, Array], Array], x: Array) -> Array:
        """The matrix of a linear operator on the ambient space at `x`."""
        basis = jnp.eye(math.prod(self.shape))
        return jax.vmap(lambda e: jnp.ravel(operator(x, e.reshape(self.shape))), out_axes=1)(basis)

    def _normal(self, x: Array, residual: Array, raise_index: Callable[..., Array]) -> Array:
        """The vector n with C' n = residual that is normal for the inverse metric `raise_index`."""
        jacobian = self.jacobian(x)
        normals = jax.vmap(lambda row: raise_index(x, row.reshape(self.shape)).ravel())(jacobian)
        return (solve_positive(normals @ jacobian.T, residual) @ normals).reshape(self.shape)


class Homogeneous(Manifold):
    """A manifold with closed-form geodesics and Ricci curvature, alike at every point."""

    price_factor = 1

    def ricci(self, x: Array, v: Array) -> Array:
        """The Ricci curvature as an operator on the tangent space."""
        raise NotImplementedError

    def brownian_move(self, x: Array, dw: Array, time: Array) -> Array:
        """exp(v - time Ric(v) / 12), with v = sigma dw.

        In normal coordinates the heat kernel has covariance time (1 - time Ric / 6) + O(time^3).
        Its mean, a multiple of the gradient of the scalar curvature, is zero here.
        """
        v = self.noise(x, dw)
        return self.exp(x, v - time / 12 * self.ricci(x, v))

    def tubular_differential(self, x: Array, w: Array) -> Array:
        return self.projection(x, w)
