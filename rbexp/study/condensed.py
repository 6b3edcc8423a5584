"""A cell's store with `keep_values: false`: the first paths, and the sums of all the others."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
import xarray as xr

from rbexp.sde.moments import Moments, Scrambled, margin
from rbexp.sde.results import join

KEPT_PATHS = 2**14
"""So many paths show the shape of a cost's law, and take under a megabyte."""
_PARTS, _NORMS = ("scrambling_size", "scrambling_mean"), ("square_norm", "fourth_norm")


def condense(run: xr.Dataset) -> xr.Dataset:
    """`run` without its later paths. Its estimates, errors and totals remain those of all."""
    values = run["value"].to_numpy()
    parts = Scrambled.of(values, run["scrambling"].to_numpy())
    deviations = np.fmax(np.abs(values - parts.estimate[:, None]), 0)
    kept = run.isel(path=slice(max(KEPT_PATHS - int(run["path"][0]), 0)))
    largest = np.fmax.reduce(run["constraint_error"].to_numpy())
    return _with_sums(kept, parts, _norm(deviations, 2), _norm(deviations, 4), largest)


def join_condensed(runs: Sequence[xr.Dataset]) -> xr.Dataset:
    """As `results.join`. Fourth powers stay about the mean of each run, which is near enough."""
    pieces = [Scrambled(*(run[name].to_numpy() for name in _PARTS)) for run in runs]
    squares, fourths = (np.array([run[name] for run in runs]) for name in _NORMS)
    moments = (
        Moments(p.count, np.nan_to_num(p.estimate), root)
        for p, root in zip(pieces, squares, strict=True)
    )
    parts, root = (
        functools.reduce(operator.add, pieces),
        functools.reduce(operator.add, moments).root,
    )
    largest = np.fmax.reduce([run["largest_constraint_error"].item() for run in runs])
    totals = {name: sum(run[name].item() for run in runs) for name in ("n_lost", "n_guarded")}
    return _with_sums(join(runs).assign(totals), parts, root, _norm(fourths.T, 4), largest)


def _norm(sizes: np.ndarray, power: int) -> np.ndarray:
    """The root of the sum of the powers along the last axis, in any units."""
    largest = sizes.max(-1, keepdims=True)
    squares = np.square(sizes / np.where(largest > 0, largest, 1))
    return largest[..., 0] * (squares ** (power // 2)).sum(-1) ** (1 / power)


def _with_sums(
    run: xr.Dataset, parts: Scrambled, square: np.ndarray, fourth: np.ndarray, largest: float
) -> xr.Dataset:
    names = (*_PARTS, *_NORMS, "estimate", "stderr", "margin")
    arrays = (
        parts.counts,
        parts.means,
        square,
        fourth,
        parts.estimate,
        parts.stderr,
        margin(parts.replicates),
    )
    by_cost = {k: (("cost", "replicate")[: a.ndim], a) for k, a in zip(names, arrays, strict=True)}
    return run.assign(by_cost | {"largest_constraint_error": largest})
