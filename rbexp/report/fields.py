"""A row's numbers as table entries, each with the marks that it must carry."""

import math

from rbexp.report import numbers, table
from rbexp.report.results import RUNNING_PART, Row
from rbexp.report.table import Field

NOTHING = Field(numbers.MISSING)
TONES = {
    "agrees": "good",
    "reproduced": "good",
    "step bias": "mild",
    "heavy tails": "mild",
    "unresolved": "mild",
    "undecided": "mild",
    "disagrees": "bad",
    "differs": "bad",
    "lost paths": "bad",
    "not reproduced": "bad",
}


def marked(text: str, row: Row) -> Field:
    """Any number that was computed from the row's paths."""
    off = row.verdict == "disagrees"
    flags = {
        table.LOST: row.n_lost,
        table.GUARDED: row.n_guarded,
        table.HEAVY: row.heavy_tails,
        table.OFF: off,
    }
    marks = "".join(mark for mark, flag in flags.items() if flag)
    return Field(text, marks, "bad" if row.n_lost or off else "")


def estimate(row: Row) -> Field:
    return marked(numbers.with_error(row.estimate, row.stderr), row)


def bare_estimate(row: Row) -> Field:
    return marked(numbers.rounded(row.estimate, row.stderr), row)


def estimate_and_spread(row: Row, error: bool = False) -> Field:
    """The paper's "mean (range)", for a pooled row."""
    field = estimate(row) if error else bare_estimate(row)
    if math.isnan(row.spread):
        return field
    return field._replace(text=f"{field.text} ({numbers.rounded(row.spread, row.stderr)})")


def reference(row: Row) -> Field:
    """With its own error where that matters beside ours; else to a digit or two more than ours."""
    partly = row.reference_kind == RUNNING_PART
    if row.reference_error > row.stderr / 20 and not partly:
        return Field(numbers.with_error(row.reference, row.reference_error), style="exact")
    detail = min(max(abs(row.reference) / 100, row.stderr / 100), row.stderr) / 10
    text = numbers.rounded(row.reference, max(detail, row.reference_error))
    marks = table.PARTLY_EXACT + table.LOST * bool(row.n_lost) if partly else ""
    return Field(text, marks, "exact")


def published(row: Row, text: str | None = None) -> Field:
    """To the digits that the paper prints."""
    text = text or numbers.fixed(row.published, 2 if row.published_source == "table 2" else 3)
    if row.published_verdict == "differs":
        return Field(text, table.OFF, "bad")
    return Field(text, style="paper")


def published_mean(row: Row) -> Field:
    """A pooled row's mean over the paper's methods, to at most one digit more than ours."""
    return published(row, numbers.rounded(row.published, max(0.005, row.stderr / 10)))


def verdict(word: str) -> Field:
    return Field(word, style=TONES.get(word, "")) if word else NOTHING
