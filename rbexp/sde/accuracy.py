"""`estimate`: expected costs to a requested accuracy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from rbexp.engine.precision import precision
from rbexp.engine.sobol import SAMPLINGS
from rbexp.geometry import arguments
from rbexp.sde import switching, validation
from rbexp.sde.cost import Cost
from rbexp.sde.doubts import ABRUPT_EXITS
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.pilots import Sampler, resolving_steps
from rbexp.sde.processes import Process
from rbexp.sde.refinement import Finding, Goal, refine
from rbexp.sde.simulate import progress_bar

_SMALLEST_BUDGET = 200_000


def estimate(
    process: Process,
    *,
    t_final: float,
    costs: Mapping[str, Cost],
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    confidence: float = 0.95,
    budget: float = 2e9,
    integrator: str | Integrator = "weak2",
    sampling: str = "sobol",
    region: Callable[[Any], Any] | None = None,
    seed: int = 0,
    x0: Any = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The expectation of each cost, within the tolerance with probability `confidence`.

    The error may be `tolerance`, or `relative_tolerance` times the true value, whichever is larger.
    Pilot runs find a step that resolves the geometry. Then the same paths run with `n_div`, half
    and a quarter as many steps, and the paths and `n_div` grow until the bias and the sampling
    error together are small enough. Where the three runs confirm the integrator's order, the result
    is extrapolated to a step of 0. `budget` caps the paths times steps of all runs together.

    The claim rests on the integrator's order, and on costs of finite variance. Coefficients and
    running costs may jump in time. With a `region` the paths stop as in `simulate`.

    Returns, by cost, `estimate`, `stderr`, `bias` (the estimate's, with its sign), `error` (the
    bound on both together) and `extrapolated`; and `converged`, `n_div`, `n_path` and `n_lost`. If
    the tolerance was not met, the result is the best that the budget allowed, and a warning, which
    is also the attribute `message`, says what is missing.
    """
    goal = _checked_goal(tolerance, relative_tolerance, confidence, budget)
    sampling = arguments.one_of("sampling", sampling, SAMPLINGS)
    seed = validation.checked_seed(seed)
    cores = None if cores is None else arguments.whole_number("cores", cores)
    problem, start = validation.check_problem(
        process, integrator, t_final, x0, costs, region=region
    )
    if not costs:
        raise ValueError("costs must hold at least one Cost")
    with precision():
        names = validation.cost_names(process, costs)
    problem = switching.without_averages(problem, t_final)

    with progress_bar(goal.budget, progress) as bar, np.errstate(all="ignore"):
        sampler = Sampler(problem, np.asarray(start), t_final, seed, sampling, cores, bar)
        found = refine(sampler, resolving_steps(sampler, goal.budget // 4), goal, len(names))

    sample, limit, message = found.sample, found.limit, _message(found, goal, names)
    if not found.converged:
        arguments.warn(message)
    by_cost = {
        name: ("cost", getattr(limit, name))
        for name in ("estimate", "stderr", "bias", "error", "extrapolated")
    }
    totals = {
        "converged": found.converged,
        "n_div": sample.n_div,
        "n_path": sample.n_path,
        "n_lost": sample.n_lost,
    }
    if region is not None:
        totals["n_inside"] = sample.n_inside
    if sample.abrupt:
        arguments.warn(f"{sample.abrupt:.0%} of the exits {ABRUPT_EXITS}")
    if sample.n_inside:
        arguments.warn(
            f"{sample.n_inside} of {sample.n_path} paths had not left the region by t_final = "
            f"{t_final:g}. The costs, and their error, are those of paths that stop then, so a "
            "mean exit time is too low"
        )
    return xr.Dataset(
        by_cost | totals,
        coords={"cost": np.array(names, dtype=object)},
        attrs={"message": message, "path_steps": sampler.spent, "confidence": confidence},
    )


def _checked_goal(tolerance: Any, relative: Any, confidence: Any, budget: Any) -> Goal:
    if tolerance is None and relative is None:
        raise TypeError("estimate needs a tolerance, a relative_tolerance, or both")
    given = {"tolerance": tolerance, "relative_tolerance": relative}
    sizes = [0 if a is None else arguments.positive_number(name, a) for name, a in given.items()]
    if arguments.positive_number("confidence", confidence) >= 1:
        raise ValueError(f"confidence must be below 1, not {confidence!r}")
    budget = arguments.whole_number("budget", budget, least=_SMALLEST_BUDGET)
    return Goal(sizes[0], sizes[1], float(confidence), budget)


def _message(found: Finding, goal: Goal, names: list[str]) -> str:
    sample, limit = found.sample, found.limit
    if found.converged:
        absolute = [f"tolerance {goal.tolerance:g}"] * (goal.tolerance > 0)
        relative = [f"relative tolerance {goal.relative:g}"] * (goal.relative > 0)
        return f"the {' or the '.join(absolute + relative)} was met"
    if sample.n_lost:
        return f"{sample.n_lost} paths were lost and left out, so the error has no bound"
    if found.is_shortened:
        return (
            f"{sample.n_guarded / sample.n_path:.2g} of a path's {sample.n_div} steps were "
            "shortened to stay in the domain, which biases the estimate. If paths can reach its "
            "boundary, use coordinates in which they cannot; else raise the budget"
        )
    with np.errstate(all="ignore"):
        worst = int(np.argmax(limit.error / found.allowed))
    error, allowed = limit.error[worst], found.allowed[worst]
    if not goal.tolerance and abs(limit.estimate[worst]) <= error < np.inf:
        return (
            f"the cost {names[worst]!r} is within its error {error:.3g} of 0, so no relative "
            "tolerance can be met; pass a tolerance too"
        )
    text = f"the budget of {goal.budget:.3g} path-steps reached an error of {error:.3g}, "
    text += f"not {allowed:.3g}" + f", for the cost {names[worst]!r}" * (len(names) > 1)
    need = 2 * max(found.growth * sample.n_path * sample.price, goal.budget)
    if limit.least_bound[worst] <= allowed / 2:
        return f"{text}; a budget of about {need:.1e} would meet it"
    return f"{text}; the runs could not bound the step bias, and it takes a budget above {need:.1e}"
