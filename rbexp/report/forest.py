"""Ours against the paper's against the reference: one line for each pooled row."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rbexp.report import fields, table, text
from rbexp.report.drawing import BAND, COLOURS, INK, Panels, column
from rbexp.report.results import Row, grouped, has

REACH = 6.0
MAX_LINES = 120
OURS, PAPER = COLOURS[:2]
RAISED = 0.18


def caption(rows: Sequence[Row], centre: str) -> str:
    words = (
        f"Each line is centred on {centre}, or on ours where there is none, and measured in our "
        "standard errors. Values are means over the integrators. Bars are 95% intervals, and an "
        "arrow points to a value off the scale."
    )
    if any(row.published_verdict == "differs" for row in rows):
        words += f" {table.OFF} marks a setting that is not reproduced."
    return words


def forest(rows: Sequence[Row], name: Callable[[Row], str], target: str, legend: str) -> Panels:
    """Lines are centred on the column `target`. A manifold's lines stay in one panel."""
    halves: list[list[list[Row]]] = [[], []]
    for manifold in grouped(rows, "manifold").values():
        filled = sum(map(len, halves[0]))
        halves[filled > 0 and len(rows) > 12 and 2 * filled >= len(rows)].append(manifold)
    halves = [half for half in halves if half]
    depth = max(sum(len(manifold) + 1 for manifold in half) for half in halves)
    left = 0.3 + 0.06 * min(max(len(name(row)) for row in rows), 26)
    ours = 0.15 + 0.065 * max(len(fields.estimate(row).text) for row in rows)
    right = ours + (0.85 if has(rows, "published") else 0.1)
    panels = Panels(len(halves), 2, height=0.19 * depth, left=left, right=right)
    width = panels.width / len(halves) - left - right
    margins = (0.15 - left) / width, 1 + ours / width, 1 + (right - 0.1) / width
    for axes, half in zip(panels.axes, halves, strict=True):
        axes.set(
            xlim=(-REACH, REACH), ylim=(depth - 0.4, -0.5), yticks=[], xticks=[-4, -2, 0, 2, 4]
        )
        axes.spines["left"].set_visible(False)
        panels.label(axes, "", "gap in standard errors")
        places = _write(axes, half, name, margins)
        _draw(panels, axes, [row for manifold in half for row in manifold], places, target, legend)
    return panels


def _write(
    axes: Axes, half: list[list[Row]], name: Callable[[Row], str], margins: Sequence[float]
) -> np.ndarray:
    """The names and the values beside a panel. Returns the height of each row's line."""
    look: dict[str, Any] = {"va": "center", "size": 8, "transform": axes.get_yaxis_transform()}
    start, ours, paper = margins
    places: list[int] = []
    for manifold in half:
        top = places[-1] + 1 if places else 0
        axes.text(start, top + 0.15, text.shortened(manifold[0].label, 44), weight="bold", **look)
        axes.axhspan(top + 0.5, top + len(manifold) + 0.5, color=BAND, alpha=0.6, lw=0)
        for place, row in enumerate(manifold, top + 1):
            places.append(place)
            axes.text(start, place, text.shortened(name(row), 26), **look)
            axes.text(ours, place, fields.estimate(row).text, ha="right", color=OURS, **look)
            if math.isfinite(row.published):
                value = fields.published_mean(row)
                weight = "bold" if value.marks else "normal"
                words = f"{value.marks} {value.text}".strip()
                axes.text(paper, place, words, ha="right", color=PAPER, weight=weight, **look)
    return np.array(places, float)


def _draw(
    panels: Panels, axes: Axes, rows: Sequence[Row], y: np.ndarray, target: str, legend: str
) -> None:
    ours, exact, unit = (column(rows, name) for name in ("estimate", target, "stderr"))
    centre = np.where(np.isfinite(exact), exact, ours)
    unit = np.where(unit > 0, unit, np.nan)
    look: dict[str, Any]
    if np.isfinite(exact).any():
        at, error = np.where(np.isfinite(exact), 0, np.nan), column(rows, f"{target}_error") / unit
        look = {"color": INK, "marker": "|", "ms": 13, "mew": 1.3}
        panels.intervals(axes, at, y, error, legend, horizontal=True, **look)
    layers = [
        ("ours", ours, unit, y - RAISED, OURS, "o"),
        (
            "paper",
            column(rows, "published"),
            column(rows, "published_error"),
            y + RAISED,
            PAPER,
            "D",
        ),
    ]
    edge = REACH - 0.3
    for label, values, errors, heights, colour, marker in layers:
        gaps = (values - centre) / unit
        if np.isfinite(gaps).any():
            look = {"color": colour, "marker": marker, "ms": 3.2}
            panels.intervals(axes, gaps, heights, errors / unit, label, horizontal=True, **look)
        for side, arrow in ((-1, "<"), (1, ">")):
            for height in heights[side * gaps > REACH]:
                axes.plot(side * edge, height, marker=arrow, ms=7, color=colour)
    panels.flag(axes, np.clip((ours - centre) / unit, -edge, edge), y - RAISED, rows)
