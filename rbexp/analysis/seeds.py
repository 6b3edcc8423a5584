"""Seeds are replicates: pool them, and test their spread against their standard errors."""

import numpy as np
import pandas as pd
from scipy.special import fdtr, fdtrc

from rbexp.analysis import columns, words
from rbexp.analysis.rows import SAMPLES
from rbexp.analysis.samples import Sample, merge
from rbexp.analysis.verdicts import FALSE_ALARMS


def pooled(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for all the seeds of a setting, as if one cell had run all their paths."""
    replicates = columns.groups(rows, but=[columns.SEED])
    table = rows[~replicates.duplicated()].drop(columns=columns.SEED).reset_index(drop=True)
    grouped = rows.groupby(replicates)
    counts = list(columns.SUMMED)
    table[counts] = grouped[counts].sum(min_count=1)
    members = [places for _, places in sorted(grouped.indices.items())]
    for name in SAMPLES:
        values = rows[name].to_numpy()
        table[name] = [merge(values[each]) if all(values[each]) else None for each in members]
    curves = rows["curve"].to_numpy()
    table["curve"] = [
        curves[each[0]] and list(map(merge, zip(*curves[each], strict=True))) for each in members
    ]
    samples = rows["sample"].to_numpy()
    tests = [_spread(samples[each]) for each in members]
    table[["seed_spread", "below", "above"]] = tests
    return table.assign(n_seeds=grouped.size())


def with_pooled(table: pd.DataFrame, pools: pd.DataFrame) -> pd.DataFrame:
    """Give every row the findings of its pool."""
    tested = pools["seed_spread"].notna()
    level = FALSE_ALARMS / (2 * max(tested.sum(), 1))
    verdict = np.select(
        [~tested, pools["unusable"] != "", pools["above"] < level, pools["below"] < level],
        ["", pools["unusable"].to_numpy(str), words.TOO_WIDE, words.TOO_NARROW],
        words.FITS,
    )
    found = pools.filter(columns.POOLED).add_prefix("pooled_")
    found = found.join(pools[["n_seeds", "seed_spread"]]).assign(seed_verdict=verdict)
    return table.join(found.loc[columns.groups(table, but=[columns.SEED])].set_axis(table.index))


def _spread(samples: np.ndarray) -> tuple[float, float, float]:
    """The spread of the means in standard errors, and the chances of a smaller and a larger one.

    Its square is the F statistic of a one-way analysis of variance.
    """
    found: list[Sample] = [sample for sample in samples if sample.size]
    moments = np.array([(sample.size, sample.mean, sample.deviation) for sample in found])
    sizes, means, deviations = moments.reshape(-1, 3).T
    between, within = len(found) - 1, sizes.sum() - len(found)
    if min(between, within) < 1 or not deviations.any():
        return np.nan, np.nan, np.nan
    unit = deviations.max()
    gaps = (means - np.average(means, weights=sizes)) / unit
    ratio = (sizes @ gaps**2 / between) / (sizes @ (deviations / unit) ** 2 / within)
    return np.sqrt(ratio), fdtr(between, within, ratio), fdtrc(between, within, ratio)
