"""What an experiment's checks show, as plain data for its page and for the front page."""

import math
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import words
from rbexp.analysis.columns import CURVE_COLUMNS
from rbexp.analysis.paper import Paper
from rbexp.report import fields, numbers, text
from rbexp.report.html import NOT_REPRODUCED, REPRODUCED, UNDECIDED
from rbexp.report.results import SETTING, Results, Row, cost_and_time, finest, pooled

MAX_FINDINGS = 12
BIASED = "shortened steps"
TONES = {REPRODUCED: "good", UNDECIDED: "mild", NOT_REPRODUCED: "bad", BIASED: "bad"}
TONES |= {word: meaning.tone for word, meaning in words.VERDICTS.items()}
UNEXPLAINED = "Noise and step size do not explain the gap of {}"
FAULTS = {
    ("verdict", words.LOST_PATHS): "Paths were lost with {}; the estimates leave them out.",
    ("verdict", words.LOST_DIGITS): "Rounding decides the values of {}.",
    ("bias_word", BIASED): "With {}, so many steps were shortened that the estimate is biased.",
    ("verdict", words.DISAGREES): f"{UNEXPLAINED} from the reference.",
    ("peer_verdict", words.DISAGREES): f"{UNEXPLAINED} from the others.",
    ("seed_verdict", words.TOO_WIDE): "With {}, the seeds spread more than their errors allow.",
    ("seed_verdict", words.TOO_NARROW): "With {}, the seeds agree too well to be independent.",
    ("curve_verdict", words.DISAGREES): f"{UNEXPLAINED} from the exact curve.",
    ("curve_verdict", words.LOST_PATHS): "With {}, the curve omits values that are not finite.",
    ("verdict", words.TOO_SHORT): "With {}, the run ended before the cost settled; raise t_final.",
    ("verdict", words.UNRESOLVED): "It takes a finer n_div or more paths to judge the gap of {}.",
    ("curve_verdict", words.UNRESOLVED): (
        "It takes a finer n_div or more paths to judge the gap of {} from the exact curve."
    ),
}
"""A setting is reported for the first of these that any of its rows has."""
CAUSES = {
    words.LOST_PATHS: "Paths were lost, and the estimate leaves them out.",
    words.LOST_DIGITS: "Rounding decides our values.",
    words.HEAVY_TAILS: "A few paths decide the standard error, so the comparison says little.",
    words.UNRESOLVED: "There are too few paths to compare.",
}
FLOAT32 = (
    "The published value is too low. The likely cause is float32, JAX's default: in it the "
    "authors' library loses a quarter of these paths and averages the rest."
)
LOG_NORMAL = (
    "This cost is also heavy-tailed (x[0, 0] is log-normal with log-variance t), so a sample's "
    "standard error understates its real error."
)


def summary(results: Results) -> dict[str, Any]:
    rows, cells = results.rows, results.cells
    rows = rows.assign(bias_word=np.where(rows["guard_bias"], BIASED, ""))
    worst = _worst_points(results.curves)
    rows["curve_verdict"] = worst["verdict"]
    settings = rows.groupby(SETTING, sort=False).ngroup()
    quoted = rows["published_verdict"] != ""
    outcomes = _outcomes(rows.loc[quoted, "published_verdict"], settings[quoted])
    found = [(word, "", setting) for setting, word in outcomes.items() if word != REPRODUCED]
    faults: dict[int, tuple[str, str, int]] = {}
    for column, word in FAULTS:
        for setting in settings[rows[column] == word]:
            faults.setdefault(setting, (word, column, setting))
    found += [faults[setting] for setting in sorted(faults)]
    found.sort(key=lambda each: TONES[each[0]] != "bad")
    findings = [
        _own_fault(rows[settings == setting], column, word, worst)
        if column
        else _against_paper(rows[quoted & (settings == setting)], word, Paper(results.root))
        for word, column, setting in found[:MAX_FINDINGS]
    ]
    # A flagged row without a reference is not counted among those that were checked.
    checked, points = (
        each["verdict"].where(each["reference"].notna(), words.NO_REFERENCE)
        for each in (rows, results.curves)
    )
    return {
        "n_cells": len(cells),
        "n_rows": len(rows),
        "paper": _tally(outcomes),
        "reference": _tally(checked),
        "curves": _tally(points),
        "peers": _tally(rows["peer_verdict"]),
        "seeds": _tally(rows["seed_verdict"]),
        "n_lost": int(cells["n_lost"].sum()),
        "n_guarded": int(cells["n_guarded"].sum()),
        "n_inside": int(cells["n_inside"].sum()),
        "lost_cells": int((cells["n_lost"] > 0).sum()),
        "guarded_cells": int((cells["n_guarded"] > 0).sum()),
        "findings": findings,
        "more_findings": len(found) - len(findings),
    }


