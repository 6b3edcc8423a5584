"""The manifold interface, with every operation derived from a constraint and a metric."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry import equations
from rbexp.geometry.arguments import is_traced, namespace
from rbexp.geometry.attributes import Derived, Guarded, Setting, is_built_in, yielding
from rbexp.geometry.compilation import run_each, run_once
from rbexp.geometry.fields import Outline
from rbexp.geometry.functions import returns
from rbexp.geometry.lengths import root
from rbexp.geometry.points import Label, checked_points, settled
from rbexp.geometry.shooting import shot_log
from rbexp.geometry.small import dot, inverse_cholesky, solve_positive

# A sum over a larger basis goes in parts, as the whole would take the square of its size in memory.
_BASIS_AT_ONCE = 512
# A Jacobian with more entries is not formed if a closed form can do without it.
_LARGE_JACOBIAN = 10**6


def derivative(function: Callable[[Array], Any], x: Array, v: Array) -> Any:
    """The derivative of `function` at `x` in the direction `v`."""
    return jax.jvp(function, (jnp.asarray(x, float),), (jnp.asarray(v, float),))[1]


def second_derivative(function: Callable[[Array], Any], x: Array, u: Array, v: Array) -> Any:
    """The second derivative of `function` at `x` in the directions `u` and `v`."""
    return derivative(lambda y: derivative(function, y, v), x, u)


def sum_over_basis(term: Callable[[Array], Array], size: int) -> Array:
    """The sum of `term(e)` over the standard basis of R^size; `term(0)` must be zero."""
    if size <= _BASIS_AT_ONCE:
        return jax.vmap(term)(jnp.eye(size)).sum(0)

    def part(first: Array) -> Array:
        return jax.vmap(term)(jax.nn.one_hot(first + jnp.arange(_BASIS_AT_ONCE), size)).sum(0)

    return lax.map(part, jnp.arange(0, size, _BASIS_AT_ONCE)).sum(0)


class _Origin(Setting[Any]):
    """The default start. A subclass may be half built, so its own is checked when paths start."""

    def __set__(self, manifold: Any, value: Any) -> None:
        if manifold._is_built and is_built_in(manifold):
            value = checked_points(manifold, "origin", value)
        vars(manifold)["origin"] = value


class Manifold(Guarded):
    """A Riemannian manifold inside a space of vectors or matrices.

    A subclass sets `origin`, a point, and defines `constraint` and `metric` as far as it has them.
    All else follows by automatic differentiation; override what you know in closed form, and test
    it with `check_manifold`. Methods take one point and are written in `jax.numpy`.
    """

    origin = _Origin()

    #: Whether `noise` commutes with the isometries of `recenter`.
    equivariant_noise = True
    #: Whether rounding errors pile up under `recenter`, and `tubular_retraction` can remove them.
    needs_polish = False
    #: The time of a step, relative to closed forms. Automatic differentiation is the slow default.
    price_factor: float = 3
    #: Whether `constraint` is a relative distance as it stands, and not in units of its own.
    _relative_constraint = False
    #: The unit of each coordinate of a flattened point, where they differ widely.
    _units: Any = 1.0

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        """The label and size that these arguments of the constructor would give.

        They come from a configuration: defaults are filled in, arrays are nested lists, and a
        factor is its own `Outline`.
        """
        return Outline()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""
        return np.shape(self.origin)

    @Derived
    def dim(self) -> int:
        """The dimension: the rank of the projection."""
        if self.overrides("projection"):
            with jax.ensure_compile_time_eval():
                origin = jnp.asarray(self.origin, float)
                return round(float(jnp.trace(self.matrix_of(self.projection, origin))))
        return math.prod(self.shape) - self._n_constraints

    @Derived
    def noise_dim(self) -> int:
        """The number of scalar Brownian motions that `noise` takes."""
        return math.prod(self.shape)

    def step_price(self) -> float:
        """Roughly the nanoseconds that one path takes for an Ito step of Brownian motion."""
        entries = math.prod(self.shape)
        products = entries * self.shape[-1] if len(self.shape) > 1 else entries
        return self.price_factor * (10 + 2.5 * entries + products)

    def overrides(self, method: str) -> bool:
        """Whether this manifold brings its own version of a method."""
        return method in vars(self) or getattr(type(self), method) is not getattr(Manifold, method)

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
        """How far `x` is from the manifold, relative to its size or the radius of curvature."""
        count, origin = self._n_constraints, namespace(self.origin).ravel(self.origin)
        if count and self._relative_constraint:
            return jnp.abs(self._residual(x)).max()
        x = jnp.asarray(x, float)
        if count and (count * x.size < _LARGE_JACOBIAN or not self.overrides("tubular_retraction")):
            return equations.relative_distance(self._flat_residual, x.ravel(), origin, self._units)
        gap = jnp.abs(self.tubular_retraction(x, x) - x).max()
        return gap / jnp.where(gap > 0, jnp.maximum(jnp.abs(x).max(), abs(origin).max()), 1)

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
        return normal + self._raise_tangent(x, koszul) / 2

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
        q, near = jnp.asarray(q, float).ravel(), jnp.asarray(near, float).ravel()
        return equations.newton(self._flat_residual, q, self._units, near).reshape(self.shape)

    def tubular_differential(self, x: Array, w: Array) -> Array:
        """The derivative of `tubular_retraction` at `x`: a projection to the tangent space."""
        if self.overrides("tubular_retraction") or not self._n_constraints:
            return derivative(lambda q: self.tubular_retraction(q, x), x, w)
        residual = self.jacobian(x) @ jnp.ravel(w)
        return w - self._normal(x, residual, lambda _, w: w.ravel() * self._units**2)

    def retraction(self, x: Array, v: Array) -> Array:
        """The second-order retraction pi(x + v - pi'(x) Gamma(v, v) / 2); pi is the tubular one."""
        bend = self.tubular_differential(x, self.christoffel(x, v, v))
        return self.tubular_retraction(x + v - bend / 2, x)

    def gradient(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The Riemannian gradient of a scalar function, P g^-1 f'."""
        x = jnp.asarray(x, float)
        slope = jax.grad(lambda y: jnp.asarray(function(y), float))(x)
        return self._raise_tangent(x, slope)

    def laplacian(self, function: Callable[[Array], Array], x: Array) -> Array:
        """The Laplace-Beltrami operator of a scalar function, 2 f' drift + trace(P g^-1 f'')."""
        returns("function", function, (), self.shape)
        x = jnp.asarray(x, float)

        def term(e: Array) -> Array:
            v = self.noise(x, e)
            return second_derivative(function, x, v, v)

        return 2 * derivative(function, x, self.ito_drift(x)) + sum_over_basis(term, self.noise_dim)

    # A subclass may use the names `log` and `distance` for something else, so the library calls
    # these two as `Manifold.log(manifold, x, y)`.

    @yielding
    def log(self, x: Any, y: Any) -> Array:
        """The velocity of the shortest geodesic that leaves `x` and reaches `y` at time 1.

        Without a closed form it is found by shooting, and is NaN if `y` is out of reach.
        """
        x, y = self._pair(x, y)
        if self._gives("closed_log"):
            return self.closed_log(x, y)
        shoot = partial(shot_log, self)
        # Called by itself, JAX would take seconds to compile the loops, and at every call.
        return jax.jit(shoot)(x, y) if is_traced((x, y)) else jnp.asarray(run_once(shoot)(x, y))

    @yielding
    def distance(self, x: Any, y: Any) -> Array:
        """The Riemannian distance: the length of `log`. Its square is smooth where x = y."""
        x, y = self._pair(x, y)
        if self._gives("closed_distance"):
            return self.closed_distance(x, y)
        v = Manifold.log(self, x, y)
        return root(self.inner_product(x, v, v))

    @property
    def has_closed_log(self) -> bool:
        """Whether `log` is a closed form, and so is cheap and reaches every point."""
        return self._gives("closed_log")

    # What only some manifolds have.

    def closed_log(self, x: Array, y: Array) -> Array:
        """`log` in closed form. Define this one, and `log` and `distance` use it."""
        raise NotImplementedError(f"{self!r} has no closed-form logarithm; use `log`")

    def closed_distance(self, x: Array, y: Array) -> Array:
        """`distance`, where there is a shorter way to it than through `log`."""
        raise NotImplementedError(f"{self!r} has no closed-form distance; use `distance`")

    def exp(self, x: Array, v: Array) -> Array:
        """The end of the geodesic from `x` with velocity `v`, where it has a closed form."""
        raise NotImplementedError(f"{self!r} has no closed-form geodesic; use rbexp.geodesic")

    def brownian_move(self, x: Array, dw: Array, time: Array) -> Array:
        """A point whose law is that of Brownian motion after `time`, up to O(time^3).

        The entries of `dw` have variance `time`.
        """
        raise NotImplementedError(f"{self!r} has no closed-form Brownian move")

    def recenter(self, x: Array) -> tuple[Any, Callable[[Array], Array]]:
        """A point at which steps are cheap, and an isometry that takes it to `x`."""
        return x, lambda y: y

    # Helpers of the derived operations.

    def _gives(self, method: str) -> bool:
        """Whether a class defines this closed form, and no subclass has changed the geometry."""
        for owner in (self, *type(self).__mro__):
            if method in vars(owner):
                return owner is not Manifold
            if not vars(owner).keys().isdisjoint(("metric", "constraint", "dim")):
                break
        return False

    def _pair(self, x: Any, y: Any) -> tuple[Array, Array]:
        """Two points as JAX arrays. Unless one is traced, they are checked as starts are."""
        shapes = [jnp.asarray(z).shape if is_traced(z) else np.shape(z) for z in (x, y)]
        if shapes != [self.shape] * 2:
            raise ValueError(
                f"a point of {self!r} has shape {self.shape}, but x has {shapes[0]} and y has "
                f"{shapes[1]}; for many points use jax.vmap"
            )
        if not is_traced((x, y)):
            x, y = checked_points(self, "x", x), checked_points(self, "y", y)
        return jnp.asarray(x, float), jnp.asarray(y, float)

    @property
    def _n_constraints(self) -> int:
        point = jax.ShapeDtypeStruct(self.shape, jnp.result_type(float))
        return jax.eval_shape(self._residual, point).size

    def _residual(self, x: Array) -> Array:
        return jnp.ravel(jnp.asarray(self.constraint(x)))

    def _flat_residual(self, x: Array) -> Array:
        return self._residual(x.reshape(self.shape))

    def _raise_tangent(self, x: Array, w: Array) -> Array:
        """P g^-1 w."""
        return self.projection(x, self.inverse_metric(x, w))

    @property
    def _parts(self) -> tuple["Manifold", ...]:
        """This manifold, and for a product all those that it is made of."""
        return (self,)

    @property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of a point of each of the `_parts`."""
        return tuple(part.shape for part in self._parts)

    def _by_units(self, points: np.ndarray) -> list[np.ndarray]:
        """An array of points or vectors, cut into those of the factors of any products in it."""
        return [points]

    def _settled(self, points: np.ndarray, label: Label, is_single: bool) -> tuple[Any, bool]:
        """See `points.settled`. A product has each factor see to its own part."""
        return settled(self, points, label, is_single)

    def _nearest(self, x: Array) -> Array:
        """The point of the manifold nearest to `x`, up to the square of their distance."""
        is_closed_form = self.overrides("projection") and self.overrides("tubular_retraction")
        if is_closed_form or not self._n_constraints:
            return self.tubular_retraction(x, x)
        return equations.newton(self._flat_residual, x.ravel(), self._units).reshape(self.shape)

    def _nearest_points(self, points: np.ndarray) -> np.ndarray:
        """`_nearest` for an array of points; NaN where there is none."""
        return np.array(run_each(self._nearest)(points))

    def _conditioning(self, points: np.ndarray) -> np.ndarray | None:
        """For matrices that must be regular, how far each is from singular: 0 to 1, no units."""
        return None

    def _noise_acceleration(self: Any, x: Array) -> Array:
        """On a group, the sum of `group_acceleration` over the columns of the noise."""
        return sum_over_basis(
            lambda e: self.group_acceleration(x, self.noise(x, e)), self.noise_dim
        )

    def _length(self, x: Array, v: Array) -> Array:
        """The length of `v`. A product gives each coordinate that of its own factor's part."""
        return jnp.sqrt(jnp.abs(self.inner_product(x, v, v)))

    def _natural_factor(self, x: Array, v: Array, reach: Any = 0.0) -> Array:
        """The factor that makes the tangent `v` as long as the radius of curvature along it.

        It makes `v` no longer than `x`, or than `reach` if that is more. With no length at all to
        go by, `v` gets the length 1.
        """
        length, bend, size = (self._length(x, w) for w in (v, self.christoffel(x, v, v), x))
        size = jnp.fmax(size, reach)
        factor = jnp.fmin(length / bend, jnp.where(size > 0, size / length, jnp.inf))
        return jnp.where(factor < jnp.inf, factor, 1 / length)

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
    _relative_constraint = True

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
