"""`simulate`: paths of a process, and their costs with error bars."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from rbexp.geometry import arguments
from rbexp.sde import validation
from rbexp.sde.cost import Cost
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.processes import Process
from rbexp.sde.results import LostPathsWarning, to_dataset
from rbexp.sde.runner import Job, Runner


def progress_bar(total: float, progress: bool | None) -> tqdm:
    """A bar that counts path-steps; by default it appears once a call has lasted two seconds."""
    delay = 0 if progress else 2
    return tqdm(total=total, unit="step", unit_scale=True, delay=delay, disable=progress is False)


def simulate(
    process: Process,
    *,
    integrator: str | Integrator = "ito",
    t_final: float,
    n_div: int,
    n_path: int,
    seed: int = 0,
    x0: Any = None,
    costs: Mapping[str, Cost] | None = None,
    times: Any = None,
    keep_final: bool = True,
    dtype: Any = "float64",
    first_path: int = 0,
    noise_div: int | None = None,
    cores: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `n_path` paths of `process` from 0 to `t_final`, in `n_div` equal steps.

    Args:
        integrator: a name, such as "ito" or "weak2", or an `Integrator`.
        seed: a path's noise depends on it and on the path's index alone.
        x0: the start, or one for each path; by default the manifold's origin.
        costs: what to measure on each path, by name.
        times: grid times at which to keep every path's point, as `x`.
        keep_final: whether to keep the last points, as `x_final`.
        dtype: "float64" or "float32".
        first_path: the index of the first path, to extend a run or split it.
        noise_div: a multiple of `n_div`. Runs that share it and the seed share Brownian paths.
        cores: the number of threads; by default all that the process may use.
        progress: whether to show a bar; by default it appears after two seconds.

    Returns:
        `estimate` and `stderr` by cost; `value` by cost and path; `x_final`, `constraint_error`,
        `lost` and `guarded` (steps shortened to stay in the domain) by path; and the totals
        `n_lost` and `n_guarded`. A path is lost if its point or a cost stops being finite. It is
        warned about, and the costs that it spoils are NaN and left out of their estimates.
    """
    n_div, n_path = validation.checked_sizes(n_div, n_path)
    t_final = arguments.positive_number("t_final", t_final)
    if noise_div is not None:
        noise_div = arguments.whole_number("noise_div", noise_div, below=validation.MAX_STEPS)
        if noise_div % n_div:
            raise ValueError(f"noise_div must be a multiple of n_div = {n_div}, not {noise_div}")
    dtype = getattr(dtype, "__name__", str(dtype))
    job = Job(
        t_final=t_final,
        n_div=n_div,
        n_path=n_path,
        seed=validation.checked_seed(seed),
        first_path=arguments.whole_number("first_path", first_path, least=0, below=2**62),
        noise_div=noise_div,
        saved_steps=None if times is None else validation.checked_times(times, t_final, n_div),
        keep_final=keep_final,
        dtype=arguments.one_of("dtype", dtype, ("float64", "float32")),
        cores=None if cores is None else arguments.whole_number("cores", cores),
    )
    problem, start = validation.check_problem(process, integrator, t_final, x0, costs, n_path)

    began = time.perf_counter()
    runner = Runner(problem, start, job)
    with progress_bar(n_path * n_div, progress) as bar:
        arrays = runner.run(bar.update)
    compiling, elapsed = runner.compile_seconds, time.perf_counter() - began
    seconds = {"compile_seconds": compiling, "run_seconds": max(elapsed - compiling, 0)}

    labels = None
    if job.saved_steps is not None:
        given = np.atleast_1d(times)
        # Times in float32 would make labels that no number typed by the user selects.
        labels = given if given.dtype == float else job.saved_steps * t_final / n_div
    run = to_dataset(arrays, list(costs or {}), job.first_path, labels, len(process.manifold.shape))
    run.attrs.update(
        t_final=t_final, n_div=n_div, seed=job.seed, n_devices=len(set(runner.devices)), **seconds
    )
    _warn_of_lost_paths(run)
    return run


def _warn_of_lost_paths(run: xr.Dataset) -> None:
    lost = int(run["n_lost"])
    if not lost:
        return
    off = int((~np.isfinite(run["constraint_error"].to_numpy())).sum())
    causes = [f"{off} left the manifold's domain or overflowed"] if off else []
    if lost > off:
        causes.append(f"{lost - off} have a cost that is not finite")
    warnings.warn(
        f"{lost} of {run.sizes['path']} paths were lost: {' and '.join(causes)}. "
        "The estimates leave them out, and may be biased",
        LostPathsWarning,
        stacklevel=3,
    )