def _worst_points(curves: pd.DataFrame) -> pd.DataFrame:
    """Of each curve, by its row: the point with the gravest verdict and then the largest gap."""
    # Before paths have spread, there is no standard error to measure a gap with.
    curves = curves[curves["stderr"] > 0]
    ranks = curves["verdict"].map({word: k for k, word in enumerate(words.VERDICTS)})
    ordered = curves.iloc[np.lexsort((curves["z"].abs().fillna(0), ranks.to_numpy(int)))]
    return ordered.drop_duplicates("row", keep="last").set_index("row")


def _tally(found: pd.Series) -> list[dict[str, Any]]:
    counts = found.value_counts()
    order = sorted(TONES, key=lambda word: word == words.NO_REFERENCE)
    return [{"word": w, "count": int(counts[w]), "tone": TONES[w]} for w in order if w in counts]


def _outcomes(verdicts: pd.Series, settings: pd.Series) -> pd.Series:
    """One difference is enough. Rows that cannot be judged do not outvote a majority that agree."""
    agreeing, losing, differing = (
        (verdicts == word).groupby(settings).mean()
        for word in (words.AGREES, words.LOST_PATHS, words.DIFFERS)
    )
    outcomes = ((agreeing > 0.5) & (losing == 0)).map({True: REPRODUCED, False: UNDECIDED})
    return outcomes.mask(differing > 0, NOT_REPRODUCED)


def _against_paper(rows: pd.DataFrame, outcome: str, paper: Paper) -> dict[str, Any]:
    rungs = pooled(rows, "n_div").itertuples()
    shown = max(rungs, key=lambda row: (list(TONES).index(row.published_verdict), row.n_div))
    why = known_cause(shown, paper) or CAUSES.get(shown.published_verdict) or _arbitration(shown)
    return _finding(shown, "ours", outcome, why)


def known_cause(row: Row, paper: Paper) -> str:
    """Why the paper's value is likely to be wrong, where this run differs from it."""
    settings = row.entry.cell.settings
    is_spd3 = any(manifold == "spd3" for manifold, _ in paper.names(settings, row.cost))
    # Heavy tails can leave the test undecided although the values are far apart.
    factor = {words.DIFFERS: 1, words.HEAVY_TAILS: 2}.get(row.published_verdict)
    if not (is_spd3 and row.t_final == 10 and factor and factor * row.published < row.estimate):
        return ""
    return FLOAT32 if settings.formulas(row.cost).is_final else f"{FLOAT32} {LOG_NORMAL}"


def _arbitration(row: Row) -> str:
    """What the reference says about a difference from the paper."""
    if math.isnan(row.reference) or row.reference_kind == words.RUNNING_PART:
        return "The gap exceeds the sampling error of both, and no exact value says which is right."
    if row.verdict == words.AGREES:
        return "The gap exceeds the sampling error of both. Our value agrees with the reference."
    return f"Our own value does not match the reference either: its verdict is “{row.verdict}”."


def _own_fault(rows: pd.DataFrame, column: str, word: str, worst: pd.DataFrame) -> dict[str, Any]:
    rows, why = rows[rows[column] == word], FAULTS[column, word]
    if column == "curve_verdict":
        point = worst.loc[rows.index]
        rows = rows.assign(**point[list(CURVE_COLUMNS)], published=np.nan)
        time = point.at[finest(rows).index[0], "time"]
        why += f" These values are at t = {numbers.setting(time, 6)}."
    shown = next(finest(rows).itertuples())
    return _finding(shown, shown.integrator, word, why.format(text.listed(rows["integrator"])))


def _finding(row: Row, source: str, word: str, why: str) -> dict[str, Any]:
    values = [(f"{source} (n_div = {row.n_div})", fields.estimate(row).text)]
    if math.isfinite(row.published):
        values.append(("paper", fields.published_mean(row).text))
    if math.isfinite(row.reference):
        partly = row.reference_kind == words.RUNNING_PART
        name = "exact running part plus our final part" if partly else "reference"
        values.append((name, fields.reference(row).text))
    flags = {words.LOST_PATHS: row.n_lost, BIASED: row.n_guarded}
    flags[words.HEAVY_TAILS] = row.heavy_tails
    return {
        "setting": f"{row.case}, {cost_and_time(row)}",
        "word": word,
        "tone": TONES[word],
        "numbers": values,
        "flags": [name for name, flag in flags.items() if flag and name != word],
        "why": why,
    }
