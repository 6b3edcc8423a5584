"""Long-run limits of final costs on compact manifolds, and how far from them a time `T` is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy import linalg

from rbexp.reference import OutOfReach, stationary_mean
from rbexp.reference.integrand import Integrand
from rbexp.reference.moments import Monomial
from rbexp.reference.sampling import importance_weights
from rbexp.reference.spaces import CompactSpace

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
        self, space: CompactSpace, finals: Sequence[Integrand], log_density: Integrand | None
    ) -> None:
        self.space, self.log_density = space, log_density
        size = WEIGHTED_SAMPLES if log_density else UNIFORM_SAMPLES
        size = min(size, int(MAX_ENTRIES / space.x0.size))
        if size < UNIFORM_SAMPLES:
            raise OutOfReach("the manifold is too large to sample directly")
        points = _samples(space, size)
        flat = points.reshape(size, -1)
        logs = log_density(points)[0] if log_density else np.zeros(size)
        weights = importance_weights(logs)

        self._means, self._spreads, self._slopes = {}, {}, {}
        for cost in finals:
            row, first = cost(points)[0], cost(space.x0[None]).item()
            if not np.isfinite(row).all():
                continue
            mean, error = stationary_mean(row, logs)
            shares = weights * (row - mean)
            # If none of the samples or only a few show the cost vary, its error is unknown.
            if np.ptp(row) > 0 and (shares**2).max() < 0.1 * error**2:
                self._means[cost], self._slopes[cost] = (mean, error), shares @ flat
                # The start counts as a sample, in case the cost has a narrow spike there.
                spike = abs(first - mean) / np.sqrt(size)
                self._spreads[cost] = np.fmax(np.sqrt(shares @ (row - mean)), spike)
        self._chi_square, self._mean_point = cache(space.chi_square), cache(self._find_mean_point)
        if log_density:
            at_start = log_density(space.x0[None]).item()
            self._swing = max(logs.max(), at_start) - logs.min()
            self._climb = max(0.0, logs.max() - at_start)
            small = flat.shape[1] <= MAX_RITZ_ENTRIES
            self._moments = (weights @ flat, (flat.T * weights) @ flat) if small else None

    def limit(self, cost: Integrand, tau: float) -> Limit | None:
        """At `tau = diffusion * t`."""
        if cost not in self._means:
            return None
        space = self.space
        if self.log_density:
            decay = np.exp(min(self._climb / 2 - self._langevin_gap * tau, 700))
            gap = self._spreads[cost] * np.sqrt(space.x0.size) * decay
        else:
            gap = self._spreads[cost] * np.sqrt(min(self._chi_square(tau), 1e300))
            if space.linear_modes:
                gap += self._linear_part(cost, tau)
        return Limit(*self._means[cost], float(gap))

    def _linear_part(self, cost: Integrand, tau: float) -> float:
        """The slowest modes' share of the gap, measured: it is 0 for a cost that is even in x."""
        x0, mean = self.space.x0, self._mean_point(tau)
        noise = self._spreads[cost] * np.linalg.norm(mean) * np.sqrt(len(x0) / UNIFORM_SAMPLES)
        return abs(len(x0) * mean @ self._slopes[cost]) + 3 * noise

    def _find_mean_point(self, tau: float) -> np.ndarray:
        x0 = self.space.x0
        entries: dict[Monomial, np.ndarray] = {(i,): unit for i, unit in enumerate(np.eye(x0.size))}
        return self.space.moments.expect(entries, x0, tau, diffusion=1)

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


@lru_cache(maxsize=1)
def _samples(space: CompactSpace, size: int) -> np.ndarray:
    """Kept for the next density of a sweep."""
    return space.sample(size, np.random.default_rng(0))
