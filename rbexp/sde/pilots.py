"""The runs behind `estimate`, and the pilot runs that choose its number of steps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from rbexp.sde import switching
from rbexp.sde.integrators.retractive import Retractive
from rbexp.sde.job import Job
from rbexp.sde.problem import Problem
from rbexp.sde.results import biased_by_shortening
from rbexp.sde.runner import Runner

_COARSEST = 4
FIRST_PATHS = 2048
# The most path-steps of one run, which bounds the memory and keeps the bar moving.
_CHUNK = 2**24
# A step resolves the problem if, at nearly all of so many points and over so many draws at each,
# halving it changes the move by less than this share.
_POINTS, _DRAWS, _RESOLVED = 256, 8, 0.25
# The share of the tolerance that pilot runs allow for the bias of shortened steps.
_SHORTENED = 1 / 8


class Mean:
    """The mean and its standard error, for each cost, of a sample that grows.

    Sums are kept in `unit`, so that the squares of very small or large costs keep their digits.
    """

    def __init__(self, unit: float) -> None:
        self.paths, self._unit = 0, unit
        self._shift: Any = None
        self._sums: Any = 0

    def add(self, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        if self._shift is None:
            self._shift = np.where(finite, values, 0).mean(1)
        centred = np.where(finite, values - self._shift[:, None], 0) / self._unit
        self._sums = self._sums + np.stack([finite.sum(1), centred.sum(1), (centred**2).sum(1)])
        self.paths += values.shape[1]

    @property
    def value(self) -> np.ndarray:
        return self._shift + self._unit * self._sums[1] / self._sums[0]

    @property
    def spread(self) -> np.ndarray:
        count, total, squares = self._sums
        return self._unit * np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))

    @property
    def stderr(self) -> np.ndarray:
        return self.spread / np.sqrt(self._sums[0])

    @property
    def is_constant(self) -> np.ndarray:
        """Whether the values differ by no more than their rounding."""
        return self.spread <= 1e-12 * np.abs(self.value)


class Sample:
    """Paths of `n_div` steps: their costs, and for a pilot their gaps to half as many steps."""

    def __init__(self, n_div: int, unit: float) -> None:
        self.n_div, self.costs, self.gaps = n_div, Mean(unit), Mean(unit)
        self.n_lost = self.n_guarded = self._paths_guarded = 0

    def add(self, run: dict[str, np.ndarray], coarse: dict[str, np.ndarray] | None = None) -> None:
        self.costs.add(run["value"].T)
        if coarse is not None:
            self.gaps.add(run["value"].T - coarse["value"].T)
        self.n_lost += int(run["lost"].sum())
        self.n_guarded += int(run["guarded"].sum(dtype=np.int64))
        self._paths_guarded += int(np.count_nonzero(run["guarded"]))

    @property
    def is_biased(self) -> bool:
        """Whether `simulate` would warn of so many shortened steps."""
        return biased_by_shortening(self.n_guarded, self.costs.paths, self.n_div)

    @property
    def shortening(self) -> np.ndarray:
        """A bound on the bias of shortened steps, which follows no order and so escapes the gaps.

        A path that had one counts as wrong by the whole spread of the costs.
        """
        return np.nan_to_num(self.costs.spread) * (self._paths_guarded / self.costs.paths)


@dataclass
class Sampler:
    """Draws fresh paths, and keeps the account of the work."""

    problem: Problem
    start: np.ndarray
    t_final: float
    seed: int
    cores: int | None
    bar: tqdm
    #: The form of `problem` that reads time at random, if it jumps in time.
    clocked: Problem | None = None
    spent: int = 0
    next_path: int = 0

    def extend(self, sample: Sample, n_path: int, pilot: bool) -> None:
        """Add paths to `sample`; for a pilot, also the same in half as many steps."""
        n_div = sample.n_div
        price = n_div * 3 // 2 if pilot else n_div
        self.bar.total = self.spent + n_path * price
        self.bar.set_description(f"{'pilot' if pilot else 'run'}, n_div={n_div}", refresh=False)
        while n_path:
            count = min(n_path, max(_CHUNK // max(n_div, 16), 256))
            sample.add(*(self._run(n, n_div, count) for n in (n_div, n_div // 2)[: 1 + pilot]))
            self.next_path, self.spent = self.next_path + count, self.spent + count * price
            self.bar.update(count * price)
            n_path -= count

    def _run(self, n_div: int, noise_div: int, n_path: int) -> dict[str, np.ndarray]:
        start, paths = self.start, range(self.next_path, self.next_path + n_path)
        if self.clocked is not None:
            start = switching.with_clocks(start, paths, self.t_final / n_div, self.seed)
        job = Job(self.t_final, n_div, n_path, self.seed, paths.start, noise_div, cores=self.cores)
        return Runner(self.clocked or self.problem, start, job).run(lambda _: None)

    def ends(
        self, problem: Problem, starts: np.ndarray, time: float, n_div: int, noise_div: int
    ) -> np.ndarray:
        """The last points of the next paths, one from each of `starts`."""
        job = Job(
            time, n_div, len(starts), self.seed, self.next_path, noise_div, keep_final=True, cores=1
        )
        self.spent += n_div * len(starts)
        return Runner(problem, starts, job).run(lambda _: None)["x_final"]

    def visited(self, problem: Problem, n_div: int) -> np.ndarray:
        """Points that paths reach in `n_div` steps, and for a quarter of them the start."""
        starts = np.broadcast_to(self.start, (_POINTS, *np.shape(self.start)))
        points = self.ends(problem, starts, self.t_final, n_div, n_div)
        points[: _POINTS // 4] = self.start
        self.next_path += _POINTS
        return points


def resolving_steps(sampler: Sampler, budget: int) -> tuple[int, bool, np.ndarray]:
    """The fewest steps at which the integrator's order can be trusted, whether the budget found
    them, and points that paths visit. Sets `sampler.clocked` if the problem jumps in time.

    Steps too long for the curvature or the drift can give equally wrong means on two grids. So
    from points that paths visit, one step must land close to two half steps on the same noise.
    """
    problem, method = sampler.problem, sampler.problem.integrator
    if getattr(method, "fixed_length", False) and isinstance(method, Retractive):
        problem = replace(problem, integrator=Retractive(method.retraction))

    n_div, points = _COARSEST, sampler.visited(problem, _COARSEST)
    scan = switching.scan_time(problem, _finite(points), _sizes(points), sampler.t_final)
    # Coefficients that change must be resolved when they are strongest.
    trials = [replace(problem, process=switching.frozen(problem.process, t)) for t in scan.peaks]
    if not (scan.is_rough and trials):
        trials.append(problem)
    if scan.is_rough:
        sampler.clocked = switching.at_random_times(sampler.problem, sampler.t_final)

    while True:
        resolved = n_div >= scan.least_steps and all(
            _halving_agrees(sampler, trial, points, sampler.t_final / n_div) for trial in trials
        )
        sampler.next_path += _POINTS * _DRAWS
        if resolved or sampler.spent + 2 * n_div * (_POINTS + 3 * FIRST_PATHS // 2) > budget:
            return n_div, resolved, _finite(points)
        n_div *= 2
        points = sampler.visited(problem, n_div)


def _finite(points: np.ndarray) -> np.ndarray:
    return points[np.isfinite(points).reshape(len(points), -1).all(1)]


def _sizes(points: np.ndarray) -> np.ndarray:
    """The unit of each coordinate. Those within a factor of 10 of the largest share its unit."""
    sizes = np.abs(_finite(points)).mean(0)
    largest = sizes.max() or 1.0
    # A coordinate that stays at zero, up to rounding, has no unit of its own.
    return np.where(sizes > 1e-14 * largest, np.minimum(10 * sizes, largest), largest)


def _halving_agrees(sampler: Sampler, problem: Problem, points: np.ndarray, h: float) -> bool:
    sizes, starts = _sizes(points), points.repeat(_DRAWS, axis=0)
    whole, halves = (sampler.ends(problem, starts, h, n, 2) for n in (1, 2))

    def lengths(moves: np.ndarray) -> np.ndarray:
        return np.linalg.norm((moves / sizes).reshape(_POINTS, -1), axis=1)

    return np.mean(lengths(whole - halves) <= _RESOLVED * lengths(halves - starts) + 1e-12) >= 0.95


def choose_steps(
    sampler: Sampler, coarsest: int, order: int, tolerance: float, z: float, budget: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """A number of steps, the bias that it leaves, and a bound on that bias."""
    # Halving the step divides the bias by 2**order in the limit; the bound counts on 80% of that.
    shrink = 0.8 * 2**order - 1
    n_div, expected = max(coarsest, 2 * _COARSEST), None
    shortened = math.inf
    while True:
        pilot, price = Sample(n_div, tolerance), n_div * 3 // 2
        gap, more = pilot.gaps, FIRST_PATHS
        while more:
            sampler.extend(pilot, more, pilot=True)
            size, noise = np.abs(gap.value), z * gap.stderr
            # One gap can vanish by accident, so the one before it, scaled down, counts too.
            bound = np.maximum(size + noise, np.inf if expected is None else expected) / shrink
            is_shortened = pilot.is_biased or (pilot.shortening > _SHORTENED * tolerance).any()
            if (bound <= tolerance / 2).all() and not is_shortened:
                return n_div, -gap.value / (2**order - 1), bound
            too_coarse = (
                expected is None
                or is_shortened
                or (np.maximum(size - noise, expected) > shrink * tolerance / 3).any()
            )
            if too_coarse or not (noise > shrink * tolerance / 6).any():
                break
            more = min(gap.paths, (budget - sampler.spent) // price)
        # Finer steps do not help paths that are lost, or that truly reach a boundary.
        shortened, before = pilot.n_guarded / gap.paths, shortened
        hopeless = n_div > 1000 and (np.isnan(size).any() or (is_shortened and shortened >= before))
        if hopeless or sampler.spent + 2 * price * FIRST_PATHS > budget:
            return n_div, -gap.value / (2**order - 1), bound
        n_div, expected = 2 * n_div, np.nan_to_num(np.maximum(size - noise, 0)) / 2**order
