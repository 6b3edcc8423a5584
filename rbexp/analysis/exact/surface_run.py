"""Long-run limits on a closed surface in R^3, by quadrature of its Riemannian volume."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact.functions import Function
from rbexp.analysis.exact.long_run import Limit
from rbexp.reference import OutOfReach
from rbexp.reference.surfaces import Surface, slow_modes, surface_rules

DEGREES = 5, 8
SETTLED = 0.03
"""The spectral gap is known when polynomials of both degrees give it to within this share."""
SAFETY = 0.85
"""The Rayleigh-Ritz values lie above the true rates, so only this share of them is counted on."""


class SurfaceLongRun:
    """The stationary law on the level set of `constraint` through `x0`."""

    def __init__(
        self,
        constraint: Callable[[Any], Any],
        metric: Callable[[Any, Any], Any] | None,
        x0: np.ndarray,
        finals: Sequence[Function],
        log_density: Function | None,
    ) -> None:
        level, operator = Function.of_point(constraint, (3,)), metric or (lambda x, v: v)
        matrix = Function.of_point(lambda x: jnp.stack([operator(x, v) for v in jnp.eye(3)]), (3,))
        density = log_density or Function.of_point(lambda x: 0.0, (3,))

        def weigh(surface: Surface) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The stationary weights, the inverse metric on the tangent planes, and the costs."""
            values = np.concatenate([each(surface.points) for each in (matrix, density, *finals)])
            gram, logs = values[:9].T.reshape(-1, 3, 3), values[9]
            if not (np.isfinite(values[:10]).all() and np.linalg.eigvalsh(gram).min() > 0):
                raise OutOfReach("the metric or the density is not defined on the whole surface")
            inverse = np.linalg.inv(gram)
            dual = (inverse @ surface.normals[..., None])[..., 0]
            length = (dual * surface.normals).sum(1)
            weights = surface.areas * np.sqrt(np.linalg.det(gram) * length)
            weights *= np.exp(logs - logs.max())
            cometric = inverse - dual[:, :, None] * dual[:, None] / length[:, None, None]
            return weights / weights.sum(), cometric, values[10:]

        with np.errstate(all="ignore"):
            fine, coarse = surface_rules(lambda points: level(points)[0], x0)
            (weights, _, costs), (rough, cometric, rough_costs) = weigh(fine), weigh(coarse)
            means = costs @ weights
            errors = np.abs(means - rough_costs @ rough)
            spreads = np.sqrt((costs - means[:, None]) ** 2 @ weights)
        self._limits = {
            cost: (float(mean), float(error), float(spread))
            for cost, mean, error, spread in zip(finals, means, errors, spreads, strict=True)
            if error < 0.02 * spread and spread > 1e-9 * abs(mean)
        }
        low, high = (slow_modes(coarse.points, rough, cometric, x0, degree) for degree in DEGREES)
        self._settled = low[0][0] <= (1 + SETTLED) * high[0][0]
        self._rates, self._at_start = SAFETY * high[0], high[1]

    def limit(self, cost: Function, tau: float) -> Limit | None:
        """At `tau = diffusion * t`."""
        if cost not in self._limits:
            return None
        mean, error, spread = self._limits[cost]
        distance = np.linalg.norm(self._at_start * np.exp(-self._rates * tau))
        return Limit(mean, error, float(spread * distance) if self._settled else np.inf)
