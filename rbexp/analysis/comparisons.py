"""Judge an experiment's rows against their references, and against each other."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from rbexp.analysis import verdicts
from rbexp.analysis.rows import Row
from rbexp.analysis.samples import Sample
from rbexp.analysis.verdicts import Comparison

ROUNDING = {"float64": 1e-9, "float32": 1e-4}
"""Gaps below this share of the values are put down to floating-point arithmetic."""


def grouped(rows: Iterable[Row], key: Callable[[Row], Hashable]) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return list(groups.values())


def mark_heavy_tails(rows: list[Row]) -> None:
    """A sample can miss its law's tail, so most cells of a cost and `T` speak for the others."""
    for group in grouped(rows, lambda row: (row.entry.manifold, row.settings["t_final"], row.cost)):
        own = [row.sample.heavy_tails or (row.compared or row.sample).heavy_tails for row in group]
        for row, heavy in zip(group, own, strict=True):
            row.columns["heavy_tails"] = bool(heavy or np.mean(own) >= 0.5)


def compare_with_references(rows: list[Row]) -> float:
    """Sets `z` and `verdict`. Returns the threshold of |z|."""
    pairs = [(row, _comparison(row, row.compared, *row.target)) for row in rows if row.compared]
    for row in rows:
        row.columns["verdict"] = unusable(row) or verdicts.NO_REFERENCE
    _record(pairs, "z", "verdict")
    return verdicts.threshold(len(pairs))


def compare_with_peers(rows: list[Row]) -> None:
    """Each integrator against the median of the others, at the same `n_div` and `T`.

    They share their noise, so their difference has less variance than either. It is not used:
    it would resolve step biases far below the error of either estimate.
    """

    def setting(row: Row) -> Hashable:
        return row.entry.manifold, row.settings["t_final"], row.settings["n_div"], row.cost

    pairs = []
    for group in grouped(rows, setting):
        for row in group:
            others = [o.sample for o in group if o is not row and not o.columns["n_lost"]]
            if others:
                median, stderr = np.median([(each.mean, each.stderr) for each in others], axis=0)
                row.columns["peer_estimate"] = median
                pairs.append((row, _comparison(row, row.sample, median, stderr)))
    _record(pairs, "peer_z", "peer_verdict")


def unusable(row: Row) -> str | None:
    """Why the row's standard error says too little, if it does."""
    if row.columns["n_lost"]:
        return verdicts.LOST_PATHS
    return verdicts.HEAVY_TAILS if row.columns["heavy_tails"] else None


def _comparison(row: Row, sample: Sample, target: float, error: float) -> Comparison:
    n_div = row.settings["n_div"]
    paired = row.columns.get("weak_difference_stderr", np.inf) if sample is row.sample else np.inf
    return Comparison(
        sample,
        target,
        error,
        rounding=ROUNDING[row.settings["dtype"]] * (abs(target) + 1e-3),
        ladder=row.ladder,
        n_div=n_div,
        coarseness=row.speed * row.columns["step"] + 4 / n_div,
        paired_stderr=paired,
        final_only=row.settings["costs"][row.cost]["running"] is None,
        unusable=unusable(row),
    )


def _record(pairs: list[tuple[Row, Comparison]], z: str, verdict: str) -> None:
    found = verdicts.judge([comparison for _, comparison in pairs])
    for (row, comparison), word in zip(pairs, found, strict=True):
        row.columns.update({z: comparison.z, verdict: word})
