"""The runs behind `estimate`, and the pilot runs that find a step which resolves the problem."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from rbexp.sde import switching
from rbexp.sde.exits import Stopped
from rbexp.sde.integrators.retractive import Retractive
from rbexp.sde.job import Job
from rbexp.sde.problem import Problem
from rbexp.sde.runner import Runner
from rbexp.sde.samples import Sample

_COARSEST = 4
FIRST_PATHS = 2048
# A step resolves the problem if, at nearly all of so many points and over so many draws at each,
# halving it changes the move by less than this share.
_POINTS, _DRAWS, _RESOLVED = 256, 8, 0.25
# It resolves a region if paths stay inside for so many steps. Paths that leave in their first step
# do so alike on every grid, and the gaps would not show their error.
_STEPS_INSIDE = 8


class Resolution(NamedTuple):
    """The fewest steps at which the order can be trusted, and points that paths visit."""

    n_div: int
    #: The fewest steps of a sample, however smooth the problem is.
    fewest: int
    #: False if the budget ended the search.
    is_resolved: bool
    order: float
    #: Whether the bias follows the step closely enough to be extrapolated.
    is_regular: bool
    points: np.ndarray


@dataclass
class Sampler:
    """Runs paths, and keeps the account of the work."""

    problem: Problem
    start: np.ndarray
    t_final: float
    seed: int
    sampling: str
    cores: int | None
    bar: tqdm
    #: The form of `problem` that reads time at random, if it jumps in time.
    clocked: Problem | None = None
    spent: int = 0
    #: The pilot runs take paths that no sample reaches.
    next_pilot: int = 2**61

    def extend(self, sample: Sample, n_path: int, chunk: int) -> None:
        """Bring `sample` to so many paths, in runs of at most `chunk`."""
        self.bar.total = self.spent + (n_path - sample.n_path) * sample.price
        self.bar.set_description(f"n_div={sample.n_div}", refresh=False)
        while paths := range(sample.n_path, min(sample.n_path + chunk, n_path)):
            sample.add([self._run(sample.n_div // k, sample.n_div, paths) for k in sample.rungs])
            self.spent += len(paths) * sample.price
            self.bar.update(len(paths) * sample.price)

    def _run(self, n_div: int, noise_div: int, paths: range) -> dict[str, np.ndarray]:
        start = self.start
        if self.clocked is not None:
            start = switching.with_clocks(start, paths, self.t_final / n_div, self.seed)
        job = Job(self.t_final, n_div, len(paths), self.seed, paths.start, noise_div)
        job = replace(job, cores=self.cores, sampling=self.sampling)
        return Runner(self.clocked or self.problem, start, job).run(lambda _: None)

    def pilot(
        self, problem: Problem, starts: np.ndarray, time: float, n_div: int, noise_div: int
    ) -> dict[str, np.ndarray]:
        """The results of the next pilot paths, one from each of `starts`."""
        job = Job(
            time,
            n_div,
            len(starts),
            self.seed,
            self.next_pilot,
            noise_div,
            keep_final=True,
            cores=1,
        )
        self.spent += n_div * len(starts)
        return Runner(problem, starts, job).run(lambda _: None)

    def visited(self, problem: Problem, n_div: int) -> tuple[np.ndarray, float]:
        """Points that paths reach in `n_div` steps, and for a quarter of them the start; and the
        share of the time for which they last. That is weighted by itself, so that the many short
        paths from a start near the boundary count little.
        """
        starts = np.broadcast_to(self.start, (_POINTS, *np.shape(self.start)))
        run = self.pilot(problem, starts, self.t_final, n_div, n_div)
        run["x_final"][: _POINTS // 4] = self.start
        self.next_pilot += _POINTS
        shares = np.nan_to_num(run.get("exit_time", self.t_final) / self.t_final, nan=1)
        return run["x_final"], np.sum(shares**2) / np.sum(shares)


def resolving_steps(sampler: Sampler, budget: int) -> Resolution:
    """Double the steps until they resolve the problem. Sets `sampler.clocked` if it jumps in time.

    Steps too long for the curvature or the drift can give equally wrong means on two grids. So
    from points that paths visit, one step must land close to two half steps on the same noise.
    """
    problem, method = sampler.problem, sampler.problem.integrator
    is_walk = getattr(method, "fixed_length", False)
    if is_walk and isinstance(method, Retractive):
        problem = replace(problem, integrator=Retractive(method.retraction))
    free = (
        Problem(problem.process, problem.integrator, problem.costs)
        if isinstance(problem, Stopped)
        else problem
    )

    n_div, (points, lifetime) = _COARSEST, sampler.visited(problem, _COARSEST)
    scan = switching.scan_time(problem, _finite(points), _sizes(points), sampler.t_final)
    # Coefficients that change must be resolved when they are strongest.
    trials = [replace(free, process=switching.frozen(free.process, t)) for t in scan.peaks]
    if not (scan.is_rough and trials):
        trials.append(free)
    if scan.is_rough:
        sampler.clocked = switching.at_random_times(sampler.problem, sampler.t_final)
    # The error of a jump is of second order too, but follows the step too erratically for it.
    order: float = 1 if scan.is_rough else method.weak_order
    if isinstance(problem, Stopped):  # The test for crossings takes the steps to be normal.
        order = 0.5 if is_walk else 1
    # A ripple in time that is too small for the scan can look alike on the shortest grids.
    fewest = _COARSEST * (4 if scan.reads_time else 2)

    while True:
        resolved = n_div >= max(scan.least_steps, _STEPS_INSIDE / lifetime) and all(
            _halving_agrees(sampler, trial, points, sampler.t_final / n_div) for trial in trials
        )
        sampler.next_pilot += _POINTS * _DRAWS
        if resolved or sampler.spent + 2 * n_div * (_POINTS + 2 * FIRST_PATHS) > budget:
            return Resolution(n_div, fewest, resolved, order, not scan.is_rough, _finite(points))
        n_div *= 2
        points, lifetime = sampler.visited(problem, n_div)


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
    whole, halves = (sampler.pilot(problem, starts, h, n, 2)["x_final"] for n in (1, 2))

    def lengths(moves: np.ndarray) -> np.ndarray:
        return np.linalg.norm((moves / sizes).reshape(_POINTS, -1), axis=1)

    return np.mean(lengths(whole - halves) <= _RESOLVED * lengths(halves - starts) + 1e-12) >= 0.95
