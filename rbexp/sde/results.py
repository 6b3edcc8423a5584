"""The dataset of a run, and its statistics."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from rbexp.geometry.attributes import read_only
from rbexp.sde import averages
from rbexp.sde.bridges import weights
from rbexp.sde.moments import Moments, Scrambled, margin

_CURVE = ("curve_count", "curve", "curve_stderr")
# On Sobol points, a run also keeps these for each scrambling, so that its curves can be merged.
_CURVE_PARTS = ("scrambling_count", "scrambling_curve")
# The arrays of a run that have an entry for each cost, and their further axes.
_BY_COST = {"value": (), "spread": (), "window_mean": ("window",)}


class LostPathsWarning(RuntimeWarning):
    """Some paths, or their costs, stopped being finite; the estimates leave them out."""


def biased_by_shortening(n_guarded: int, n_path: int, n_div: int) -> bool:
    """Whether so many steps were shortened that the bias may exceed the standard error.

    Each changes its path by about one step, which is 1 / sqrt(n_div) of the paths' spread, and the
    standard error is 1 / sqrt(n_path) of that spread.
    """
    return n_guarded > math.sqrt(n_path * n_div)


def point_dims(ndim: int) -> tuple[str, ...]:
    """The names of a point's axes."""
    return ("row", "col", *(f"axis_{k}" for k in range(2, ndim)))[:ndim]


def to_dataset(
    arrays: dict[str, np.ndarray],
    names: Sequence[str],
    first_path: int,
    times: np.ndarray | None,
    ndim: int,
    curve: Moments | Scrambled | None = None,
) -> xr.Dataset:
    """Label the per-path arrays of a run on a manifold whose points have `ndim` axes."""
    point = point_dims(ndim)
    axes = {"x_final": point, "x": ("time", *point)}
    variables: dict[str, Any] = {k: (("path", *axes.get(k, ())), a) for k, a in arrays.items()}
    for name in _BY_COST.keys() & arrays.keys():
        variables[name] = (("cost", "path", *_BY_COST[name]), arrays[name].swapaxes(0, 1))
    coords = {
        "cost": _cost_labels(tuple(names)).view(),
        "path": pd.RangeIndex.from_range(range(first_path, first_path + len(arrays["lost"]))),
    }
    if times is not None:
        coords["time"] = pd.Index(times, copy=False)
    summary = _statistics({name: array for name, (_, array) in variables.items()})
    summary |= {} if curve is None else _curve(curve)
    return _dataset(summary | variables, coords)


@functools.lru_cache(64)
def _cost_labels(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(read_only(np.array(names, object)), dtype=object, copy=False)


def _dataset(variables: dict[str, Any], coords: dict[str, pd.Index]) -> xr.Dataset:
    """`xr.Dataset(variables, coords)` without its alignment, which takes as long as a short run."""
    found: dict[Any, Any] = {
        name: xr.Variable(dims, array, fastpath=True) for name, (dims, array) in variables.items()
    }
    indexes: dict[Any, Any] = {}
    for name, labels in coords.items():
        labels.name = name
        indexes[name] = PandasIndex(labels, name, labels.dtype, fastpath=True)
        found |= indexes[name].create_variables()
    return xr.Dataset._construct_direct(found, set(coords), indexes=indexes)


def summarize(run: xr.Dataset) -> xr.Dataset:
    """`run` with its estimates, their errors and its totals worked out from its paths."""
    if "log_weight" in run:
        return weights.summarize(run)
    ordered = run.transpose("cost", "path", ...)
    return run.assign(_statistics({str(k): v.to_numpy() for k, v in ordered.data_vars.items()}))


def join(runs: Sequence[xr.Dataset]) -> xr.Dataset:
    """The one run that has the paths of all `runs`, which differ in `first_path` alone."""
    if "log_weight" in runs[0]:
        return weights.join(runs)
    if len({"scrambling" in run for run in runs}) > 1:
        raise ValueError("runs on Sobol points cannot be joined with runs on random noise")
    if sum(run.sizes["path"] for run in runs) >= averages.PIECES:
        runs = [run.drop_vars("window_mean", errors="ignore") for run in runs]
    whole = xr.concat(runs, "path", data_vars="minimal", coords="minimal", compat="override")
    if "curve" in whole:
        build, names = (
            (Scrambled, _CURVE_PARTS) if "scrambling" in whole else (Moments.reported, _CURVE)
        )
        pieces: list[Any] = [build(*(run[name].to_numpy() for name in names)) for run in runs]
        whole = whole.assign(_curve(functools.reduce(operator.add, pieces)))
    return summarize(whole)


def _curve(moments: Moments | Scrambled) -> dict[str, Any]:
    arrays = moments.count, moments.estimate, moments.stderr
    found: dict[str, Any] = dict(zip(_CURVE, arrays, strict=True))
    if isinstance(moments, Scrambled):
        found |= zip(_CURVE_PARTS, (moments.counts, moments.means), strict=True)
    return {name: (("cost", "time", "replicate")[: a.ndim], a) for name, a in found.items()}


def _statistics(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each cost is averaged over the paths on which it is finite."""
    moments = Moments.of(arrays["value"])
    by_cost = {"estimate": moments.estimate, "stderr": moments.stderr}
    if "scrambling" in arrays:
        parts = Scrambled.of(arrays["value"], arrays["scrambling"])
        by_cost |= {"stderr": parts.stderr, "margin": margin(parts.replicates)}
    if "window_mean" in arrays:
        errors = Moments.of(averages.pieces(arrays["window_mean"], arrays["value"])).stderr
        by_cost["stderr"] = np.where(np.isnan(errors), by_cost["stderr"], errors)
    if "spread" in arrays:
        spread = np.where(np.isnan(arrays["value"]), np.nan, arrays["spread"])
        stderr = by_cost["stderr"]
        by_cost["effective_samples"] = averages.effective_samples(spread, moments, stderr)
    totals = {
        "n_lost": np.count_nonzero(arrays["lost"]),
        "n_guarded": arrays["guarded"].sum(dtype=np.int64),
    }
    if "exited" in arrays:
        totals["n_inside"] = np.count_nonzero(~arrays["exited"] & ~np.isnan(arrays["exit_time"]))
    found: dict[str, Any] = {name: (("cost",), array) for name, array in by_cost.items()}
    return found | {name: ((), np.array(total)) for name, total in totals.items()}
