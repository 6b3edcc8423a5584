"""Judge an experiment's rows against their references, and against each other.

Each function takes the table so far, and gives new columns for some or all of its rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import columns, targets, verdicts, words
from rbexp.analysis.exact.references import MIN_LEVELS
from rbexp.analysis.samples import Sample
from rbexp.analysis.targets import Row
from rbexp.analysis.verdicts import Comparison, RareEvent
from rbexp.reference.finite_time import Value
from rbexp.sde import averages
from rbexp.sde.bridges.weights import has_collapsed
from rbexp.sde.results import biased_by_shortening

ROUNDING = {"float64": 1e-9, "float32": 1e-4}
"""Gaps below this share of the values may be due to floating-point arithmetic."""
WANDERING = {"float64": 1e-11, "float32": 3e-6}
"""The share by which rounding may move the entries of a point in the course of a run."""
RARE = 100
"""With fewer hits or misses than this, a share of the paths is tested by the binomial law."""


def framed(found: dict[int, dict[str, Any]], *names: str) -> pd.DataFrame:
    """New columns from their values by row. Those that are named exist even if no row has them."""
    table = pd.DataFrame(list(found.values()), index=list(found))
    return table.reindex(columns=list(dict.fromkeys([*names, *table.columns])))


def estimates(table: pd.DataFrame) -> pd.DataFrame:
    """With references. `target` is the exact mean of the cost, or of its running part alone."""
    found = {row.Index: _estimate(row) for row in table.itertuples()}
    return framed(found, "reference", "reference_error", "reference_kind")


def _estimate(row: Row) -> dict[str, Any]:
    found = {"estimate": row.sample.mean, "stderr": row.sample.stderr}
    found.update(deviation=row.sample.by_path.deviation, degrees_of_freedom=row.sample.freedom)
    if last := targets.settled(row):
        found.update(
            limit=last.value, limit_error=last.error, limit_gap=targets.allowance(row, last)
        )
    elif limit := row.references.limit(row.cost, row.t_final):
        found.update(limit=limit.value, limit_error=limit.error, limit_gap=limit.gap)
    if exact := targets.along(row, [row.t_final], [row.sample.stderr])[0]:
        found.update(reference=exact.value, reference_error=exact.error, reference_kind=exact.kind)
    elif row.running_part and (exact := row.references.running_part(row.cost, row.t_final)):
        found["reference"] = exact.value + row.final_part.mean
        found["reference_error"] = np.hypot(exact.error, row.final_part.stderr)
        found["reference_kind"] = words.RUNNING_PART
    return found | {"target": exact}


def flags(table: pd.DataFrame) -> pd.DataFrame:
    """What is amiss with a row. `unusable` is its verdict, if no comparison can be trusted."""
    rows = list(table.itertuples())
    found = pd.DataFrame(map(_rounding, rows), table.index, ["no_digits", "flat", "slack"])
    own = np.array([row.sample.heavy_tails or _compared(row).heavy_tails for row in rows])
    own |= [has_collapsed(row.effective_paths, row.n_path) for row in rows]
    own = own & ~found["flat"]  # the tails of mere rounding do no harm
    # A sample can miss its law's tail, so most cells of one law speak for the others.
    laws = columns.groups(table, but=["n_div", columns.SEED, "integrator", *_options(table)])
    found["heavy_tails"] = own | (own.groupby(laws).transform("mean") >= 0.5)
    found["guard_bias"] = [biased_by_shortening(r.n_guarded, r.n_path, r.n_div) for r in rows]
    reasons = {
        words.LOST_PATHS: table["n_lost"] > 0,
        words.LOST_DIGITS: found["no_digits"],
        words.HEAVY_TAILS: found["heavy_tails"],
        words.TOO_SHORT: ~found["flat"] & np.array(list(map(_has_short_windows, rows))),
    }
    return found.assign(unusable=np.select(list(reasons.values()), list(reasons), ""))


def compare_with_references(table: pd.DataFrame) -> pd.DataFrame:
    comparisons = {
        row.Index: with_reference(row, _compared(row), row.target, row.t_final)
        for row in table.itertuples()
        if row.target
    }
    found = judged(comparisons, "z", "verdict").reindex(table.index)
    unjudged = table["unusable"].replace("", words.NO_REFERENCE)
    return found.assign(verdict=unjudged.mask(found["verdict"].notna(), found["verdict"]))


def compare_with_peers(table: pd.DataFrame) -> pd.DataFrame:
    """Each integrator against the median of the others, with all else the same.

    They share their noise, so their difference has less variance than either. It is not used:
    it would resolve step biases far below the error of either estimate.
    """
    options = _options(table)
    sides = table[["integrator", "estimate", "stderr", "n_lost", *options]]
    sides = sides.assign(peers=columns.groups(table, but=["integrator", *options]))
    pairs = sides.reset_index().merge(sides, on="peers", suffixes=(":own", ""))
    others = pairs[(pairs["integrator"] != pairs["integrator:own"]) & (pairs["n_lost"] == 0)]
    for axis in options:
        own, other = others[f"{axis}:own"], others[axis]
        others = others[(own == other) | ~columns.applies(own) | ~columns.applies(other)]
    medians = others.groupby("index")[["estimate", "stderr"]].median()
    rows = zip(table.loc[medians.index].itertuples(), medians.to_numpy(), strict=True)
    comparisons = {
        row.Index: _comparison(row, row.sample, estimate, stderr, row.t_final)
        for row, (estimate, stderr) in rows
    }
    return judged(comparisons, "peer_z", "peer_verdict").assign(peer_estimate=medians["estimate"])


def _options(table: pd.DataFrame) -> list[str]:
    """The axes that only some of a manifold's integrators have."""
    present = ((axis, columns.applies(table[axis])) for axis in columns.axes(table))
    return [axis for axis, at in present if at.groupby(table["manifold"]).nunique().max() > 1]


