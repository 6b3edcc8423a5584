"""A row's numbers as table entries, each with the marks that it must carry."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from rbexp.analysis import words
from rbexp.analysis.paper import TABLE_2
from rbexp.report import numbers, table
from rbexp.report.results import Row
from rbexp.report.table import Field

NOTHING = Field(numbers.MISSING)

Writer = Callable[[Row], Field]


def pivot(
    rows: pd.DataFrame, key: list[str], across: list[str], places: list[Any], write: Writer
) -> dict[Any, list[Field]]:
    """For each `key` that has any: its fields at the `places` on the columns `across`."""
    fields = rows[key + across].assign(field=[write(row) for row in rows.itertuples()])
    wide = fields.pivot(index=key, columns=across, values="field").reindex(columns=places)
    lines = zip(wide.index, wide.astype(object).fillna(NOTHING).to_numpy().tolist(), strict=True)
    return {at: line for at, line in lines if any(f.text != NOTHING.text or f.marks for f in line)}


def marked(text: str, row: Row) -> Field:
    """Any number that was computed from the row's paths."""
    grave = {
        table.LOST: row.n_lost,
        table.BLURRED: row.verdict == words.LOST_DIGITS,
        table.BIASED: row.guard_bias,
        table.OFF: row.verdict == words.DISAGREES,
    }
    flags = grave | {
        table.GUARDED: row.n_guarded and not row.guard_bias,
        table.HEAVY: row.heavy_tails,
        table.INSIDE: row.n_inside,
    }
    marks = "".join(mark for mark in table.NOTES if flags.get(mark))
    return Field(text, marks, "bad" if any(grave.values()) else "")


def estimate(row: Row) -> Field:
    return marked(numbers.with_error(row.estimate, row.stderr), row)


def bare_estimate(row: Row) -> Field:
    return marked(numbers.rounded(row.estimate, row.stderr), row)


def never_left(row: Row) -> Field:
    has_region = row.entry.cell.settings.region
    return Field(f"{row.n_inside:,} of {row.n_path:,}") if has_region else NOTHING


def estimate_and_spread(row: Row, error: bool = False) -> Field:
    """The paper's "mean (range)", for a pooled row."""
    field = estimate(row) if error else bare_estimate(row)
    if math.isnan(row.spread):
        return field
    return replace(field, text=f"{field.text} ({numbers.rounded(row.spread, row.stderr)})")


def reference(row: Row) -> Field:
    """With its own error where that matters beside ours; else to a digit or two more than ours."""
    partly = row.reference_kind == words.RUNNING_PART
    if row.reference_error > row.stderr / 20 and not partly:
        return Field(numbers.with_error(row.reference, row.reference_error), style="exact")
    detail = min(max(abs(row.reference) / 100, row.stderr / 100), row.stderr) / 10
    text = (
        numbers.rounded(row.reference, max(detail, row.reference_error)) if row.reference else "0"
    )
    marks = table.PARTLY_EXACT + table.LOST * bool(row.n_lost) if partly else ""
    return Field(text, marks, "exact")


def published(row: Row, text: str | None = None) -> Field:
    """To the digits that the paper prints."""
    text = text or numbers.fixed(row.published, 2 if row.published_source == TABLE_2 else 3)
    if row.published_verdict == words.DIFFERS:
        return Field(text, table.OFF, "bad")
    return Field(text, style="paper")


def published_mean(row: Row) -> Field:
    """A pooled row's mean over the paper's methods, to at most one digit more than ours."""
    return published(row, numbers.rounded(row.published, max(0.005, row.stderr / 10)))


def verdict(word: str) -> Field:
    return Field(word, style=words.VERDICTS[word].tone) if word else NOTHING
