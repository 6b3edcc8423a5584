"""The dataset of a run, and its statistics."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


class LostPathsWarning(RuntimeWarning):
    """Some paths, or their costs, stopped being finite; the estimates leave them out."""


def biased_by_shortening(n_guarded: int, n_path: int, n_div: int) -> bool:
    """Whether so many steps were shortened that the bias may exceed the standard error.

    Each changes its path by about one step, which is 1 / sqrt(n_div) of the paths' spread, and the
    standard error is 1 / sqrt(n_path) of that spread.
    """
    return n_guarded > math.sqrt(n_path * n_div)


def to_dataset(
    arrays: dict[str, np.ndarray],
    names: Sequence[str],
    first_path: int,
    times: np.ndarray | None,
    ndim: int,
) -> xr.Dataset:
    """Label the per-path arrays of a run on a manifold whose points have `ndim` axes."""
    point = ("row", "col", *(f"axis_{k}" for k in range(2, ndim)))[:ndim]
    axes = {"x_final": point, "x": ("time", *point)}
    variables: dict[str, Any] = {k: (("path", *axes.get(k, ())), a) for k, a in arrays.items()}
    variables["value"] = (("cost", "path"), arrays["value"].T)
    coords = {
        "cost": pd.Index(names, dtype=object),
        "path": pd.RangeIndex(first_path, first_path + len(arrays["lost"])),
    }
    summary = _statistics(arrays["value"].T, arrays["lost"], arrays["guarded"])
    return xr.Dataset(summary | variables, coords if times is None else coords | {"time": times})


def summarize(run: xr.Dataset) -> xr.Dataset:
    """`run` with `estimate`, `stderr`, `n_lost` and `n_guarded` worked out from its paths."""
    values = run["value"].transpose("cost", "path").to_numpy()
    return run.assign(_statistics(values, run["lost"].to_numpy(), run["guarded"].to_numpy()))


def _statistics(values: np.ndarray, lost: np.ndarray, guarded: np.ndarray) -> dict[str, Any]:
    """Each cost is averaged over the paths on which it is finite."""
    estimates, errors = np.full((2, len(values)), np.nan)
    for index, row in enumerate(values):
        finite = np.isfinite(row)
        kept = np.ascontiguousarray(row if finite.all() else row[finite], dtype=float)
        if len(kept):
            # In units of the largest value the squares neither overflow nor underflow.
            unit = 2.0 ** (math.frexp(max(kept.max(), -kept.min()))[1] - 1)
            kept = kept / unit
            estimates[index] = unit * kept.mean()
        if len(kept) > 1:
            errors[index] = unit * (kept.std(ddof=1) / np.sqrt(len(kept)))
    return {
        "estimate": ("cost", estimates),
        "stderr": ("cost", errors),
        "n_lost": int(lost.sum()),
        "n_guarded": int(guarded.sum(dtype=np.int64)),
    }