def _compared(row: Row) -> Sample:
    return row.running_part if row.reference_kind == words.RUNNING_PART else row.sample


def _has_short_windows(row: Row) -> bool:
    """Whether an average's standard error rests on windows that may be too short to trust."""
    settings = row.entry.cell.settings
    if settings.n_path >= averages.PIECES or not settings.formulas(row.cost).average:
        return False
    return not row.effective_samples >= averages.SHORTEST_WINDOW * row.sample.size


def _rounding(row: Row) -> tuple[bool, bool, float]:
    """Whether rounding decides the values; whether it explains their spread; and a gap to allow.

    The last is for a cost that is 0 all over the manifold, such as `sum(x**2) - 1` on the unit
    sphere. Its values are rounding alone, and rightly so.
    """
    dtype, sample = row.entry.cell.settings.dtype, row.sample.by_path
    limits = np.finfo(dtype)
    blur, wander = (
        row.references.sensitivity(row.cost, row.t_final, share)
        for share in (float(limits.eps), WANDERING[dtype])
    )
    size = max(abs(sample.mean), sample.deviation)
    flat = sample.deviation <= wander + 4 * float(limits.eps) * abs(sample.mean)
    if size <= wander and row.references.vanishes(row.cost, WANDERING[dtype]):
        return False, True, wander + np.finfo(float).tiny
    underflow = float(limits.tiny) if size else 0.0
    return size < MIN_LEVELS * max(blur, underflow), flat, 0.0


def with_reference(row: Row, sample: Sample, target: Value, t: float) -> Comparison:
    """Of one of the row's samples, which was taken at the time `t`."""
    is_rare = sample.trials and min(sample.mean, 1 - sample.mean) * sample.trials < RARE
    kind = RareEvent if is_rare else Comparison
    found = _comparison(row, sample, target.value, target.error, t, kind)
    # In these cases a target of 0 is no underflow, so a sample of zeros agrees with it.
    is_meant = bool(is_rare or t == 0 or target.kind == words.GIVEN)
    rounding = found.rounding + np.finfo(float).tiny * is_meant
    return replace(found, rounding=rounding, allowance=targets.allowance(row, target))


def _comparison(
    row: Row, sample: Sample, target: float, error: float, t: float, kind: type = Comparison
) -> Comparison:
    settings = row.entry.cell.settings
    found = kind(
        sample,
        target,
        error,
        rounding=ROUNDING[settings.dtype] * abs(target) + row.slack,
        flat=row.flat,
        ladder=row.ladder,
        n_div=row.n_div,
        paired_stderr=row.change.stderr if row.change and sample is row.sample else np.inf,
        final_only=settings.formulas(row.cost).is_final and settings.is_free,
        unusable=row.unusable,
    )
    # The curvature may have to be measured, and it matters only to a significant gap.
    if not abs(found.z) > verdicts.threshold(1) or t == 0:
        return found
    steps = row.n_div * min(t, row.duration) / row.t_final
    return replace(found, coarseness=row.speed() * row.step + 4 / steps)


def judged(comparisons: dict[int, Comparison], z: str, verdict: str) -> pd.DataFrame:
    """The columns `z` and `verdict`, allowing for the number of these comparisons."""
    found = list(comparisons.values())
    return pd.DataFrame(
        {z: [each.z for each in found], verdict: verdicts.judge(found)}, list(comparisons)
    )
