"""The reasons not to trust a run's estimates, as warnings."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from rbexp.sde import averages
from rbexp.sde.job import Job
from rbexp.sde.results import LostPathsWarning, biased_by_shortening

# Beyond so many steps from time 0, float32 rounds away over 1% of what one step adds.
_FLOAT32_STEPS = 200_000
# With this share of abrupt exits, a mean exit time from a square was about 0.5% too long.
_ABRUPT_SHARE = 0.05
ABRUPT_EXITS = (
    "came where the region's slope had shown no boundary, so crossings between steps were missed "
    "and exit times may be too long. Give the region a finite slope everywhere inside, scale its "
    "walls alike, or take shorter steps"
)


def abrupt_share(abrupt: np.ndarray, exited: np.ndarray) -> float:
    """The share of the exits that were abrupt, or 0 if it is too small to matter."""
    share = (abrupt & exited).sum() / max(exited.sum(), 1)
    return float(share) if share > _ABRUPT_SHARE else 0.0


class _Arrays:
    """The arrays of a run by name. Most are never read, and fetching all would take long."""

    def __init__(self, run: xr.Dataset) -> None:
        self._variables = run.variables

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def __getitem__(self, name: str) -> np.ndarray:
        return self._variables[name].values


def doubts(run: xr.Dataset, job: Job) -> Iterator[tuple[str, type[Warning]]]:
    """Each message with its category."""
    data = _Arrays(run)
    for message in (*_lost_paths(data, job), *_gaps(data, job)):
        yield message, LostPathsWarning
    for message in (*_biases(data, job), *_short_chains(data, job)):
        yield message, RuntimeWarning


def _lost_paths(data: _Arrays, job: Job) -> Iterator[str]:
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


def _gaps(data: _Arrays, job: Job) -> Iterator[str]:
    if "curve_count" not in data:
        return
    count = data["curve_count"]
    # Where no path has a value, as before a burn-in, the curve is NaN and misleads nobody.
    if (short := (count > 0) & (count < job.n_path - data["n_lost"])).any():
        entry, time = np.argwhere(short)[0]
        yield (
            f"the cost {data['cost'][entry]!r} is not finite on {job.n_path - count[entry, time]} "
            f"of {job.n_path} paths at time {data['time'][time]:g}. The curves leave out such "
            "values, and curve_count says how many remain"
        )


def _biases(data: _Arrays, job: Job) -> Iterator[str]:
    if "n_inside" in data and (inside := int(data["n_inside"])):
        yield (
            f"{inside} of {job.n_path} paths had not left the region by t_final = {job.t_final:g}. "
            "They count as stopped then, so a mean exit time is too low; raise t_final, which "
            "costs time only for those paths. Survival curves are right as they are"
        )
    if "abrupt" in data and (abrupt := abrupt_share(data["abrupt"], data["exited"])):
        yield f"{abrupt:.0%} of the exits {ABRUPT_EXITS}"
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


def _short_chains(data: _Arrays, job: Job) -> Iterator[str]:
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
    # A constant has no correlation to measure, and an error of a few roundings.
    rounding = 8 * np.finfo(job.dtype).eps * np.abs(data["estimate"])
    is_average = ~np.isnan(data["spread"]).all(1) & np.isfinite(data["estimate"])
    unknown = is_average & np.isnan(data["effective_samples"]) & ~(data["stderr"] <= rounding)
    if unknown.any():
        yield (
            f"the correlation of the average {data['cost'][unknown.argmax()]!r} could not be "
            "measured, so its stderr may be too small or NaN. Either the run is too short, or "
            f"{job.dtype} cannot hold its variance: shift and scale it to a size near 1"
        )
