"""What a row is compared with: the user's own exact value, or else a reference of ours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbexp.analysis import words
from rbexp.reference.finite_time import Value

Row = Any
"""A named tuple from `itertuples`."""

SAFETY = 5
"""How many times its typical size the effect of a run that is too short is allowed to be."""


def along(row: Row, times: Sequence[float], stderrs: Sequence[float]) -> list[Value | None]:
    """The targets at increasing times. That of an endless run applies at `t_final` alone."""
    is_timed = row.exact and row.exact.is_timed
    found = [_given(row, t) if is_timed else None for t in times]
    if times[-1] == row.t_final:
        found[-1] = found[-1] or settled(row)
    if all(found):
        return found
    ours = row.references.along(row.cost, times, stderrs)
    return [given or own for given, own in zip(found, ours, strict=True)]


def settled(row: Row) -> Value | None:
    """The value in an endless run, where the user gives it or the cost is meant to reach it."""
    given = _given(row, row.t_final) if row.exact and not row.exact.is_timed else None
    return given or row.references.settled(row.cost)


def allowance(row: Row, target: Value) -> float:
    """How far the expectation may lie from the `target`, because the run had an end."""
    if target != settled(row):
        return 0.0
    sample, settings = row.sample.by_path, row.entry.cell.settings
    if row.n_inside:
        # A path that is still inside has about as much before it as any path had at the start.
        size = max(abs(sample.mean), sample.deviation, abs(target.value))
        left = row.n_path - row.n_inside
        return SAFETY * size * row.n_inside / left if left else np.inf
    if not 0 < row.effective_samples < np.inf:
        return 0.0
    # An average forgets its start in its correlation time; twice that allows for slower modes.
    burn_in = settings.formulas(row.cost).burn_in or 0.0
    share = row.n_path / (2 * row.effective_samples)
    spread = row.sample.stderr * np.sqrt(row.effective_samples)
    distance = np.fmax(abs(row.references.at_start(row.cost) - sample.mean), spread)
    return SAFETY * distance * share * np.exp(-burn_in / (2 * share * (row.t_final - burn_in)))


def _given(row: Row, t: float) -> Value | None:
    value = float(row.exact.at(t)[row.position])
    return None if np.isnan(value) else Value(value, 0.0, words.GIVEN)
