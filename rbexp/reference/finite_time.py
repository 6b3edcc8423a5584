"""The expected final or running cost of a process at a finite time."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from rbexp.reference import OutOfReach
from rbexp.reference.integrand import Integrand
from rbexp.reference.laws import FINAL, RUNNING, Law, Resolution
from rbexp.reference.quadrature import time_rule
from rbexp.reference.spaces import Space
from rbexp.reference.terms import Term

DIRECTIONS = 8
MAX_ENTRIES = 2e8
"""The most numbers, over all the points of a rule, that one reference may cost."""
CONVERGED = 1e-2
"""The largest error of a quadrature, as a share of the mean absolute cost."""


@dataclass(frozen=True)
class Value:
    """An expectation, an estimate of its own error, and how it was found."""

    value: float
    error: float
    kind: str

    def __add__(self, other: "Value") -> "Value":
        kinds = " + ".join(dict.fromkeys([self.kind, other.kind]))
        return Value(self.value + other.value, float(np.hypot(self.error, other.error)), kinds)


class Expectation:
    """`E f(X_T)`, or with `running` the integral of `E g(X_t, t)` up to `T`."""

    def __init__(self, space: Space, function: Integrand, running: bool) -> None:
        self.space, self.function, self.running = space, function, running
        self.at = cache(self._find)

    def _find(self, diffusion: float, t_final: float) -> Value | None:
        for method in (self._from_moments, self._from_law):
            try:
                with np.errstate(all="ignore"):
                    found = method(diffusion, t_final)
            except OutOfReach:
                continue
            if found and np.isfinite([found.value, found.error]).all():
                return found
        return None

    def _times(self, t_final: float, order: int) -> tuple[np.ndarray, np.ndarray]:
        return time_rule(t_final, order) if self.running else (np.array([t_final]), np.ones(1))

    @cached_property
    def _term(self) -> Term:
        return self.function.term(positive=self.space.positive)

    def _from_moments(self, diffusion: float, t_final: float) -> Value | None:
        (fine, weights), (coarse, rough) = self._times(t_final, 24), self._times(t_final, 13)
        times, x0 = np.append(fine, coarse), self.space.x0
        term = self.function.term(times, self.space.positive) if self.running else self._term
        if term.polynomial is None or self.space.moments is None:
            return None
        means = self.space.moments.expect(term.polynomial, x0, times, diffusion)
        value = weights @ means[: len(fine)]
        error = abs(value - rough @ means[len(fine) :])
        # Means that cancel to 0 are only as exact as their terms.
        terms = sum(np.max(abs(c)) * abs(x0).max() ** len(m) for m, c in term.polynomial.items())
        _require_converged(error, weights @ (np.abs(means[: len(fine)]) + 1e-12 * terms))
        return Value(float(value), float(error), "moments")

    @cached_property
    def _law(self) -> Law | None:
        return self.space.law(self._term.reads)

    def _from_law(self, diffusion: float, t_final: float) -> Value | None:
        if (law := self._law) is None or diffusion * t_final < law.shortest:
            return None
        rng = np.random.default_rng(0)
        fine, coarse = (
            self._integrate(law, diffusion, t_final, resolution, rng)
            for resolution in (RUNNING if self.running else FINAL)
        )
        value, noise = fine.sum(1).mean(), _sampling_error(fine)
        chance = 3 * np.hypot(noise, _sampling_error(coarse))
        difference = np.maximum(abs(value - coarse.sum(1).mean()) - chance, 0)
        _require_converged(difference, np.abs(fine).sum(1).mean())
        return Value(float(value), float(np.hypot(noise, difference)), law.name)

    def _integrate(
        self,
        law: Law,
        diffusion: float,
        t_final: float,
        resolution: Resolution,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The contribution of each node, in one row for each independent set of directions."""
        x0, repeats = self.space.x0, DIRECTIONS if law.random else 1
        times, time_weights = self._times(t_final, resolution.time_order)
        if repeats * len(times) * 8 * resolution.panels * x0.size > MAX_ENTRIES:
            raise OutOfReach("the manifold is too large for quadrature")

        def contributions(t: float, time_weight: float) -> np.ndarray:
            entries, weights = law.rule(diffusion * t, resolution, rng)
            values = self.function.varying(x0, law.slots, entries, t)
            return np.where(weights == 0, 0, time_weight * weights * values)

        return np.array(
            [np.concatenate(list(map(contributions, times, time_weights))) for _ in range(repeats)]
        )


def _sampling_error(contributions: np.ndarray) -> float:
    """The standard error that random directions cause, unless a few of them decide it."""
    repeats = len(contributions)
    if repeats == 1:
        return 0.0
    squares = (contributions - contributions.mean(0)) ** 2
    error = np.sqrt(squares.sum() / (repeats * (repeats - 1)))
    size = np.abs(contributions).sum()
    if size == 0 or (error > 1e-10 * size and squares.max() > 0.05 * squares.sum()):
        raise OutOfReach("the cost has too heavy tails to average over directions")
    return float(error)


def _require_converged(error: float, size: float) -> None:
    if not error <= CONVERGED * size:
        raise OutOfReach("the quadrature does not converge")
