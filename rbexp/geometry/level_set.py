"""A manifold given by the user's constraint and metric."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.precision import precision
from rbexp.geometry import arguments, functions
from rbexp.geometry.attributes import Setting, is_built_in
from rbexp.geometry.compilation import run_once
from rbexp.geometry.fields import Equations, Numbers, Operator, Outline
from rbexp.geometry.manifold import Manifold, second_derivative
from rbexp.geometry.points import checked_points, has_traced_parameters

# A gradient further than this from 1 is scaled, so that its square stays within float32.
_PLAIN_SLOPE = 1e6
# A metric whose diagonal spans more than the second ratio is taken to mix units. From the first
# on, it is if those units make the manifold rounder. Newton's method copes with less.
_DOUBTFUL_SPREAD, _MIXED_SPREAD = 1e2, 1e8


class LevelSet(Manifold):
    """The points near `origin` where `constraint(x)` is zero.

    The constraint is a scalar or an array of independent equations. `metric(x, v)` is the operator
    g(x) v, symmetric and positive definite on the ambient space; by default the embedded metric.
    """

    constraint_function: Setting[Any] = Setting()
    metric_function: Setting[Any] = Setting()
    _kept_as = {"constraint": "constraint_function", "metric": "metric_function"}
    _equation_factors: Any = 1.0

    def __init__(
        self,
        constraint: Equations,
        origin: Numbers,
        metric: Operator | None = None,
    ) -> None:
        self.origin = arguments.real_array("origin", origin)
        self.constraint_function, self.metric_function = constraint, metric
        if self.origin.ndim not in (1, 2):
            raise ValueError(f"origin must be a vector or a matrix, not of shape {self.shape}")
        self._check()
        self._is_built = True

    def _follow(self, name: str) -> None:
        # A subclass may be half built, and is checked when paths start.
        if is_built_in(self):
            self._check()

    def _check(self) -> None:
        count = math.prod(
            functions.result_shape("constraint", self.constraint_function, self.shape)
        )
        if count >= self.origin.size:
            raise ValueError(
                f"constraint has {count} equations for {self.origin.size} coordinates, which "
                "leaves no dimension; give each independent equation once"
            )
        if self.metric_function is not None:
            functions.returns("metric", self.metric_function, *[self.shape] * 3)
        self._count, self._units, self._equation_factors = count, 1.0, 1.0
        if count and not has_traced_parameters(self):
            with precision(), jax.core.eval_context(), np.errstate(all="ignore"):
                self._find_units()
        vars(self)["origin"] = checked_points(self, "origin", self.origin)

    def _find_units(self) -> None:
        """Take the equations' units from their gradients, and the coordinates' from the metric."""

        def look(x: Array) -> tuple[Array, Array]:
            has_metric = self.overrides("metric")
            diagonal = self.matrix_of(self.metric, x).diagonal() if has_metric else jnp.ones(1)
            return self.jacobian(x), diagonal

        jacobian, diagonal = jax.device_get(run_once(look)(self.origin))
        if np.isfinite(diagonal).all() and diagonal.min() > 0:
            units, spread = np.sqrt(diagonal.min() / diagonal), diagonal.max() / diagonal.min()
            if spread > _MIXED_SPREAD or (spread > _DOUBTFUL_SPREAD and self._is_rounder_in(units)):
                self._units = units
        sizes = np.log2(np.abs(jacobian * self._units).max(1))
        is_extreme = np.isfinite(sizes) & (np.abs(sizes) > np.log2(_PLAIN_SLOPE))
        if is_extreme.any():
            self._equation_factors = np.exp2(-np.rint(np.where(is_extreme, sizes, 0)))

    def _is_rounder_in(self, units: np.ndarray) -> bool:
        """Whether `units` bring the second derivatives along the axes far closer to each other."""

        def along_axes(x: Array) -> Array:
            return jax.vmap(lambda e: second_derivative(self._flat_residual, x, e, e))(
                jnp.eye(x.size)
            )

        def spread(bends: np.ndarray) -> float:
            return np.fmax.reduce(bends.max(0) / np.where(bends > 0, bends, np.inf).min(0))

        bends = np.abs(np.asarray(run_once(along_axes)(self.origin.ravel())))
        return spread(bends) > _DOUBTFUL_SPREAD * spread(bends * units[:, None] ** 2)

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(entries=np.size(given["origin"]))

    def overrides(self, method: str) -> bool:
        if method == "metric" and type(self).metric is LevelSet.metric:
            return self.metric_function is not None or method in vars(self)
        return super().overrides(method)

    def constraint(self, x: Array) -> Array:
        return jnp.asarray(self.constraint_function(jnp.asarray(x)))

    @property
    def _n_constraints(self) -> int:
        # Tracing the constraint to count its equations would be a fair part of the first call.
        return self._count if is_built_in(self) else super()._n_constraints

    def _residual(self, x: Array) -> Array:
        return super()._residual(x) * self._equation_factors

    def metric(self, x: Array, v: Array) -> Array:
        if self.metric_function is None:
            return v
        return jnp.asarray(self.metric_function(jnp.asarray(x), jnp.asarray(v)))
