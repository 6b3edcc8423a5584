"""Checks of a simulation's arguments, made before its kernel compiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbexp.engine.precision import precision
from rbexp.geometry import arguments, functions
from rbexp.geometry.points import checked_points
from rbexp.sde.cost import Cost
from rbexp.sde.integrators import resolve
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.invariance import check_start
from rbexp.sde.loop import Problem
from rbexp.sde.processes import Process

# A step's number is one 32-bit word of the noise counter, and must fit a signed loop index.
MAX_STEPS = 2**31


def checked_sizes(n_div: Any, n_path: Any) -> tuple[int, int]:
    """The numbers of steps and of paths."""
    n_div = arguments.whole_number("n_div", n_div, below=MAX_STEPS)
    return n_div, arguments.whole_number("n_path", n_path)


def checked_seed(seed: Any) -> int:
    """The seed, a 64-bit number."""
    return arguments.whole_number("seed", seed, least=0, below=2**64)


def checked_costs(process: Process, costs: Mapping[str, Cost] | None) -> dict[str, Cost]:
    """`costs`, each of which must give a scalar on the points of `process`."""
    if not isinstance(process, Process):
        raise TypeError(f"process must be one such as BrownianMotion(manifold), not {process!r}")
    if costs is None:
        return {}
    if not isinstance(costs, Mapping):
        raise TypeError("costs must map names to costs, as in {'name': Cost(final=f)}")
    shape = process.manifold.shape
    for name, cost in costs.items():
        if not isinstance(name, str) or not isinstance(cost, Cost):
            raise TypeError(f"costs[{name!r}] must be a Cost under a string, not {cost!r}")
        if cost.final is not None:
            functions.returns(f"costs[{name!r}].final", cost.final, (), shape)
        if cost.running is not None:
            functions.returns(f"costs[{name!r}].running", cost.running, (), shape, ())
    return dict(costs)


def checked_problem(
    process: Process, integrator: str | Integrator, costs: Mapping[str, Cost]
) -> Problem:
    """The problem, if the integrator can run the process."""
    method = resolve(integrator)
    method.check(process)
    return Problem(process, method, tuple(costs.values()))


def checked_start(process: Process, x0: Any, n_path: int | None) -> Any:
    """One start for all paths, or one for each."""
    manifold = process.manifold
    if x0 is not None:
        return checked_points(manifold, "x0", x0, n_path)
    if type(manifold).__module__.startswith("rbexp."):
        return manifold.origin
    return checked_points(manifold, "origin", manifold.origin)


def check_problem(
    process: Process,
    integrator: str | Integrator,
    t_final: float,
    x0: Any = None,
    costs: Mapping[str, Cost] | None = None,
    n_path: int | None = None,
) -> tuple[Problem, np.ndarray]:
    """The problem and its start; raises what `simulate` would, without compiling the kernel."""
    arguments.positive_number("t_final", t_final)
    with precision():
        problem = checked_problem(process, integrator, checked_costs(process, costs))
        start = checked_start(process, x0, n_path)
        check_start(process, start, 0.0, t_final)
    return problem, start


def checked_times(times: Any, t_final: float, n_div: int) -> np.ndarray:
    """The step numbers of `times`, which must lie on the grid and increase."""
    wanted = np.atleast_1d(arguments.real_array("times", times))
    if wanted.ndim != 1 or (np.diff(wanted) <= 0).any():
        raise ValueError("times must be a list of increasing numbers")
    steps = np.rint(wanted / t_final * n_div).astype(int)
    for time, step in zip(wanted, steps, strict=True):
        if not 0 <= step <= n_div:
            raise ValueError(
                f"times must lie between 0 and t_final = {t_final:g}; {time:g} does not"
            )
        if abs(time / t_final * n_div - step) > 1e-3:
            raise ValueError(
                f"times must be multiples of the step {t_final / n_div:g}; "
                f"the nearest to {time:g} is {step * t_final / n_div:g}"
            )
    return steps
