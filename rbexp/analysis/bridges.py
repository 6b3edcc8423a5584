"""A bridge's weighted paths as plain samples, and the exact value of its density."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import rbexp
from rbexp.analysis.exact.references import References
from rbexp.config.settings import DENSITY
from rbexp.engine.precision import precision
from rbexp.geometry.compilation import run_once
from rbexp.geometry.heat import has_heat_kernel
from rbexp.geometry.points import checked_points
from rbexp.reference import spaces, transitions
from rbexp.reference.finite_time import Value
from rbexp.sde.bridges.weights import relative_weights


def pseudo_values(values: dict[str, np.ndarray], log_weight: np.ndarray) -> dict[str, np.ndarray]:
    """Values by path whose plain mean and standard error are the weighted ones, and the density's.

    Each is the estimate plus the path's first-order effect on it. So whatever holds for samples of
    independent values holds for these: their skewness, their tails, and differences path by path.
    """
    weights, log_density = relative_weights(log_weight)
    found = {DENSITY: log_density + (weights - 1)}
    for name, value in values.items():
        kept, found[name] = np.isfinite(value), value.astype(float)
        # A final cost is one number, which must not gain a spread from rounding.
        if kept.any() and np.ptp(value[kept]):
            weights = relative_weights(log_weight[kept])[0]
            mean = (weights * value[kept]).mean()
            found[name][kept] = mean + weights * (value[kept] - mean)
    return found


class BridgeReferences(References):
    """Of paths that end at `x_end`. Their density may be known, and nothing else is."""

    def __init__(self, *arguments: Any, x_end: np.ndarray, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.x_end = checked_points(self.process.manifold, "x_end", x_end)

    def along(
        self, cost: str, times: Sequence[float], stderrs: Sequence[float]
    ) -> list[Value | None]:
        if cost != DENSITY or not self.covered or self.log_density:
            return [None] * len(times)
        key = "bridge", self._start, self.x_end.tobytes(), self.diffusion
        found = (self._once(partial(self._log_kernel, t), *key, t) for t in times)
        return [None if value is None else Value(value, 0.0, "heat kernel") for value in found]

    def sensitivity(self, cost: str, t_final: float, share: float) -> float:
        """A final cost is read at `x_end` as it was given, so no rounding has moved it."""
        return super().sensitivity(cost, t_final, share) if self._parts(cost).running else 0.0

    def _log_kernel(self, t: float) -> float | None:
        manifold, space, tau = self.process.manifold, self.space, self.diffusion * t
        if isinstance(space, spaces.Sphere):  # which may be given as a level set
            manifold = rbexp.Sphere(space.dim, space.radius)
        if has_heat_kernel(manifold):
            kernel = run_once(lambda x, y, tau: rbexp.log_heat_kernel(manifold, x, y, tau, 1.0))
            with precision():
                return float(kernel(self.x0, self.x_end, tau))
        if isinstance(space, spaces.Rotations) and self.shape == (3, 3):
            return transitions.rotation_log_kernel(self.x0, self.x_end, tau, space.frame)
        if isinstance(space, spaces.SPD) and self.shape == (2, 2):
            return transitions.spd2_log_kernel(self.x0, self.x_end, tau)
        return None
