"""`simulate`: paths of a process, and their costs with error bars."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from rbexp.engine.memo import one_call
from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.sde import continuation, validation
from rbexp.sde.cost import Cost
from rbexp.sde.doubts import doubts
from rbexp.sde.integrators.base import Integrator
from rbexp.sde.processes import Process
from rbexp.sde.results import to_dataset
from rbexp.sde.runner import Runner


def progress_bar(total: float, progress: bool | None) -> tqdm:
    """A bar that counts path-steps; by default it appears once a call has lasted two seconds."""
    delay = 0 if progress else 2
    return tqdm(total=total, unit="step", unit_scale=True, delay=delay, disable=progress is False)


def timed_run(
    runner: Runner, began: float, progress: bool | None
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The runner's results, and the attributes of a run whose set-up started at `began`."""
    job = runner.job
    if progress is False:
        arrays = runner.run(lambda _: None)
    else:
        with progress_bar(job.n_path * job.n_div, progress) as bar:
            arrays = runner.run(bar.update)
    return arrays, {
        "t_start": job.t_start,
        "t_final": job.t_final,
        "n_div": job.n_div,
        "seed": job.seed,
        "sampling": job.sampling,
        "engine": runner.engine,
        "engine_reason": runner.reason,
        "n_devices": runner.n_devices,
        "compile_seconds": runner.compile_seconds,
        "run_seconds": max(time.perf_counter() - began - runner.compile_seconds, 0),
    }


def simulate(
    process: Process,
    *,
    integrator: str | Integrator = "ito",
    t_final: float,
    n_div: int,
    n_path: int,
    t_start: float = 0.0,
    seed: Any = 0,
    x0: Any = None,
    costs: Mapping[str, Cost] | None = None,
    times: Any = None,
    region: Callable[[Any], Any] | None = None,
    keep_paths: bool = True,
    keep_final: bool = True,
    dtype: Any = "float64",
    first_path: int = 0,
    noise_div: int | None = None,
    sampling: str = "random",
    cores: int | None = None,
    engine: str = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `n_path` paths of `process` from `t_start` to `t_final`, in `n_div` equal steps.

    Args:
        integrator: a name, such as "ito" or "weak2", or an `Integrator`.
        t_start: to continue a run, the time at which it ended. With its seed, its step and its
            `x_final` as `x0`, the two legs are one long run.
        seed: a whole number or a JAX key. A path's noise depends on it and on its index alone.
        x0: the start, or one for each path; by default the manifold's origin.
        costs: what to measure on each path, by name. An array gives entries such as `m[0, 1]`.
        times: grid times at which to report each cost too, as if the run ended there.
        region: a smooth function of a point, positive inside. A path stops where it reaches 0.
        keep_paths: whether to keep every path's point at `times`, as `x`.
        keep_final: whether to keep the last points, as `x_final`.
        dtype: "float64" or "float32".
        first_path: the index of the first path, to extend a run or split it.
        noise_div: a multiple of `n_div`. Runs that share it and the seed share Brownian paths.
        sampling: "random", or "sobol" for scrambled Sobol points, whose error is smaller as a rule.
            It then comes from 32 scramblings, and two legs have the law of the long run but not
            its paths. Take a power of 2 for `n_path`.
        cores: the number of threads; by default all that the process may use.
        engine: "native", "xla", or "auto" for the one that suits the problem.
        progress: whether to show a bar; by default it appears after two seconds.

    Returns:
        `estimate` and `stderr` by cost; `value` by cost and path; `x_final`, `constraint_error`,
        `lost` and `guarded` (steps shortened to stay in the domain) by path; and the totals
        `n_lost` and `n_guarded`. A path is lost if its point or a cost stops being finite. It is
        warned about, and the costs that it spoils are NaN and left out of their estimates.

        `times` adds `curve`, `curve_stderr` and `curve_count` by cost and time. `region` adds
        `exit_time`, `exited` and `abrupt` by path, and `n_inside`, the number that never left.
        An average among the costs adds `effective_samples` by cost. Sobol sampling adds
        `scrambling` by path, and by cost the `margin`, which is the half-width of a 95% interval.
    """
    job, labels = validation.checked_job(
        t_start=t_start,
        t_final=t_final,
        n_div=n_div,
        n_path=n_path,
        seed=seed,
        first_path=first_path,
        noise_div=noise_div,
        sampling=sampling,
        times=times,
        keep_paths=keep_paths,
        keep_final=keep_final,
        dtype=dtype,
        cores=cores,
        engine=engine,
    )
    with one_call():
        problem, start = validation.check_problem(
            process, integrator, job.t_final, x0, costs, job.n_path, job.t_start, region
        )
        shape, began = process.manifold.shape, time.perf_counter()
        before = {} if x0 is None else continuation.history(x0, shape)
        if continuation.replays(before, job):
            arguments.warn(
                "x0 comes from a run that used the same noise, so these paths would repeat its "
                "increments and have the wrong law. Pass the time at which it ended as t_start, "
                "and keep its step; or pass another seed"
            )
        with precision():
            names = validation.cost_names(process, costs or {})
        runner = Runner(problem, start, job)
    arrays, attributes = timed_run(runner, began, progress)

    run = to_dataset(arrays, names, job.first_path, labels, len(shape), runner.curve)
    run.attrs.update(attributes)
    if x0 is not None:
        run.attrs["start_moved"] = float(np.abs(start - np.asarray(x0, float)).max())
    continuation.record(run, before, job)
    for message, category in doubts(run, job):
        arguments.warn(message, category)
    return run
