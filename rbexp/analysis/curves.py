"""Curves: every row of the table at each of its cell's times, with references and verdicts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import columns, comparisons, targets, words
from rbexp.analysis.samples import Sample
from rbexp.analysis.targets import Row
from rbexp.analysis.verdicts import Comparison
from rbexp.reference.finite_time import Value

SKEWNESS = 8**0.5
"""The least that is allowed for: that of a squared normal, as many costs are at early times."""


def tabulate(table: pd.DataFrame) -> pd.DataFrame:
    """One line for each time of each judged row that has a curve. `row` is that row's index."""
    lines: list[dict[str, Any]] = []
    compared: dict[int, Comparison] = {}
    for row in table[table["curve"].notna()].itertuples():
        for line, comparison in _points(row):
            if comparison:
                compared[len(lines)] = comparison
            lines.append(line)
    curves = pd.DataFrame(lines)
    judged = comparisons.judged(compared, "z", "verdict").reindex(curves.index)
    verdict = curves["verdict"].mask(judged["verdict"].notna(), judged["verdict"])
    curves = curves.assign(z=judged["z"], verdict=verdict)
    return columns.completed(curves, columns.CURVE_COLUMNS)


def with_pooled(curves: pd.DataFrame, pools: pd.DataFrame, pool_of: pd.Series) -> pd.DataFrame:
    """Give every line the findings of all the seeds. `pool_of` has the pool of each row."""
    places = pd.MultiIndex.from_arrays([pool_of[curves["row"]], curves["time"]])
    found = pools.set_index(["row", "time"]).filter(columns.POOLED).add_prefix("pooled_")
    return curves.join(found.loc[places].set_axis(curves.index))


def _points(row: Row) -> Iterator[tuple[dict[str, Any], Comparison | None]]:
    times = row.entry.cell.settings.times
    found = targets.along(row, times, [sample.stderr for sample in row.curve])
    size = max((abs(target.value) for target in found if target), default=0.0)
    for t, sample, target in zip(times, row.curve, found, strict=True):
        if t == row.t_final and not sample.trials:
            sample = row.sample
        line = {"row": row.Index, "time": t, "estimate": sample.mean, "stderr": sample.stderr}
        line["degrees_of_freedom"] = sample.freedom
        unusable = _unusable(row, sample)
        line["verdict"] = unusable or words.NO_REFERENCE
        if not target:
            yield line, None
            continue
        line.update(
            reference=target.value, reference_error=target.error, reference_kind=target.kind
        )
        yield line, replace(_comparison(row, t, sample, target, size), unusable=unusable)


def _unusable(row: Row, sample: Sample) -> str:
    """The verdict of the row, if its fault holds for the whole curve."""
    if sample.trials and row.unusable == words.HEAVY_TAILS:
        return ""
    has_gaps = 0 < sample.by_path.size < row.n_path
    return row.unusable or (words.LOST_PATHS if has_gaps else "")


def _comparison(row: Row, t: float, sample: Sample, target: Value, size: float) -> Comparison:
    """`size` is the largest of the curve's targets."""
    if sample is not row.sample and not sample.trials:
        # The skewness at this time is not known, so it is taken to lie on the side that misleads.
        skewness = max(abs(row.sample.skewness), SKEWNESS * (row.sample.paths is None))
        sample = replace(sample, skewness=skewness * np.sign(target.value - sample.mean))
    found = comparisons.with_reference(row, sample, target, t)
    if t == 0:  # all paths are alike, so rounding is measured by the rest of the curve
        slack = comparisons.ROUNDING[row.entry.cell.settings.dtype] * max(size, row.deviation)
        found = replace(found, rounding=found.rounding + slack, flat=True)
    return replace(found, ladder=(row.ladder, t))
