"""What an experiment shows, as plain data for the top of its page and for the front page."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from rbexp.report import fields, text
from rbexp.report.paper import known_cause
from rbexp.report.results import (
    RUNNING_PART,
    Results,
    Row,
    by_setting,
    cost_and_time,
    finest,
    pooled,
)

MAX_FINDINGS = 12
OUTCOMES = ("reproduced", "undecided", "not reproduced")
BEST_FIRST = (
    *("agrees", "step bias", "heavy tails", "unresolved", "lost paths", "disagrees"),
    "no reference",
)
FAULTS = (
    ("verdict", "lost paths", "Paths were lost with {}; the estimates leave them out."),
    (
        "verdict",
        "disagrees",
        "Noise and step size do not explain the gap of {} from the reference.",
    ),
    (
        "peer_verdict",
        "disagrees",
        "Noise and step size do not explain the gap of {} from the others.",
    ),
    ("verdict", "unresolved", "It takes a finer n_div or more paths to judge the gap of {}."),
)
CAUSES = {
    "lost paths": "Paths were lost, and the estimate leaves them out.",
    "heavy tails": "A few paths decide the standard error, so the comparison says little.",
    "unresolved": "There are too few paths to compare.",
}


def summary(results: Results) -> dict[str, Any]:
    rows, cells = results.rows, results.cells
    settings = by_setting(rows)
    quoted = [found for rows in settings if (found := [r for r in rows if r.published_verdict])]
    outcomes = [_outcome(rows) for rows in quoted]
    findings = [
        _against_paper(rows, outcome)
        for wanted in OUTCOMES[:0:-1]
        for rows, outcome in zip(quoted, outcomes, strict=True)
        if outcome == wanted
    ] + [finding for rows in settings if (finding := _own_fault(rows))]
    findings.sort(key=lambda finding: finding["tone"] != "bad")
    return {
        "n_cells": len(cells),
        "n_rows": len(rows),
        "paper": _tally(outcomes, OUTCOMES),
        "reference": _tally(map(_checked, rows), BEST_FIRST),
        "peers": _tally((row.peer_verdict for row in rows), BEST_FIRST),
        "n_lost": sum(cell.n_lost for cell in cells),
        "n_guarded": sum(cell.n_guarded for cell in cells),
        "lost_cells": sum(cell.n_lost > 0 for cell in cells),
        "guarded_cells": sum(cell.n_guarded > 0 for cell in cells),
        "findings": findings[:MAX_FINDINGS],
        "more_findings": max(len(findings) - MAX_FINDINGS, 0),
    }


def _checked(row: Row) -> str:
    """A flagged row without a reference is not counted among those that were checked."""
    return row.verdict if math.isfinite(row.reference) else "no reference"


def _tally(words: Iterable[str], order: Sequence[str]) -> list[dict[str, Any]]:
    counts = Counter(words)
    return [
        {"word": word, "count": counts[word], "tone": fields.TONES.get(word, "none")}
        for word in order
        if counts[word]
    ]


def _outcome(rows: Sequence[Row]) -> str:
    """One difference is enough. Rows that cannot be judged do not outvote a majority that agree."""
    words = Counter(row.published_verdict for row in rows)
    if words["differs"]:
        return "not reproduced"
    return (
        "reproduced" if 2 * words["agrees"] > len(rows) and not words["lost paths"] else "undecided"
    )


def _against_paper(rows: Sequence[Row], outcome: str) -> dict[str, Any]:
    worst = pooled(rows).published_verdict
    n_div = max(row.n_div for row in rows if row.published_verdict == worst)
    shown = pooled([row for row in rows if row.n_div == n_div])
    why = known_cause(shown) or CAUSES.get(worst) or _arbitration(shown)
    return _finding(shown, "ours", outcome, why)


def _arbitration(row: Row) -> str:
    """What the reference says about a difference from the paper."""
    if math.isnan(row.reference) or row.reference_kind == RUNNING_PART:
        return "The gap exceeds the sampling error of both, and no exact value says which is right."
    if row.verdict == "agrees":
        return "The gap exceeds the sampling error of both. Our value agrees with the reference."
    return f"Our own value does not match the reference either: its verdict is “{row.verdict}”."


def _own_fault(rows: Sequence[Row]) -> dict[str, Any] | None:
    """Lost paths, or a gap from the reference or the other integrators that nothing explains."""
    for column, word, why in FAULTS:
        if found := [row for row in rows if getattr(row, column) == word]:
            names = text.listed(row.integrator for row in found)
            shown = finest(found)[0]
            return _finding(shown, shown.integrator, word, why.format(names))
    return None


def _finding(row: Row, source: str, word: str, why: str) -> dict[str, Any]:
    values = [(f"{source} (n_div = {row.n_div})", fields.estimate(row).text)]
    if math.isfinite(row.published):
        values.append(("paper", fields.published_mean(row).text))
    if math.isfinite(row.reference):
        name = (
            "exact running part plus our final part"
            if row.reference_kind == RUNNING_PART
            else "reference"
        )
        values.append((name, fields.reference(row).text))
    flags = {
        "lost paths": row.n_lost,
        "shortened steps": row.n_guarded,
        "heavy tails": row.heavy_tails,
    }
    return {
        "setting": f"{row.label}, {cost_and_time(row)}",
        "word": word,
        "tone": fields.TONES[word],
        "numbers": values,
        "flags": [name for name, flag in flags.items() if flag and name != word],
        "why": why,
    }
