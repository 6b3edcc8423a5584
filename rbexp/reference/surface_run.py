"""Long-run limits on a closed surface in R^3, by quadrature of its Riemannian volume."""

from collections.abc import Sequence

import numpy as np

from rbexp.reference import OutOfReach
from rbexp.reference.integrand import Integrand
from rbexp.reference.long_run import Limit
from rbexp.reference.surfaces import Surface, slow_modes, surface_rules

DEGREES = 5, 8
SETTLED = 0.03
"""The spectral gap is known when polynomials of both degrees give it to within this share."""
SAFETY = 0.85
"""The Rayleigh-Ritz values lie above the true rates, so only this share of them is counted on."""


class SurfaceLongRun:
    """The stationary law on the level set of `constraint` through `x0`.

    `metric` gives the nine entries of the metric's matrix.
    """

    def __init__(
        self,
        constraint: Integrand,
        metric: Integrand,
        x0: np.ndarray,
        finals: Sequence[Integrand],
        log_density: Integrand | None,
    ) -> None:

        def weigh(surface: Surface) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The stationary weights, the inverse metric on the tangent planes, and the costs."""
            gram = metric(surface.points).T.reshape(-1, 3, 3)
            logs = log_density(surface.points)[0] if log_density else np.zeros(len(gram))
            defined = np.isfinite(gram).all() and np.isfinite(logs).all()
            if not (defined and np.linalg.eigvalsh(gram).min() > 0):
                raise OutOfReach("the metric or the density is not defined on the whole surface")
            inverse = np.linalg.inv(gram)
            dual = (inverse @ surface.normals[..., None])[..., 0]
            length = (dual * surface.normals).sum(1)
            weights = surface.areas * np.sqrt(np.linalg.det(gram) * length)
            weights *= np.exp(logs - logs.max())
            cometric = inverse - dual[:, :, None] * dual[:, None] / length[:, None, None]
            costs = np.concatenate([cost(surface.points) for cost in finals])
            return weights / weights.sum(), cometric, costs

        with np.errstate(all="ignore"):
            rules = surface_rules(lambda points: constraint(points)[0], x0)
            (weights, _, costs), *coarser = map(weigh, rules)
            means = costs @ weights
            errors = np.abs([means - values @ shares for shares, _, values in coarser]).T
            spreads = np.sqrt((costs - means[:, None]) ** 2 @ weights)
        self._limits = {
            cost: (float(mean), float(error.max()), float(spread))
            for cost, mean, error, spread in zip(finals, means, errors, spreads, strict=True)
            if error[0] < 0.02 * spread and spread > 1e-9 * abs(mean)
        }
        points, (rough, cometric, _) = rules[1].points, coarser[0]
        low, high = (slow_modes(points, rough, cometric, x0, degree) for degree in DEGREES)
        self._settled = low[0][0] <= (1 + SETTLED) * high[0][0]
        self._rates, self._at_start = SAFETY * high[0], high[1]

    def limit(self, cost: Integrand, tau: float) -> Limit | None:
        """At `tau = diffusion * t`."""
        if cost not in self._limits:
            return None
        mean, error, spread = self._limits[cost]
        distance = np.linalg.norm(self._at_start * np.exp(-self._rates * tau))
        return Limit(mean, error, float(spread * distance) if self._settled else np.inf)
