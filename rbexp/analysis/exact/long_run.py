"""Long-run limits of final costs on compact manifolds, and how far from them a time `T` is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from rbexp.analysis.exact.functions import Function
from rbexp.analysis.exact.spaces import CompactSpace
from rbexp.reference import OutOfReach, stationary_mean
from rbexp.reference.sampling import importance_weights

UNIFORM_SAMPLES = 40_000
WEIGHTED_SAMPLES = 400_000
MAX_ENTRIES = 5e7
MAX_RITZ_ENTRIES = 100
RITZ_SAFETY = 2 / 3
"""The Rayleigh-Ritz value lies above the spectral gap, so only this share of it is counted on."""


@dataclass(frozen=True)
class Limit:
    """The mean under the stationary law, its standard error, and a bound on `|E f(X_T) - mean|`."""

    value: float
    error: float
    gap: float


class LongRun:
    """The stationary law of Brownian motion, or of Langevin's equation for a `log_density`."""

    def __init__(
        self,
        space: CompactSpace,
        diffusion: float,
        finals: dict[str, Function],
        log_density: Function | None = None,
    ) -> None:
        self.space, self.diffusion, self.log_density = space, diffusion, log_density
        size = WEIGHTED_SAMPLES if log_density else UNIFORM_SAMPLES
        size = min(size, int(MAX_ENTRIES / space.x0.size))
        if size < UNIFORM_SAMPLES:
            raise OutOfReach("the manifold is too large to sample directly")
        points = space.sample(size, np.random.default_rng(0))
        flat = points.reshape(size, -1)
        functions = Function.stack([*finals.values(), *filter(None, [log_density])])
        values = functions(points)
        logs = values[-1] if log_density else np.zeros(size)
        weights = importance_weights(logs)
        at_start = functions(space.x0[None])[:, 0]

        self._means, self._spreads, self._slopes = {}, {}, {}
        for name, row, first in zip(finals, values, at_start, strict=False):
            if not np.isfinite(row).all():
                continue
            mean, error = stationary_mean(row, logs)
            shares = weights * (row - mean)
            # If none of the samples or only a few show the cost vary, its error is unknown.
            if np.ptp(row) > 0 and (shares**2).max() < 0.1 * error**2:
                self._means[name], self._slopes[name] = (mean, error), shares @ flat
                # The start counts as a sample, in case the cost has a narrow spike there.
                spike = abs(first - mean) / np.sqrt(size)
                self._spreads[name] = np.fmax(np.sqrt(shares @ (row - mean)), spike)
        self._mean_points: dict[float, np.ndarray] = {}
        if log_density:
            self._swing = max(logs.max(), at_start[-1]) - logs.min()
            self._climb = max(0.0, logs.max() - at_start[-1])
            small = flat.shape[1] <= MAX_RITZ_ENTRIES
            self._moments = (weights @ flat, (flat.T * weights) @ flat) if small else None

    def limit(self, cost: str, t_final: float) -> Limit | None:
        if cost not in self._means:
            return None
        tau, space = self.diffusion * t_final, self.space
        if self.log_density:
            decay = np.exp(min(self._climb / 2 - self._langevin_gap * tau, 700))
            gap = self._spreads[cost] * np.sqrt(space.x0.size) * decay
        else:
            gap = self._spreads[cost] * np.sqrt(min(space.chi_square(tau), 1e300))
            if space.linear_modes:
                gap += self._linear_part(cost, t_final)
        return Limit(*self._means[cost], float(gap))

    def _linear_part(self, cost: str, t_final: float) -> float:
        """The slowest modes' share of the gap, measured: it is 0 for a cost that is even in x."""
        x0 = self.space.x0
        if t_final not in self._mean_points:
            entries: dict[tuple[int, ...], np.ndarray] = {
                (i,): unit for i, unit in enumerate(np.eye(x0.size))
            }
            self._mean_points[t_final] = self.space.moments.expect(
                entries, x0, t_final, self.diffusion
            )
        mean = self._mean_points[t_final]
        noise = self._spreads[cost] * np.linalg.norm(mean) * np.sqrt(len(x0) / UNIFORM_SAMPLES)
        return abs(len(x0) * mean @ self._slopes[cost]) + 3 * noise

    @cached_property
    def _langevin_gap(self) -> float:
        """Holley and Stroock's bound, or for a linear log-density the Rayleigh-Ritz estimate.

        The bound allows for barriers between peaks. A linear log-density has one peak, and its
        slowest mode is close to a linear function, for which the Ritz value needs two moments.
        """
        bound = self.space.gap * np.exp(-self._swing)
        linear = self.log_density is not None and self.log_density.term().degree <= 1
        if not (linear and self.space.one_peak and self._moments):
            return bound
        first, second = self._moments
        energy = np.zeros_like(second)
        for i, j in np.ndindex(energy.shape):
            terms = self.space.moments.covariance(i, j)
            energy[i, j] = sum(weight * (second[key] if key else 1) for key, weight in terms)
        variances, modes = linalg.eigh(second - np.outer(first, first))
        varying = variances > 1e-10 * variances[-1]
        whitening = modes[:, varying] / np.sqrt(variances[varying])
        return max(bound, RITZ_SAFETY * linalg.eigvalsh(whitening.T @ energy @ whitening)[0])
