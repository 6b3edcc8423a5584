"""The best value of each coupled ladder on Sobol points, with its total error.

The total error is a root mean square, so that it can stand beside a standard error: of the sampling
error, and of the bias that the ladder shows.
"""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rbexp.analysis import verdicts, words
from rbexp.analysis.comparisons import ROUNDING, framed
from rbexp.analysis.samples import Sample, describe
from rbexp.analysis.targets import Row
from rbexp.analysis.verdicts import Comparison
from rbexp.study import build

FINEST, EXTRAPOLATED = "finest step", "extrapolated"


class Best(NamedTuple):
    """A value from each scrambling, the size of their bias, and how they were made."""

    sample: Sample
    bias: float
    kind: str

    @property
    def error(self) -> float:
        return float(np.hypot(self.sample.stderr, self.bias))


def best(rungs: list[Sample], order: int) -> Best:
    """From three rungs, the finest first, each with twice the steps of the next.

    That is the finest rung or Richardson's extrapolation, whichever has the smaller error. The bias
    of either follows from its gap to its like one rung below. Extrapolating gains one order.
    """
    plain, lever = np.array([rung.values for rung in rungs]), 1 / (2**order - 1)
    extrapolated = plain[:2] + lever * (plain[:2] - plain[1:])
    # One gap can vanish by accident, so the one before it, scaled down, counts too.
    earlier = describe(plain[1] - plain[2])
    least = (abs(earlier.mean) - 2 * earlier.stderr) / 2**order
    gap, later = (abs(float(np.mean(a[0] - a[1]))) for a in (plain, extrapolated))
    found = (
        Best(describe(plain[0]), lever * max(gap, least), FINEST),
        Best(describe(extrapolated[0]), later / (2 ** (order + 1) - 1), EXTRAPOLATED),
    )
    return min(found, key=lambda each: each.error)


def best_values(table: pd.DataFrame, root: Path) -> pd.DataFrame:
    """Further columns for the finest row of each ladder whose last three rungs double."""
    ordered = table.sort_values("n_div", ascending=False).groupby("ladder")
    ladders = [list(rows.head(3).itertuples()) for _, rows in ordered]
    ladders = [rungs for rungs in ladders if _doubles(rungs)]
    limit = verdicts.threshold(sum(bool(rungs[0].target) for rungs in ladders))
    return framed({rungs[0].Index: _columns(rungs, root, limit) for rungs in ladders})


def _doubles(rungs: list[Row]) -> bool:
    return len(rungs) == 3 and all(
        coarse.change
        and fine.n_div == 2 * coarse.n_div
        and len(fine.sample.values) == len(coarse.sample.values) > 1
        for fine, coarse in itertools.pairwise(rungs)
    )


def _columns(rungs: list[Row], root: Path, limit: float) -> dict[str, Any]:
    row, cell = rungs[0], rungs[0].entry.cell
    order = 1 if cell.settings.region else build.simulation(cell, root)["integrator"].weak_order
    # Without a rung's lost paths, its gaps mean nothing.
    unusable = words.LOST_PATHS if any(rung.n_lost for rung in rungs) else row.unusable
    is_split = row.reference_kind == words.RUNNING_PART
    compared = best([rung.running_part if is_split else rung.sample for rung in rungs], order)
    if is_split and unusable in ("", words.HEAVY_TAILS) and not row.final_part.heavy_tails:
        final, kind = best([rung.final_part for rung in rungs], order), words.EXACT_PART
        value, error = final.sample.mean + row.target.value, np.hypot(final.error, row.target.error)
    elif unusable or is_split:
        value, error, kind = row.estimate, np.nan, unusable or words.HEAVY_TAILS
    else:
        value, error, kind = compared.sample.mean, compared.error, compared.kind
    found = {"best_estimate": value, "total_error": error, "best_kind": kind}
    if unusable or not row.target:
        return found | {"best_verdict": unusable or words.NO_REFERENCE}

    target = row.target
    rounding = ROUNDING[cell.settings.dtype] * abs(target.value) + row.slack
    comparison = Comparison(
        compared.sample, target.value, np.hypot(target.error, compared.bias), rounding
    )
    verdict = words.DISAGREES if verdicts.is_significant(comparison, limit) else words.AGREES
    return found | {"best_z": comparison.z, "best_verdict": verdict}
