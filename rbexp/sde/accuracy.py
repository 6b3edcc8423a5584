"""`estimate`: expected costs to a requested accuracy."""

import functools
import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from rbexp.geometry import arguments
from rbexp.sde import validation
from rbexp.sde.cost import Cost
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.pilots import FIRST_PATHS, Sample, Sampler, choose_steps, resolving_steps
from rbexp.sde.processes import Process
from rbexp.sde.rare_events import event_size
from rbexp.sde.simulate import progress_bar

_SMALLEST_BUDGET = 200_000
# A cost without spread, and without a branch to go by, may hide an event of so many tolerances.
_UNSEEN = 1000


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
    on costs of finite variance. Coefficients and running costs may jump in time.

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

    with progress_bar(budget, progress) as bar, np.errstate(invalid="ignore", divide="ignore"):
        sampler = Sampler(problem, np.asarray(start), t_final, seed, cores, bar)
        n_div, resolved, points = resolving_steps(sampler, budget // 4)
        # The error of a jump is of second order too, but follows the step too erratically for it.
        order = 1 if sampler.clocked else problem.integrator.weak_order
        n_div, bias, step_bound = choose_steps(sampler, n_div, order, tolerance, z, budget // 2)
        step_bound = np.where(resolved, step_bound, np.inf)

        @functools.cache
        def hidden(index: int) -> float:
            return event_size(problem.costs[index], points, t_final) or _UNSEEN * tolerance

        sample, wanted = Sample(n_div, tolerance), FIRST_PATHS
        mean = sample.costs
        while count := max(min(wanted - mean.paths, (budget - sampler.spent) // n_div), 0):
            sampler.extend(sample, count, pilot=False)
            bias_bound = step_bound + sample.shortening
            room = np.where(bias_bound < 0.9 * tolerance, tolerance - bias_bound, tolerance)
            noise, power = z * mean.stderr, np.where(mean.is_constant, 1, 2)
            # A sample without spread may have missed a rare event: up to three are to be expected.
            for index in np.flatnonzero(mean.is_constant):
                noise[index] += 3 * hidden(index) / mean.paths
            excess = np.nan_to_num((noise / room) ** power, posinf=0).max()
            wanted = math.ceil(1.05 * mean.paths * excess) if excess > 1 else mean.paths
        value, stderr, error = mean.value, mean.stderr, noise + bias_bound

    is_shortened = sample.is_biased or (sample.shortening > tolerance / 2).any()
    converged = bool((error <= tolerance).all()) and not sample.n_lost and not is_shortened
    if converged:
        message = f"the tolerance {tolerance:g} was met"
    elif sample.n_lost:
        message = f"{sample.n_lost} paths were lost and left out, so the error has no bound"
    elif is_shortened:
        message = (
            f"{sample.n_guarded / mean.paths:.2g} of a path's {n_div} steps were shortened to stay "
            "in the domain, which biases the estimate. If paths can reach its boundary, use "
            "coordinates in which they cannot; else raise the budget"
        )
    else:
        message = f"the budget of {budget:.3g} path-steps reached an error of {error.max():.3g}, "
        message += f"not {tolerance:g}; " + _advice(
            step_bound.max() / tolerance, wanted * n_div, budget
        )
    if not converged:
        arguments.warn(message)
    by_cost = {"estimate": value, "stderr": stderr, "bias": bias, "error": error}
    totals = {
        "converged": converged,
        "n_div": n_div,
        "n_path": mean.paths,
        "n_lost": sample.n_lost,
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
