"""`estimate`: expected costs to a requested accuracy."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from rbexp.geometry import arguments
from rbexp.sde import validation
from rbexp.sde.cost import Cost
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.integrators.retractive import Retractive
from rbexp.sde.loop import Problem
from rbexp.sde.processes import Process
from rbexp.sde.runner import Job, Runner
from rbexp.sde.simulate import progress_bar

_COARSEST = 4
_FIRST_PATHS = 2048
_SMALLEST_BUDGET = 200_000
# The most path-steps of one run, which bounds the memory and keeps the bar moving.
_CHUNK = 2**24
# A step resolves the problem if, at nearly all of so many points and over so many draws at each,
# halving it changes the move by less than this share.
_POINTS, _DRAWS, _RESOLVED = 256, 8, 0.25


class _Mean:
    """The mean and its standard error, for each cost, of a sample that grows."""

    def __init__(self) -> None:
        self.paths = 0
        self._shift: Any = None
        self._sums: Any = 0

    def add(self, values: np.ndarray) -> None:
        finite = np.isfinite(values)
        if self._shift is None:
            self._shift = np.where(finite, values, 0).mean(1)
        centred = np.where(finite, values - self._shift[:, None], 0)
        self._sums = self._sums + np.stack([finite.sum(1), centred.sum(1), (centred**2).sum(1)])
        self.paths += values.shape[1]

    @property
    def value(self) -> np.ndarray:
        return self._shift + self._sums[1] / self._sums[0]

    @property
    def stderr(self) -> np.ndarray:
        count, total, squares = self._sums
        return np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1) / count)


@dataclass
class _Sampler:
    """Draws fresh paths, and keeps the account of the work."""

    run: Callable[..., dict[str, np.ndarray]]
    bar: tqdm
    spent: int = 0
    next_path: int = 0
    n_lost: int = 0

    def extend(self, mean: _Mean, n_path: int, n_div: int, pilot: bool) -> None:
        """Add paths of `n_div` steps to `mean`; for a pilot, less the same in half as many."""
        price = n_div * 3 // 2 if pilot else n_div
        self.bar.total = self.spent + n_path * price
        self.bar.set_description(f"{'pilot' if pilot else 'run'}, n_div={n_div}", refresh=False)
        while n_path:
            count = min(n_path, max(_CHUNK // max(n_div, 16), 256))
            runs = [
                self.run(n_div=n, noise_div=n_div, n_path=count, first_path=self.next_path)
                for n in ([n_div, n_div // 2] if pilot else [n_div])
            ]
            values = runs[0]["value"].T
            mean.add(values - runs[1]["value"].T if pilot else values)
            self.n_lost += 0 if pilot else int(runs[0]["lost"].sum())
            self.next_path, self.spent = self.next_path + count, self.spent + count * price
            self.bar.update(count * price)
            n_path -= count


def estimate(
    process: Process,
    *,
    t_final: float,
    costs: Mapping[str, Cost],
    tolerance: float,
    confidence: float = 0.95,
    budget: float = 2e9,
    integrator: str | Integrator = "weak2",
    seed: int = 0,
    x0: Any = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The expectation of each cost, within `tolerance` of the truth with probability `confidence`.

    Pilot runs on coupled noise double `n_div` until a step resolves the geometry and the bias is
    below half the tolerance; fresh paths then bring the sampling error down to the rest. `budget`
    caps the paths times steps of all runs together. The claim rests on the integrator's order, and
    on costs of finite variance.

    Returns, by cost, `estimate`, `stderr`, `bias` (the estimate's, with its sign) and `error` (the
    bound on both together); and `converged`, `n_div`, `n_path` and `n_lost`. If the tolerance was
    not met, the result is the best that the budget allowed, and a warning, which is also the
    attribute `message`, says what is missing.
    """
    tolerance = arguments.positive_number("tolerance", tolerance)
    if arguments.positive_number("confidence", confidence) >= 1:
        raise ValueError(f"confidence must be below 1, not {confidence!r}")
    budget = arguments.whole_number("budget", budget, least=_SMALLEST_BUDGET)
    seed = validation.checked_seed(seed)
    cores = None if cores is None else arguments.whole_number("cores", cores)
    problem, start = validation.check_problem(process, integrator, t_final, x0, costs)
    if not costs:
        raise ValueError("costs must hold at least one Cost")
    z = NormalDist().inv_cdf((1 + confidence) / 2)

    def run(**sizes: Any) -> dict[str, np.ndarray]:
        job = Job(t_final=t_final, seed=seed, cores=cores, **sizes)
        return Runner(problem, start, job).run(lambda _: None)

    with progress_bar(budget, progress) as bar, np.errstate(invalid="ignore", divide="ignore"):
        sampler, mean = _Sampler(run, bar), _Mean()
        n_div, resolved = _resolving_steps(sampler, problem, start, t_final, seed, budget // 4)
        order = problem.integrator.weak_order
        n_div, bias, bias_bound = _choose_steps(sampler, n_div, order, tolerance, z, budget // 2)
        bias_bound = np.where(resolved, bias_bound, np.inf)
        room = np.where(bias_bound < 0.9 * tolerance, tolerance - bias_bound, tolerance)
        wanted = _FIRST_PATHS
        while count := max(min(wanted - mean.paths, (budget - sampler.spent) // n_div), 0):
            sampler.extend(mean, count, n_div, pilot=False)
            excess = np.nan_to_num(z * mean.stderr / room, posinf=0).max()
            wanted = math.ceil(1.05 * mean.paths * excess**2) if excess > 1 else mean.paths
            if (mean.stderr == 0).any():
                wanted = max(wanted, math.ceil(3 / tolerance))
        value, stderr = mean.value, mean.stderr

    # A sample without spread may have missed a rare event, taken to be of size 1 (rule of three).
    error = np.where(stderr == 0, 3 / mean.paths, z * stderr) + bias_bound
    converged = bool((error <= tolerance).all()) and not sampler.n_lost
    if converged:
        message = f"the tolerance {tolerance:g} was met"
    elif sampler.n_lost:
        message = f"{sampler.n_lost} paths were lost and left out, so the error has no bound"
    else:
        message = f"the budget of {budget:.3g} path-steps reached an error of {error.max():.3g}, "
        message += f"not {tolerance:g}; " + _advice(
            bias_bound.max() / tolerance, wanted * n_div, budget
        )
    if not converged:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    by_cost = {"estimate": value, "stderr": stderr, "bias": bias, "error": error}
    totals = {
        "converged": converged,
        "n_div": n_div,
        "n_path": mean.paths,
        "n_lost": sampler.n_lost,
    }
    return xr.Dataset(
        {name: ("cost", array) for name, array in by_cost.items()} | totals,
        coords={"cost": np.array(list(costs), dtype=object)},
        attrs={"message": message, "path_steps": sampler.spent, "confidence": confidence},
    )


def _advice(relative_bias: float, work: int, budget: int) -> str:
    if relative_bias <= 0.5:
        return f"a budget of about {2 * work:.1e} would meet it"
    need = max(2 * work, 2 * budget)
    return f"the pilot runs could not bound the step bias, and it takes a budget above {need:.1e}"


def _resolving_steps(
    sampler: _Sampler, problem: Problem, start: np.ndarray, t_final: float, seed: int, budget: int
) -> tuple[int, bool]:
    """The fewest steps at which the integrator's order can be trusted, if the budget finds them.

    Steps too long for the curvature or the drift can give equally wrong means on two grids. So
    from points that paths visit, one step must land close to two half steps on the same noise.
    """
    method = problem.integrator
    if getattr(method, "fixed_length", False) and isinstance(method, Retractive):
        problem = replace(problem, integrator=Retractive(method.retraction))

    def ends(starts: np.ndarray, n_path: int, time: float, n_div: int, fine: int) -> np.ndarray:
        job = Job(time, n_div, n_path, seed, sampler.next_path, fine, keep_final=True, cores=1)
        sampler.spent += n_div * n_path
        return Runner(problem, starts, job).run(lambda _: None)["x_final"]

    def lengths(moves: np.ndarray) -> np.ndarray:
        return np.linalg.norm(moves.reshape(_POINTS, -1), axis=1)

    n_div, size = _COARSEST, _POINTS * _DRAWS
    while True:
        points = ends(start, _POINTS, t_final, n_div, n_div)
        points[: _POINTS // 4] = start
        points = points.repeat(_DRAWS, axis=0)
        sampler.next_path += _POINTS
        whole, halves = (ends(points, size, t_final / n_div, n, 2) for n in (1, 2))
        sampler.next_path += size
        close = lengths(whole - halves) <= _RESOLVED * lengths(halves - points) + 1e-12
        resolved = close.mean() >= 0.95
        if resolved or sampler.spent + 2 * n_div * (_POINTS + 3 * _FIRST_PATHS // 2) > budget:
            return n_div, resolved
        n_div *= 2


def _choose_steps(
    sampler: _Sampler, coarsest: int, order: int, tolerance: float, z: float, budget: int
) -> tuple[int, np.ndarray, np.ndarray]:
    """A number of steps, the bias that it leaves, and a bound on that bias."""
    # Halving the step divides the bias by 2**order in the limit; the bound counts on 80% of that.
    shrink = 0.8 * 2**order - 1
    n_div, expected = max(coarsest, 2 * _COARSEST), None
    while True:
        gap, price = _Mean(), n_div * 3 // 2
        more = _FIRST_PATHS
        while more:
            sampler.extend(gap, more, n_div, pilot=True)
            size, noise = np.abs(gap.value), z * gap.stderr
            # One gap can vanish by accident, so the one before it, scaled down, counts too.
            bound = np.maximum(size + noise, np.inf if expected is None else expected) / shrink
            if (bound <= tolerance / 2).all():
                return n_div, -gap.value / (2**order - 1), bound
            too_coarse = (
                expected is None
                or (np.maximum(size - noise, expected) > shrink * tolerance / 3).any()
            )
            if too_coarse or not (noise > shrink * tolerance / 6).any():
                break
            more = min(gap.paths, (budget - sampler.spent) // price)
        hopeless = n_div > 1000 and np.isnan(size).any()
        if hopeless or sampler.spent + 2 * price * _FIRST_PATHS > budget:
            return n_div, -gap.value / (2**order - 1), bound
        n_div, expected = 2 * n_div, np.nan_to_num(np.maximum(size - noise, 0)) / 2**order
