"""Statistics of weighted paths. Weights are held as logarithms, and a lost path's is NaN."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import xarray as xr

from rbexp.geometry import arguments


def relative_weights(log_weight: Any) -> tuple[Any, Any]:
    """The weights over their mean along the last axis, and the logarithm of that mean.

    The weight of a lost path is 0. This serves NumPy and JAX alike.
    """
    xp = arguments.namespace(log_weight)
    log_weight = xp.where(xp.isnan(log_weight), -np.inf, log_weight)
    largest = log_weight.max(-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        weights = xp.exp(log_weight - largest)
    mean = weights.mean(-1, keepdims=True)
    return weights / mean, (largest + xp.log(mean))[..., 0]


def density(log_weight: Any) -> tuple[Any, Any, Any]:
    """The logarithm of the mean weight, its standard error, and the effective number of paths."""
    weights, log_mean = relative_weights(log_weight)
    count, variance = weights.shape[-1], ((weights - 1) ** 2).mean(-1)
    return log_mean, (variance / (count - 1 or np.nan)) ** 0.5, count / (1 + variance)


def has_collapsed(effective_paths: Any, n_path: int) -> Any:
    """Whether a few paths carry the weight, so that the standard errors cannot be trusted.

    Weights that vary more have a longer tail, which a sample must be larger to show.
    """
    return effective_paths < min(n_path / 2, 3 * n_path**0.5)


@dataclass(frozen=True)
class WeightedMoments:
    """What the weighted means of many samples and their errors need, when those come in pieces.

    The error of a weighted mean rests on the squared weights, under which the values have the mean
    `center` and the standard deviation `spread`. An empty sample has zeros for these.
    """

    count: np.ndarray
    log_total: np.ndarray
    log_squares: np.ndarray
    mean: np.ndarray
    center: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, log_weight: np.ndarray) -> "WeightedMoments":
        """Of the finite `values` along the last axis. `log_weight` broadcasts against them."""
        is_kept = np.isfinite(values) & ~np.isnan(log_weight)
        if not is_kept.all():
            values, log_weight = np.where(is_kept, values, 0), np.where(is_kept, log_weight, np.nan)
        weights, log_mean = relative_weights(log_weight.astype(float))
        weights = np.nan_to_num(weights / weights.shape[-1])
        log_total = np.fmax(log_mean + np.log(weights.shape[-1]), -np.inf)
        squares = weights**2
        total = np.maximum(squares.sum(-1), np.finfo(float).tiny)
        squares /= total[..., None]
        mean, center = (weights * values).sum(-1), (squares * values).sum(-1)
        # In units of the largest term the squares neither overflow nor underflow.
        terms = np.sqrt(squares) * np.abs(values - center[..., None])
        unit = np.maximum(terms.max(-1), np.finfo(float).tiny)
        spread = unit * np.linalg.norm(terms / unit[..., None], axis=-1)
        sums = np.broadcast_arrays(is_kept.sum(-1), log_total, 2 * log_total + np.log(total))
        return cls(sums[0], sums[1], sums[2], mean, center, spread)

    def __add__(self, other: "WeightedMoments") -> "WeightedMoments":
        log_total, share = _sum_and_share(self.log_total, other.log_total)
        log_squares, part = _sum_and_share(self.log_squares, other.log_squares)
        within = np.hypot(self.spread * np.sqrt(1 - part), other.spread * np.sqrt(part))
        return WeightedMoments(
            self.count + other.count,
            log_total,
            log_squares,
            self.mean * (1 - share) + other.mean * share,
            self.center * (1 - part) + other.center * part,
            np.hypot(within, (other.center - self.center) * np.sqrt(part * (1 - part))),
        )

    @property
    def estimate(self) -> np.ndarray:
        return np.where(self.log_total > -np.inf, self.mean, np.nan)

    @property
    def stderr(self) -> np.ndarray:
        """By the delta method. For equal weights it is the usual one."""
        count = np.where(self.count > 1, self.count, np.nan)
        with np.errstate(invalid="ignore"):
            factor = np.exp(self.log_squares - 2 * self.log_total) * count / (count - 1)
        return np.hypot(self.spread, self.center - self.mean) * np.sqrt(factor)


def _sum_and_share(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the logarithms of two numbers, that of their sum, and the second one's share of it."""
    total = np.logaddexp(first, second)
    return total, np.exp(second - np.where(total > -np.inf, total, 0))


def with_curves(run: xr.Dataset, moments: WeightedMoments) -> xr.Dataset:
    """`run` with its curves, and with `curve_moments`, from which `join` merges them."""
    dims = ("cost", *run["log_weight"].dims[:-1], "time")
    return run.assign(
        curve=(dims, moments.estimate),
        curve_stderr=(dims, moments.stderr),
        curve_count=(dims, moments.count.astype(int)),
        curve_moments=(("moment", *dims), np.stack(astuple(moments))),
    )


def summarize(run: xr.Dataset) -> xr.Dataset:
    """`run` with its density, its weighted estimates and its totals worked out from its paths."""
    log_weight = run["log_weight"].transpose(..., "path")
    dims, logs = log_weight.dims[:-1], log_weight.to_numpy()
    moments = WeightedMoments.of(run["value"].transpose("cost", *dims, "path").to_numpy(), logs)
    log_density, error, effective = density(logs)
    return run.assign(
        log_density=(dims, log_density),
        log_density_stderr=(dims, error),
        effective_paths=(dims, np.nan_to_num(effective)),
        estimate=(("cost", *dims), moments.estimate),
        stderr=(("cost", *dims), moments.stderr),
        n_lost=int(run["lost"].sum()),
        n_guarded=int(run["guarded"].to_numpy().sum(dtype=np.int64)),
    )


def join(runs: Sequence[xr.Dataset]) -> xr.Dataset:
    """The one run that has the paths of all `runs`, which differ in `first_path` alone."""
    whole = xr.concat(runs, "path", data_vars="minimal", coords="minimal", compat="override")
    if "curve_moments" in whole:
        pieces = (WeightedMoments(*run["curve_moments"].to_numpy()) for run in runs)
        whole = with_curves(whole, functools.reduce(operator.add, pieces))
    return summarize(whole)
