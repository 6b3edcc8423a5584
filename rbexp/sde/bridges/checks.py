"""What a bridge needs beyond a free path, checked before its kernel compiles."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_each
from rbexp.geometry.points import checked_points
from rbexp.sde import validation
from rbexp.sde.bridges.problem import Bridged
from rbexp.sde.bridges.steering import is_isotropic, noise_matrix
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.job import Job
from rbexp.sde.problem import Problem
from rbexp.sde.processes import Process

_FULL_RANK = (
    "A bridge steers each step towards the end point, so it needs noise in every direction. Add a "
    "little noise to the other directions, or run free paths and keep those that end nearby"
)

# The keywords of `simulate` that a bridge has no use for: the one value that passes, and why.
_REFUSED = {
    "region": (None, "its paths must all reach x_end, and cannot stop before"),
    "sampling": ("random", "the error of its weighted estimates needs independent paths"),
    "keep_final": (False, "every path ends at x_end; pass times to keep the points on the way"),
}
NO_AVERAGE = (
    "is an average over time, which estimates a stationary law, and a bridge has none. Use a "
    "running cost, divided by the duration"
)


def refusal(name: str, value: Any) -> str | None:
    """Why a bridge cannot take this keyword of `simulate`, if it cannot."""
    if name not in _REFUSED:
        raise TypeError(f"simulate_bridge() got an unexpected keyword argument {name!r}")
    harmless, cause = _REFUSED[name]
    return None if value == harmless else f"a bridge cannot take this {name}: {cause}"


def refusal_of_steps(n_div: int, dtype: Any) -> str | None:
    """A path must have a step to take at random, and be able to count its steps."""
    if n_div < 2:
        return "a bridge needs n_div of at least 2, as its last step is not random"
    most = 2 ** (np.finfo(dtype).nmant + 1)
    return f"a bridge in {dtype} takes at most {most} steps; use float64" if n_div > most else None


def refuse(*causes: str | None) -> None:
    """Raise the first cause that there is."""
    for cause in filter(None, causes):
        raise ValueError(cause)


def check_bridge(
    process: Process, integrator: Any, x0: Any, x_end: Any, costs: Any, job: Job
) -> tuple[Bridged, np.ndarray, np.ndarray, int | None]:
    """The problem, the start, the end and `count_of` them; raises what `simulate_bridge` would."""
    refuse(refusal_of_steps(job.n_div, job.dtype))
    with precision():
        named = validation.checked_costs(process, costs).items()
        refuse(*(f"costs[{k!r}] {NO_AVERAGE}" for k, cost in named if cost.average is not None))
        validation.refuse_traced(arguments.is_traced((x0, x_end)))
        count = count_of(process, x0, x_end)
        free, start = validation.check_problem(
            process, integrator, job.t_final, x0, costs, count, job.t_start
        )
        problem, end = bridged(free, start, x_end, count, job.t_start, job.t_final - job.clock.h)
    return problem, start, end, count


def count_of(process: Process, x0: Any, x_end: Any) -> int | None:
    """The number of bridges, or None if both `x0` and `x_end` are single points."""
    if x_end is None:
        raise ValueError(
            "x_end must be a point, or an array of points; for free paths use simulate"
        )
    counts = {}
    for name, points in {"x0": x0, "x_end": x_end}.items():
        shape: Any = () if points is None else arguments.real_array(name, points).shape
        if len(shape) == len(process.manifold.shape) + 1:
            counts[name] = arguments.whole_number(f"the number of points in {name}", shape[0])
    if len(set(counts.values())) > 1:
        raise ValueError(
            f"x0 has {counts['x0']} points and x_end has {counts['x_end']}; give one start for "
            "all end points, or one for each"
        )
    return next(iter(counts.values()), None)


def bridged(
    problem: Problem, start: Any, x_end: Any, count: int | None, t_start: Any, t_last: Any
) -> tuple[Bridged, Any]:
    """`problem` with guided paths, and the checked `x_end`. The last step begins at `t_last`."""
    process = problem.process
    check_integrator(problem.integrator)
    end = checked_points(process.manifold, "x_end", x_end, count)
    check_noise(process, start, end, t_start, t_last)
    return Bridged(process, problem.integrator, problem.costs), end


def check_integrator(integrator: Integrator) -> None:
    """Raise unless its steps follow the normals that they are given."""
    changes = {"fixed_length": "have a fixed length", "truncation": "are clipped"}
    for name, change in changes.items():
        if getattr(integrator, name, None):
            raise ValueError(
                f"a bridge cannot steer {integrator!r}, whose steps {change}; use an integrator "
                'with Gaussian steps, such as "geodesic" or "weak2"'
            )


def check_noise(process: Process, start: Any, end: Any, t_start: Any, t_last: Any) -> None:
    """Raise unless the noise reaches every direction at both ends. Traced values pass unchecked."""
    if process.noise_dim < process.manifold.dim:
        raise ValueError(
            f"the noise is degenerate: noise_dim is {process.noise_dim}, and {process.manifold!r} "
            f"has {process.manifold.dim} dimensions. {_FULL_RANK}"
        )
    if not is_isotropic(process):
        _check_rank(process, "x0", start, t_start)
        _check_rank(process, "x_end", end, t_last)


def _check_rank(process: Process, name: str, points: Any, t: Any) -> None:
    manifold = process.manifold

    @run_each
    def matrices_at(x: Any) -> Any:
        return noise_matrix(process, x, partial(process.noise, x, jnp.asarray(t, float)))[1]

    if arguments.is_traced(matrices := matrices_at(points.reshape(-1, *manifold.shape))):
        return
    # Each direction may have its own unit. A step inverts the square, so it has half the digits.
    lengths = np.abs(matrices).max(-1, keepdims=True)
    rows = np.nan_to_num(matrices / np.where(lengths > 0, lengths, 1))
    ranks = np.linalg.matrix_rank(rows, rtol=4 * np.finfo(rows.dtype).eps ** 0.5)
    if ranks.min() < manifold.dim:
        where = name if points.shape == manifold.shape else f"{name}[{ranks.argmin()}]"
        raise ValueError(
            f"the noise is degenerate: at {where} and t = {t:g} it moves a path in {ranks.min()} "
            f"of the {manifold.dim} dimensions of {manifold!r}. {_FULL_RANK}"
        )
