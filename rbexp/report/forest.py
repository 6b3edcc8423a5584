"""Ours against the paper's against the reference: one line for each pooled row."""

import math
from collections.abc import Sequence

import numpy as np

from rbexp.report import fields, text
from rbexp.report.drawing import BAND, COLOURS, GREY, INK, Panels, column
from rbexp.report.results import Row, grouped

REACH = 7.0
MAX_LINES = 120
CAPTION = (
    "Each line is centred on {0}, or on our mean where there is none, and measured in our standard "
    "errors. Bars are 95% intervals; an arrow points to a value off the scale. Our mean over the "
    "integrators is written on the right."
)


def forest(rows: Sequence[Row], names: Sequence[str], target: str, target_name: str) -> Panels:
    """`target` is the column that a line is centred on. A manifold's lines stay in one panel."""
    lines = [Row(**vars(row), name=name) for row, name in zip(rows, names, strict=True)]
    halves: list[list[Row]] = [[], []]
    for manifold in grouped(lines, "manifold").values():
        halves[len(lines) > 12 and len(halves[0]) >= len(lines) / 2].extend(manifold)
    halves = [half for half in halves if half]
    longest = max(map(len, halves))
    left = 0.25 + 0.062 * min(max(map(len, names)), 32)
    panels = Panels(len(halves), 2, height=0.2 * longest + 0.1, left=left, right=1.25)
    for axes, half in zip(panels.axes, halves, strict=True):
        y = np.arange(len(half), dtype=float)
        axes.set(xlim=(-REACH, REACH), ylim=(longest - 0.4, -0.6), yticks=[], xticks=[-4, 0, 4])
        axes.spines["left"].set_visible(False)
        panels.label(axes, "", "gap in standard errors")
        start = 0
        for index, manifold in enumerate(grouped(half, "manifold").values()):
            if index % 2 == 0:
                axes.axhspan(start - 0.5, start + len(manifold) - 0.5, color=BAND, alpha=0.6, lw=0)
            start += len(manifold)
        for place, row in enumerate(half):
            look = {"va": "center", "size": 8, "transform": axes.get_yaxis_transform()}
            axes.text(-0.02, place, text.shortened(row.name, 32), ha="right", **look)
            axes.text(1.03, place, fields.estimate(row).text, color=GREY, **look)

        ours, exact, unit = (column(half, name) for name in ("estimate", target, "stderr"))
        centre = np.where(np.isfinite(exact), exact, ours)
        unit = np.where(unit > 0, unit, np.nan)
        if np.isfinite(exact).any():
            error = column(half, f"{target}_error") / unit
            at = np.where(np.isfinite(exact), 0, np.nan)
            mark = {"color": INK, "marker": "|", "ms": 13, "mew": 1.4}
            panels.intervals(axes, at, y, error, target_name, horizontal=True, **mark)
        layers = [
            ("ours", ours, unit, -0.17, COLOURS[0], "o"),
            (
                "paper",
                column(half, "published"),
                column(half, "published_error"),
                0.2,
                COLOURS[1],
                "D",
            ),
        ]
        for label, values, errors, shift, colour, marker in layers:
            gaps = (values - centre) / unit
            if np.isfinite(gaps).any():
                mark = {"color": colour, "marker": marker, "ms": 3.5}
                panels.intervals(
                    axes, gaps, y + shift, errors / unit, label, horizontal=True, **mark
                )
            for place in np.flatnonzero(np.abs(gaps) > REACH):
                edge = math.copysign(REACH - 0.4, gaps[place])
                axes.plot(edge, place + shift, marker=">" if edge > 0 else "<", ms=7, color=colour)
        panels.flag(axes, np.clip((ours - centre) / unit, 0.4 - REACH, REACH - 0.4), y - 0.17, half)
    return panels
