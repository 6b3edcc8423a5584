"""One cell's store, as samples. Here alone is it known which values are independent."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rbexp.analysis.bridges import pseudo_values
from rbexp.analysis.samples import Sample, describe
from rbexp.sde import averages
from rbexp.sde.moments import Scrambled
from rbexp.study.model import Cell
from rbexp.study.store import cell_store, read_store

NORMAL = 1 / 3
"""The share of a normal sample on which its variance rests."""
_READ = (
    *("scrambling_size", "scrambling_mean", "square_norm", "fourth_norm"),
    "largest_constraint_error",
    *("cost", "value", "constraint_error", "n_lost", "n_guarded", "n_inside", "scrambling"),
    *("window_mean", "effective_samples", "curve", "curve_stderr", "curve_count", "exit_time"),
    *("log_weight", "effective_paths"),
)


class Run:
    """`values` has each entry of the costs by path, and `data` the other arrays and attributes."""

    def __init__(self, cell: Cell, root: Path, more: Collection[str] = ()) -> None:
        arrays, attrs = read_store(cell_store(root, cell), (*_READ, *more))
        if not cell.settings.keep_values:
            arrays["value"] = _stand_ins(arrays)
        self.cell = cell
        self.data: dict[str, Any] = attrs | arrays
        self.values = dict(zip(arrays["cost"], arrays["value"], strict=True))
        if "log_weight" in arrays:
            self.values = pseudo_values(self.values, arrays["log_weight"])
        self._index = {name: k for k, name in enumerate(arrays["cost"])}

    def describe(self, values: np.ndarray) -> Sample:
        """The sample of any quantity that has one value for each path."""
        return describe(values, self.data.get("scrambling"))

    def sample(self, cost: str) -> Sample:
        """That of an entry. A time average over few paths rests on windows of time."""
        values = self.values[cost]
        sample = self.describe(values)
        if not self.cell.settings.keep_values and sample.by_path.stderr > 0:
            size = int(self.by_cost("scrambling_size", cost).sum())
            square, fourth = (self.by_cost(name, cost) for name in ("square_norm", "fourth_norm"))
            spread = {
                "stderr": square / (size * (size - 1)) ** 0.5,
                "effective": (square / fourth) ** 4,
            }
            spread["clipped_stderr"] = sample.by_path.clipped_stderr * (len(values) / size) ** 0.5
            return replace(sample, paths=replace(sample.by_path, size=size, **spread))
        # Paths are meant to be run until none is left, so a survival of 0 is an ordinary result.
        if "n_inside" in self.data and np.isin(values, (0, 1)).all():
            return replace(sample, trials=len(values))
        if (windows := self.by_cost("window_mean", cost)) is None:
            return sample
        pieces = describe(averages.pieces(windows, values))
        return replace(pieces, mean=sample.mean) if pieces.size > 1 else sample

    def by_cost(self, name: str, cost: str) -> Any:
        """An entry's part of an array, or None if the store has no such thing."""
        if name not in self.data or cost not in self._index:
            return None
        return self.data[name][self._index[cost]]

    def curve(self, cost: str, last: Sample) -> list[Sample] | None:
        """The entry at each of the cell's times. `last` is its sample at the end.

        Only means and standard errors are stored, so the weight of the tails is taken from `last`.
        """
        if (means := self.by_cost("curve", cost)) is None:
            return None
        counts, stderrs = (self.by_cost(name, cost) for name in ("curve_count", "curve_stderr"))
        values, hits = self.values[cost], np.nan_to_num(means * counts)
        is_share = bool(np.isin(values, (0, 1)).all() and _are_counts(hits, counts))
        ratio = last.effective / last.size if last.stderr > 0 and not is_share else NORMAL
        found = []
        for count, mean, stderr in zip(counts.tolist(), means, stderrs, strict=True):
            size, paths = count, None
            if last.paths:
                size, paths = min(count, last.size), replace(last.paths, size=count, mean=mean)
            trials = count * is_share
            found.append(Sample(size, mean, stderr, 0.0, size * ratio, paths=paths, trials=trials))
        return found


def _stand_ins(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """The values of the kept paths, each scrambling's shifted to the mean of all its paths.

    Any sum or difference of them then has the mean and the standard error of the whole run.
    """
    values, scramblings = arrays["value"], arrays["scrambling"]
    whole = Scrambled(arrays["scrambling_size"], arrays["scrambling_mean"])
    if whole.count.max(initial=0) <= len(scramblings):
        return values
    return values + (whole.replicates - Scrambled.of(values, scramblings).means)[:, scramblings]


def _are_counts(hits: np.ndarray, counts: np.ndarray) -> bool:
    whole = hits.round()
    return bool(np.all((np.abs(hits - whole) < 1e-3) & (whole >= 0) & (whole <= counts)))
