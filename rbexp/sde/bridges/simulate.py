"""`simulate_bridge`: paths with a given end point, their costs, and the transition density."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rbexp.engine.memo import one_call
from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.sde import validation
from rbexp.sde.bridges import checks, weights
from rbexp.sde.bridges.runner import BridgeRunner
from rbexp.sde.cost import Cost
from rbexp.sde.doubts import doubts
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.job import Job
from rbexp.sde.processes import Process
from rbexp.sde.results import point_dims
from rbexp.sde.simulate import timed_run

# Rounding errors of this share of a step add about 1% to its variance.
_COARSE = 0.3


def simulate_bridge(
    process: Process,
    *,
    x_end: Any,
    integrator: str | Integrator = "ito",
    t_final: float,
    n_div: int,
    n_path: int,
    t_start: float = 0.0,
    seed: Any = 0,
    x0: Any = None,
    costs: Mapping[str, Cost] | None = None,
    times: Any = None,
    keep_paths: bool = True,
    dtype: Any = "float64",
    first_path: int = 0,
    noise_div: int | None = None,
    cores: int | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    **others: Any,
) -> xr.Dataset:
    """Run `n_path` paths of `process` that are conditioned to be at `x_end` at `t_final`.

    The paths are guided there, and have the conditioned law only under their weights. The process
    needs noise in every direction. The other arguments are those of `simulate`.

    Args:
        x_end: the end point, or an array of them, each of which gets `n_path` paths.
        x0: the start, or one for each end point; by default the manifold's origin.

    Returns:
        What `simulate` does, but for `x_final`, with weighted estimates and curves. It adds
        `log_density`, the logarithm of the transition density per Riemannian volume, with
        `log_density_stderr`; `log_weight` by path; and `effective_paths`, the number of equal
        weights that would do as well. With an array of points, all but the totals `n_lost` and
        `n_guarded` gain the dimension `end`. A path that leaves the domain has the weight 0, and
        NaN as its `log_weight`.
    """
    checks.refuse(*(checks.refusal(*keyword) for keyword in others.items()))
    job, labels = validation.checked_job(
        t_start=t_start,
        t_final=t_final,
        n_div=n_div,
        n_path=n_path,
        seed=seed,
        first_path=first_path,
        noise_div=noise_div,
        times=times,
        keep_paths=keep_paths,
        keep_final=False,
        dtype=dtype,
        cores=cores,
        engine=engine,
    )
    with one_call():
        problem, start, end, count = checks.check_bridge(process, integrator, x0, x_end, costs, job)
        shape, began = process.manifold.shape, time.perf_counter()
        with precision():
            names = validation.cost_names(process, costs or {})
        runner = BridgeRunner(problem, start, np.broadcast_to(end, (count or 1, *shape)), job)
    arrays, attributes = timed_run(runner, began, progress)

    run = _dataset(runner, arrays, names, job, labels, count).assign_attrs(attributes)
    for name, given, moved in (("start_moved", x0, start), ("end_moved", x_end, end)):
        if given is not None:
            run.attrs[name] = float(np.abs(moved - np.asarray(given, float)).max())
    together = run.copy()
    if count and labels is not None:
        together["curve_count"] = run["curve_count"].sum("end")
    for message, category in doubts(together, runner.job):
        arguments.warn(message, category)
    for message in _doubts(run, runner.by_bridge(arrays["rounding"]), job):
        arguments.warn(message)
    return run


def _dataset(
    runner: BridgeRunner,
    arrays: dict[str, np.ndarray],
    names: list[str],
    job: Job,
    labels: np.ndarray | None,
    count: int | None,
) -> xr.Dataset:
    point = point_dims(len(runner.problem.process.manifold.shape))
    further = dict.fromkeys(("log_weight", "constraint_error", "lost", "guarded"), ())
    variables = {
        name: (("end", "path", *dims), runner.by_bridge(arrays[name]))
        for name, dims in (further | {"value": ("cost",), "x": ("time", *point)}).items()
        if name in arrays
    }
    coords = {
        "cost": pd.Index(names, dtype=object),
        "end": pd.RangeIndex(count or 1),
        "path": pd.RangeIndex(job.first_path, job.first_path + job.n_path),
    }
    run = weights.summarize(xr.Dataset(variables, coords).transpose("cost", ...))
    if labels is not None:
        run = weights.with_curves(run.assign_coords(time=labels), runner.curve)
    return run if count else run.isel(end=0, drop=True)


def _doubts(run: xr.Dataset, rounding: np.ndarray, job: Job) -> Iterator[str]:
    effective = run["effective_paths"].to_numpy()
    if (collapsed := weights.has_collapsed(effective, job.n_path) & (effective > 0)).any():
        worst = np.where(collapsed, effective, np.inf).argmin()
        several = f" for {collapsed.sum()} of {effective.size} end points. At end {worst},"
        which = several if effective.ndim else ":"
        yield (
            f"the weights have collapsed{which} the {job.n_path} paths count as "
            f"{effective.flat[worst]:.1f}. The density is then likely too low, and the standard "
            "errors too small. That happens near the cut locus, far in the tail, and where drift "
            "or noise changes much along the way; raise n_path, or bridge over a shorter time"
        )
    if (missed := (effective == 0) & ~run["lost"].all("path").to_numpy()).any():
        yield (
            f"no path has reached x_end{f'[{missed.argmax()}]' if missed.ndim else ''}, so its "
            "density and estimates are NaN. It may lie on another component of the manifold than "
            "x0; if not, raise n_div"
        )
    # A stray path may end up where the noise is tiny, so most of a bridge's paths must agree.
    if (worst_rounding := np.median(np.nan_to_num(rounding), axis=1).max()) > _COARSE:
        yield (
            f"in {job.dtype}, the rounding of a point is {worst_rounding:.2g} times the "
            "length of a step, which spoils the weights; use fewer steps, or more digits"
        )
