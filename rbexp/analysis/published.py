"""Judge the paper's values against the rows whose settings are the paper's."""

from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import verdicts, words
from rbexp.analysis.comparisons import framed
from rbexp.analysis.paper import Paper, Published
from rbexp.analysis.targets import Row
from rbexp.analysis.verdicts import Comparison

MIN_CLIPPED = 500
"""The fewest paths whose clipped mean is close enough to normal."""


def compare_with_paper(
    table: pd.DataFrame, paper: Paper, at_any_step: bool = False
) -> pd.DataFrame:
    """With `at_any_step`, the finest row of each ladder gets Table 1's mean over the methods."""
    look_up = paper.table_one if at_any_step else paper.values
    if at_any_step:
        table = table[table["n_div"] == table.groupby("ladder")["n_div"].transform("max")]
    pairs = [
        (row, found[0])
        for row in table.itertuples()
        if (found := look_up(row.entry.cell.settings, row.cost))
    ]
    limit = verdicts.threshold(len(pairs))
    return framed({row.Index: _compare(row, published, limit) for row, published in pairs})


def _compare(row: Row, published: Published, limit: float) -> dict[str, Any]:
    """The paper gives no errors: its paths are taken to have the spread of ours."""
    sample = row.sample.by_path
    scale = np.sqrt(sample.size / published.n_path)
    comparison = Comparison(sample, published.value, scale * sample.stderr, published.rounding)
    # A long tail can move their mean one way only, so the other way is tested without the tail.
    shortfall = np.sign(sample.skewness) * (sample.clipped_mean - published.value)
    noise = sample.clipped_stderr * np.hypot(1, scale)
    trusted = sample.size >= MIN_CLIPPED and not row.n_lost
    if shortfall - published.rounding > limit * noise and trusted:
        verdict = words.DIFFERS
    elif row.unusable:
        verdict = row.unusable
    elif np.isnan(sample.stderr):
        verdict = words.UNRESOLVED
    else:
        verdict = words.DIFFERS if verdicts.is_significant(comparison, limit) else words.AGREES
    return {
        "published": published.value,
        "published_error": comparison.error,
        "published_source": published.source,
        "published_limit": published.limit,
        "published_z": comparison.z,
        "published_verdict": verdict,
    }
