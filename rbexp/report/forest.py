"""Ours against the paper's against the reference: one line for each pooled row."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from rbexp.analysis import words
from rbexp.report import fields, table, text
from rbexp.report.drawing import BAND, COLOURS, INK, Panels, thinned
from rbexp.report.results import Row, has, split

REACH = 6.0
MAX_LINES = 120
OURS, PAPER = COLOURS[:2]
RAISED = 0.18
INCHES_PER_LETTER = 0.067


def forest(
    rows: pd.DataFrame, name: Callable[[Row], str], target: str, legend: str
) -> tuple[Panels, str]:
    """The figure and its caption. Lines are centred on the column `target`, called `legend`."""
    kept, rest = thinned(range(len(rows)), MAX_LINES, "lines")
    rows = rows.iloc[kept]
    # A manifold's lines stay in one panel, under a line with its label.
    starts = ~rows["case"].duplicated()
    before = pd.Series(np.arange(len(rows)), rows.index).where(starts).ffill()
    rows = rows.assign(half=(2 * before >= len(rows)) & (len(rows) > 12), lines=1 + starts)
    rows = rows.assign(y=rows.groupby("half")["lines"].cumsum() - 1)
    halves, depth = split(rows, "half"), rows["y"].max() + 1
    panels = Panels(len(halves), 2, height=0.19 * depth)
    for axes, half in zip(panels.axes, halves, strict=True):
        axes.set(xlim=(-REACH, REACH), xticks=range(-4, 5, 2), ylim=(depth - 0.4, -0.5), yticks=[])
        axes.spines["left"].set_visible(False)
        panels.label(axes, "", "gap in standard errors")
        _write(panels.figure, axes, half, name)
        _draw(panels, axes, half, target, legend)
    caption = (
        f"Each line is centred on the {legend}, or on ours where there is none, and measured in "
        "our standard errors. Values are means over the integrators. Bars are 95% intervals, and "
        "an arrow points to a value off the scale."
    )
    if (rows["published_verdict"] == words.DIFFERS).any():
        caption += f" {table.OFF} marks a setting that is not reproduced."
    return panels, caption + rest


def _write(figure: Figure, axes: Axes, rows: pd.DataFrame, name: Callable[[Row], str]) -> None:
    """The names to the left of a panel, and the values to its right."""

    def column(side: int, letters: float, **look: Any) -> Callable[..., Any]:
        shift = INCHES_PER_LETTER * letters
        place = offset_copy(axes.get_yaxis_transform(), figure, shift)
        return partial(axes.text, side, va="center", size=8, transform=place, **look)

    lines = list(rows.itertuples())
    names = [text.shortened(name(row), 26) for row in lines]
    values = [fields.estimate(row).text for row in lines]
    width = 2 + max(map(len, values))
    left = column(0, -max(map(len, names)) - 1)
    ours = column(1, width, ha="right", color=OURS)
    paper = column(1, width + 11, ha="right", color=PAPER)
    for case, (top, bottom) in rows.groupby("case")["y"].agg(["min", "max"]).iterrows():
        left(top - 0.85, text.shortened(case, 44), weight="bold")
        axes.axhspan(top - 0.5, bottom + 0.5, color=BAND, alpha=0.6, lw=0)
    for row, called, value in zip(lines, names, values, strict=True):
        left(row.y, called)
        ours(row.y, value)
        if math.isfinite(row.published):
            field = fields.published_mean(row)
            paper(row.y, f"{field.marks} {field.text}", weight="bold" if field.marks else "normal")


def _draw(panels: Panels, axes: Axes, rows: pd.DataFrame, target: str, legend: str) -> None:
    centre, unit = rows[target].fillna(rows["estimate"]), rows["stderr"].where(rows["stderr"] > 0)
    rows = rows.assign(stderr=rows["stderr"] * rows["widening"])
    y, edge = rows["y"], REACH - 0.3

    def layer(label: str, value: str, error: str, y: pd.Series, **look: Any) -> None:
        if has(rows, value):
            gaps = (rows[value] - centre) / unit
            panels.intervals(axes, gaps, y, rows[error] / unit, label, horizontal=True, **look)
            for side, arrow in ((-1, "<"), (1, ">")):
                for height in y[side * gaps > REACH]:
                    axes.plot(side * edge, height, marker=arrow, ms=7, color=look["color"])

    layer(legend, target, f"{target}_error", y, color=INK, marker="|", ms=13, mew=1.3)
    layer("ours", "estimate", "stderr", y - RAISED, color=OURS, marker="o", ms=3.2)
    layer("paper", "published", "published_error", y + RAISED, color=PAPER, marker="D", ms=3.2)
    panels.flag(axes, ((rows["estimate"] - centre) / unit).clip(-edge, edge), y - RAISED, rows)
