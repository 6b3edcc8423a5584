"""The reasons not to trust a run's estimates, as warnings."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from rbexp.sde import averages
from rbexp.sde.job import Job
from rbexp.sde.results import LostPathsWarning, biased_by_shortening

# Beyond so many steps from time 0, float32 rounds away over 1% of what one step adds.
_FLOAT32_STEPS = 200_000


def doubts(run: xr.Dataset, job: Job) -> Iterator[tuple[str, type[Warning]]]:
    """Each message with its category."""
    data = {str(name): variable.data for name, variable in run.variables.items() if name != "path"}
    for message in (*_lost_paths(data, job), *_gaps(data, job)):
        yield message, LostPathsWarning
    for message in (*_biases(data, job), *_short_chains(data, job)):
        yield message, RuntimeWarning


def _lost_paths(data: dict[str, np.ndarray], job: Job) -> Iterator[str]:
    if lost := int(data["n_lost"]):
        off = int((~np.isfinite(data["constraint_error"])).sum())
        causes = [f"{off} left the manifold's domain or overflowed or underflowed"] if off else []
        if off and "exited" in data:
            causes[0] += ", or met a region that is not finite or has no slope at its boundary"
        if lost > off:
            causes.append(f"{lost - off} have a cost that is not finite")
        yield (
            f"{lost} of {job.n_path} paths were lost: {' and '.join(causes)}. "
            "The estimates leave them out, and may be biased"
        )


def _gaps(data: dict[str, np.ndarray], job: Job) -> Iterator[str]:
    if "curve_count" not in data:
        return
    count = data["curve_count"]
    short = count < job.n_path - data["n_lost"]
    if "spread" in data:  # An average has no value before its burn-in.
        short &= (count > 0) | np.isnan(data["spread"]).all(1)[:, None]
    if short.any():
        entry, time = np.argwhere(short)[0]
        yield (
            f"the cost {data['cost'][entry]!r} is not finite on {job.n_path - count[entry, time]} "
            f"of {job.n_path} paths at time {data['time'][time]:g}. The curves leave out such "
            "values, and curve_count says how many remain"
        )


def _biases(data: dict[str, np.ndarray], job: Job) -> Iterator[str]:
    if inside := int(data.get("n_inside", 0)):
        yield (
            f"{inside} of {job.n_path} paths had not left the region by t_final = {job.t_final:g}. "
            "They count as stopped then, so a mean exit time is too low; raise t_final, which "
            "costs time only for those paths. Survival curves are right as they are"
        )
    if biased_by_shortening(shortened := int(data["n_guarded"]), job.n_path, job.n_div):
        yield (
            f"{shortened} steps, {shortened / job.n_path:.2g} for each path, were shortened to "
            "stay in the domain. That may bias the estimates by more than their standard errors; "
            "raise n_div until they stop moving"
        )
    if job.dtype == "float32":
        latest = np.fmax.reduce(data["exit_time"]) if "exited" in data else job.t_final
        if latest / job.clock.h > _FLOAT32_STEPS:
            yield (
                "in float32, steps this short lose much of the drift and of the time to rounding; "
                "use float64, or fewer steps"
            )


def _short_chains(data: dict[str, np.ndarray], job: Job) -> Iterator[str]:
    if "window_mean" not in data:
        return
    needed = averages.SHORTEST_WINDOW * job.n_path * averages.n_pieces(job.n_path)
    if (short := np.flatnonzero(data["effective_samples"] < needed)).size:
        yield (
            f"the average {data['cost'][short[0]]!r} has about "
            f"{data['effective_samples'][short[0]]:.0f} effective samples, too few to measure its "
            f"correlation, so its stderr may be too small. Run until it has {needed}, or take "
            f"{averages.PIECES} paths or more"
        )
