"""The expected final or running cost of a process at finite times."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rbexp.reference import OutOfReach
from rbexp.reference.integrand import Integrand
from rbexp.reference.laws import FINAL, RUNNING, Law, Resolution
from rbexp.reference.quadrature import jump_errors, time_rules
from rbexp.reference.spaces import Space
from rbexp.reference.terms import Term

DIRECTIONS = 8
MAX_ENTRIES = 2e8
"""The most numbers, over all the points of a rule, that one reference may cost."""
MAX_TIMES = 200
"""Each time of a final cost takes a quadrature of its own, so of more only so many get one."""
CONVERGED = 1e-2
"""The largest error of a quadrature, as a share of the mean absolute cost."""

Found = tuple[np.ndarray, np.ndarray, np.ndarray, str]
"""By time: values, their errors, and whether they have converged. Then their kind."""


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
        self.along = cache(self._find)

    def _find(self, diffusion: float, times: tuple[float, ...]) -> list[Value | None]:
        """At increasing, positive times. Integrals share their nodes, and cost as much as one."""
        found = self._attempt(self._from_moments, diffusion, times)
        if all(found) or self._law is None:
            return found
        if self.running:
            others = self._attempt(self._from_law, diffusion, times)
        else:
            others = [None] * len(times)
            for k in range(len(times) - 1, -1, -math.ceil(len(times) / MAX_TIMES)):
                (others[k],) = self._attempt(self._from_law, diffusion, times[k : k + 1])
        return [first or second for first, second in zip(found, others, strict=True)]

    def _attempt(
        self, method: Callable[..., Found | None], diffusion: float, times: tuple[float, ...]
    ) -> list[Value | None]:
        found = None
        with contextlib.suppress(OutOfReach), np.errstate(all="ignore"):
            found = method(diffusion, np.array(times))
        if found is None:
            return [None] * len(times)
        values, errors, sound, kind = found
        sound = sound & np.isfinite(values) & np.isfinite(errors)
        rows = zip(values.tolist(), errors.tolist(), sound, strict=True)
        return [Value(value, error, kind) if is_sound else None for value, error, is_sound in rows]

    def _rule(self, times: np.ndarray, order: int) -> tuple[np.ndarray, Any]:
        """The times at which the mean is needed, and the matrix that gives the cost from those."""
        return time_rules(times, order) if self.running else (times, sparse.eye_array(len(times)))

    @cached_property
    def _term(self) -> Term:
        return self.function.term(positive=self.space.positive)

    def _from_moments(self, diffusion: float, times: np.ndarray) -> Found | None:
        (fine, weights), (coarse, rough) = self._rule(times, 24), self._rule(times, 13)
        nodes, x0 = np.append(fine, coarse) if self.running else fine, self.space.x0
        term = self.function.term(nodes, self.space.positive) if self.running else self._term
        if term.polynomial is None or self.space.moments is None:
            return None
        means = self.space.moments.expect(term.polynomial, x0, nodes, diffusion)
        values = weights @ means[: len(fine)]
        errors = abs(values - rough @ means[-len(coarse) :])
        # Means that cancel to 0 are only as exact as their terms.
        terms = sum(np.max(abs(c)) * abs(x0).max() ** len(m) for m, c in term.polynomial.items())
        sizes = abs(weights) @ (np.abs(means[: len(fine)]) + 1e-12 * terms)
        jumps = self._jumps_in_time(means[: len(fine)], weights)
        return values, np.maximum(errors, jumps), errors <= CONVERGED * sizes, "moments"

    def _jumps_in_time(self, means: np.ndarray, weights: Any) -> np.ndarray | float:
        return np.linalg.norm(jump_errors(means, weights), axis=1) if self.running else 0.0

    @cached_property
    def _law(self) -> Law | None:
        with contextlib.suppress(OutOfReach), np.errstate(all="ignore"):
            return self.space.law(self._term.reads)
        return None

    def _from_law(self, diffusion: float, times: np.ndarray) -> Found | None:
        if (law := self._law) is None or diffusion * times[-1] < law.shortest:
            return None
        rng = np.random.default_rng(0)
        (values, noise, sizes, jumps), (rough, rough_noise, *_) = (
            self._integrate(law, diffusion, times, resolution, rng)
            for resolution in (RUNNING if self.running else FINAL)
        )
        differences = np.maximum(abs(values - rough) - 3 * np.hypot(noise, rough_noise), 0)
        sound = (differences <= CONVERGED * sizes) & (diffusion * times >= law.shortest)
        return values, np.hypot(noise, np.maximum(differences, jumps)), sound, law.name

    def _integrate(
        self,
        law: Law,
        diffusion: float,
        times: np.ndarray,
        resolution: Resolution,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By time: the cost, its error from random directions, its size, and its error from jumps.

        The first error is NaN where a few directions decide it.
        """
        x0, repeats = self.space.x0, DIRECTIONS if law.random else 1
        nodes, weights = self._rule(times, resolution.time_order)
        if repeats * len(nodes) * 8 * resolution.panels * x0.size > MAX_ENTRIES:
            raise OutOfReach("the manifold is too large for quadrature")

        def sampled(t: float) -> tuple[np.ndarray, np.ndarray]:
            entries, shares = law.rule(diffusion * t, resolution, rng)
            costs = self.function.varying(x0, law.slots, entries, t)
            return np.where(shares == 0, 0, costs), shares

        # By node: one row for each independent set of directions.
        rows = (list(map(sampled, nodes)) for _ in range(repeats))
        by_node = [np.stack(each, axis=1) for each in zip(*rows, strict=True)]
        terms = [costs * shares for costs, shares in by_node]
        means = np.array([each.sum(1) for each in terms])
        values = weights @ means.mean(1)
        sizes = abs(weights) @ np.array([np.abs(each).sum(1).mean() for each in terms])
        # A jump that stays in one gap errs alike at all times; in different gaps, independently.
        by_gap = abs(weights) @ np.array([jump_errors(f, shares[0]) for f, shares in by_node])
        jumps = np.linalg.norm(by_gap, axis=1) + self._jumps_in_time(means.T, weights)
        if repeats == 1:
            return values, np.zeros(len(times)), sizes, jumps
        squares = [(each - each.mean(0)) ** 2 for each in terms]
        factors = (weights @ np.eye(len(nodes))) ** 2
        total = factors @ [each.sum() for each in squares]
        largest = (factors * [each.max() for each in squares]).max(1)
        errors = np.sqrt(total / (repeats * (repeats - 1)))
        heavy = (sizes == 0) | ((errors > 1e-10 * repeats * sizes) & (largest > 0.05 * total))
        return values, np.where(heavy, np.nan, errors), sizes, jumps
