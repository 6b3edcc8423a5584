"""A manifold given by the user's constraint and metric."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.manifold import Manifold


class LevelSet(Manifold):
    """The points near `origin` where `constraint(x)` is zero.

    The constraint is a scalar or an array of independent equations. `metric(x, v)` is the operator
    g(x) v, symmetric and positive definite on the ambient space; the default is the embedded metric.
    """

    def __init__(
        self,
        constraint: Callable[[Array], Array],
        origin: Any,
        metric: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self.origin = arguments.real_array("origin", origin)
        self.constraint_function, self.metric_function = constraint, metric
        if self.origin.ndim not in (1, 2):
            raise ValueError(f"origin must be a vector or a matrix, not of shape {self.shape}")
        count = math.prod(arguments.result_shape("constraint", constraint, self.shape))
        if count >= self.origin.size:
            raise ValueError(
                f"constraint has {count} equations for {self.origin.size} coordinates, which leaves "
                "no dimension; give each independent equation once"
            )
        if metric is not None:
            arguments.returns("metric", metric, self.shape, self.shape, self.shape)
        if not arguments.is_traced(self.constraint(jnp.asarray(self.origin))):
            with jax.enable_x64(True):
                self.check_regular("origin", self.origin)
                error = float(self.constraint_error(self.origin))
            if not error <= 1e-6:
                raise ValueError(f"origin is off the manifold: the constraint there is {error:.3g}")

    def check_regular(self, name: str, x: np.ndarray) -> None:
        """Raise unless the constraint has full rank at `x`, and the metric is one."""
        jacobian = np.asarray(self._jacobian(jnp.asarray(x)))
        if not np.isfinite(jacobian).all():
            raise ValueError(f"constraint has no finite derivative at {name}")
        rank = np.linalg.matrix_rank(jacobian, rtol=1e-7) if len(jacobian) else 0
        if rank < len(jacobian):
            raise ValueError(
                f"constraint has rank {rank} at {name}, but {len(jacobian)} equations; give each "
                "independent equation once (of a symmetric matrix, the upper triangle) and start "
                "at a regular point"
            )
        if self.metric_function is not None:
            matrix = self._matrix(self.metric, jnp.asarray(x))
            label = f"metric at {name}"
            arguments.positive_definite(label, arguments.real_array(label, matrix))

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
