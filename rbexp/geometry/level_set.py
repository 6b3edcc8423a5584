"""A manifold given by the user's constraint and metric."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments, functions
from rbexp.geometry.fields import Equations, Numbers, Operator, Outline
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.points import checked_points


class LevelSet(Manifold):
    """The points near `origin` where `constraint(x)` is zero.

    The constraint is a scalar or an array of independent equations. `metric(x, v)` is the operator
    g(x) v, symmetric and positive definite on the ambient space; by default the embedded metric.
    """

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
        count = math.prod(functions.result_shape("constraint", constraint, self.shape))
        if count >= self.origin.size:
            raise ValueError(
                f"constraint has {count} equations for {self.origin.size} coordinates, which "
                "leaves no dimension; give each independent equation once"
            )
        if metric is not None:
            functions.returns("metric", metric, self.shape, self.shape, self.shape)
        self.origin = checked_points(self, "origin", self.origin)

    @classmethod
    def outline(cls, given: dict[str, Any]) -> Outline:
        return Outline(entries=np.size(given["origin"]))

    def overrides(self, method: str) -> bool:
        if method == "metric" and type(self).metric is LevelSet.metric:
            return self.metric_function is not None
        return super().overrides(method)

    def constraint(self, x: Array) -> Array:
        return jnp.asarray(self.constraint_function(jnp.asarray(x)))

    def metric(self, x: Array, v: Array) -> Array:
        if self.metric_function is None:
            return v
        return jnp.asarray(self.metric_function(jnp.asarray(x), jnp.asarray(v)))
