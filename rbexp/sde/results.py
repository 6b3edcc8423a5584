"""The dataset of a run, and its statistics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr


class LostPathsWarning(RuntimeWarning):
    """Some paths, or their costs, stopped being finite; the estimates leave them out."""


def to_dataset(
    arrays: dict[str, np.ndarray],
    names: Sequence[str],
    first_path: int,
    times: np.ndarray | None,
    ndim: int,
) -> xr.Dataset:
    """Label the per-path arrays of a run on a manifold whose points have `ndim` axes."""
    point = ("row", "col", *(f"axis_{k}" for k in range(2, ndim)))[:ndim]
    axes = {"value": ("cost",), "x_final": point, "x": ("time", *point)}
    run = xr.Dataset(
        {name: (("path", *axes.get(name, ())), array) for name, array in arrays.items()},
        coords={
            "cost": pd.Index(names, dtype=object),
            "path": pd.RangeIndex(first_path, first_path + len(arrays["lost"])),
        },
    )
    run["value"] = run["value"].transpose("cost", "path")
    return summarize(run if times is None else run.assign_coords(time=times))


def summarize(run: xr.Dataset) -> xr.Dataset:
    """`run` with `estimate`, `stderr`, `n_lost` and `n_guarded` worked out from its paths."""
    estimates, errors = [], []
    for values in run["value"].transpose("cost", "path").to_numpy():
        finite = np.isfinite(values)
        kept = np.ascontiguousarray(values if finite.all() else values[finite], dtype=float)
        estimates.append(kept.mean() if len(kept) else np.nan)
        errors.append(kept.std(ddof=1) / np.sqrt(len(kept)) if len(kept) > 1 else np.nan)
    return run.assign(
        estimate=("cost", np.array(estimates, dtype=float)),
        stderr=("cost", np.array(errors, dtype=float)),
        n_lost=int(run["lost"].to_numpy().sum()),
        n_guarded=int(run["guarded"].to_numpy().sum(dtype=np.int64)),
    )
