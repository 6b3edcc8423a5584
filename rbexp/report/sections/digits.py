"""Each setting's best value to the digits it has earned, beside the paper's and the exact one."""

import math

import numpy as np
import pandas as pd

from rbexp.analysis import words
from rbexp.report import fields, numbers, table
from rbexp.report.results import Results, Row, has
from rbexp.report.section import Section
from rbexp.report.table import Field, Table

NO_LADDER = (
    "Best values need a coupled ladder on Sobol points: give the experiment sampling: sobol, a "
    "noise_div, and three n_div of which each is twice the last."
)
CAPTION = (
    "The total error is the root mean square of the sampling error and the step bias, so read it "
    "as a standard error. A value is that of the finest step or its extrapolation to a step of 0, "
    "whichever has the smaller error."
)
PAPER = (
    " The paper's value is the mean of its three methods. Its error is our standard deviation over "
    "the root of its 3000 paths, and the gain is that error over ours."
)


def section(results: Results) -> Section:
    rows = results.rows[results.rows["best_kind"] != ""]
    if rows.empty:
        return Section("digits", "Digits", [NO_LADDER])
    is_sampled = ~rows["heavy_tails"] & (rows["best_kind"] != words.EXACT_PART)
    rows = rows.assign(gain=(rows["published_error"] / rows["total_error"]).where(is_sampled))
    columns = {
        "Manifold": lambda row: row.case,
        "Cost": lambda row: results.name(row.cost),
        "T": lambda row: numbers.setting(row.t_final),
        "Integrator": lambda row: row.integrator,
        "Value ± total error": _value,
        "From": lambda row: row.best_kind,
        "Paper": _published,
        "Gain": lambda row: numbers.brief(row.gain),
        "Exact": _exact,
        "Verdict": lambda row: fields.verdict(row.best_verdict),
    }
    keys = 3 + (rows["integrator"].nunique() > 1)
    unused = ["Integrator"] * (keys == 3) + ["Paper", "Gain"] * (not has(rows, "published"))
    columns = {name: write for name, write in columns.items() if name not in unused}
    lines = [[write(row) for write in columns.values()] for row in rows.itertuples()]
    caption = CAPTION + PAPER * ("Paper" in columns)
    values = Table(
        "digits", "Values to the digits they have earned", caption, [*columns], lines, keys
    )
    return Section("digits", "Digits", [_summary(rows), values])


def _value(row: Row) -> Field:
    """A value without an honest error gets the digits that ten standard errors would leave."""
    if math.isnan(row.total_error):
        return fields.marked(numbers.rounded(row.best_estimate, 10 * row.stderr), row)
    text = numbers.with_error(row.best_estimate, row.total_error)
    return Field(text, table.PARTLY_EXACT * (row.best_kind == words.EXACT_PART))


def _published(row: Row) -> Field:
    if math.isnan(row.published):
        return fields.NOTHING
    text = numbers.fixed(row.published, 3)
    if not row.heavy_tails:
        text += f" ± {numbers.fixed(row.published_error, 3 + (row.published_error < 0.001))}"
    return fields.published(row, text)


def _exact(row: Row) -> Field:
    if math.isnan(row.reference) or row.reference_kind == words.RUNNING_PART:
        return fields.NOTHING
    detail = np.fmin(row.total_error, row.stderr)
    if row.reference_error > detail / 3:
        return Field(numbers.with_error(row.reference, row.reference_error), style="exact")
    return Field(numbers.rounded(row.reference, np.fmax(row.total_error, detail)), style="exact")


def _summary(rows: pd.DataFrame) -> str:
    checked = rows["best_verdict"][rows["best_z"].notna()]
    sentences = [f"{rows['total_error'].count()} of {len(rows)} values have a total error."]
    gains = rows["gain"].dropna()
    if len(gains):
        least, mean = (numbers.brief(a, 3) for a in (gains.min(), np.exp(np.log(gains).mean())))
        sentences.append(
            f"On the {len(gains)} without heavy tails or an exact part, the paper's standard error "
            f"is at least {least} times our total error, and {mean} times in the geometric mean."
        )
    if len(checked):
        agreeing = (checked == words.AGREES).sum()
        sentences.append(
            f"Of the {len(checked)} with an exact value or part, {agreeing} agree with it."
        )
    return " ".join(sentences)
