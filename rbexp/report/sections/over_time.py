"""Curves: each cost against time, on its exact curve, and the gaps between the two."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from rbexp.analysis import words
from rbexp.report import drawing, text
from rbexp.report.drawing import BAND, GREY, INK, Z95, Chart, Panels
from rbexp.report.layout import arrange_curves, suits_log
from rbexp.report.results import Results, Row
from rbexp.report.section import Section
from rbexp.report.sections.result import panels_of

MAX_MARKED = 30
"""A curve of more times is a plain line."""
MAX_GAP = 8.0
SIGNIFICANT = [words.STEP_BIAS, words.UNRESOLVED, words.TOO_SHORT, words.DISAGREES]

Painter = Callable[[Panels, Axes, Row, pd.DataFrame], None]
"""Draws one row, from the points of its curve."""


def section(results: Results) -> Section:
    rows = results.rows[results.rows.index.isin(results.curves["row"])]
    if rows.empty:
        return Section("curves", "Curves", [])
    panels, remarks = _figure(results, rows, _estimates, None)
    caption = "Each cost as if the run ended at that time, with a 95% interval for each time."
    caption += " All times share their paths, so neighbours err together."
    chart = Chart("curves", "Costs over time", caption + remarks, panels, featured=True)
    return Section("curves", "Curves", [chart])


def gaps(results: Results) -> list[Chart]:
    """The z of every curve that has references along the way."""
    counts = results.curves.groupby("row")["z"].count()
    rows = results.rows[results.rows.index.isin(counts.index[counts > 1])]
    if rows.empty:
        return []
    panels, remarks = _figure(results, rows, _gaps, "z")
    for axes in panels.axes:
        axes.axhspan(-Z95, Z95, color=BAND, lw=0, zorder=0)
        axes.set_ylim(-MAX_GAP - 0.5, MAX_GAP + 0.5)
    caption = (
        "The gap between each curve and its reference, in standard errors. A correct curve lies in "
        "the band at 95% of times, but may stay outside for a long stretch. Gaps beyond "
        f"{MAX_GAP:g} are drawn at {MAX_GAP:g}."
    )
    return [Chart("curve_gaps", "Curves against their references", caption + remarks, panels)]


def _figure(
    results: Results, rows: pd.DataFrame, paint: Painter, y_name: str | None
) -> tuple[Panels, str]:
    """With what its caption must add. Without a `y_name`, the costs themselves are drawn."""
    wish, by_row = results.experiment.plot, results.curves.groupby("row")
    layout = arrange_curves(results, rows, wish)

    def draw(panels: Panels, axes: Axes, part: pd.DataFrame) -> None:
        curves = [by_row.get_group(index) for index in part.index]
        is_log = all(suits_log("x", points["time"].to_numpy()) for points in curves)
        for row, points in zip(part.itertuples(), curves, strict=True):
            paint(panels, axes, row, points[points["time"] > 0] if is_log else points)
        shown = pd.concat(curves).dropna(subset="estimate")
        if is_log:
            drawing.log_axis(axes, "x", shown["time"], pad=1.1)
        if wish.y_scale == "log" and not y_name:
            drawing.log_axis(axes, "y", shown["estimate"])

    panels, rest = panels_of(results, layout, draw, y_name)
    remarks = " They are those of the largest n_div." * layout.finest_only
    if "n_seeds" in rows:
        remarks += f" Each pools the paths of {text.listed(rows['n_seeds'])} seeds."
    return panels, remarks + rest.replace("cells.csv", "curves.csv")


def _estimates(panels: Panels, axes: Axes, row: Row, points: pd.DataFrame) -> None:
    t, y, colour = points["time"], points["estimate"], row.look["color"]
    reach = Z95 * points["widening"] * points["stderr"]
    many = len(points) > drawing.MAX_VECTOR_POINTS
    axes.fill_between(t, y - reach, y + reach, color=colour, alpha=0.25, lw=0, rasterized=many)
    if len(points) == 1:
        panels.intervals(axes, t, y, reach / Z95, color=colour)
    panels.plot(axes, t, y, row.name, lw=1.6, ms=3, **_look(row, points))
    known = points.dropna(subset="reference")
    if row.limit == row.reference:  # the value of an endless run, which holds at the end alone
        known = known[known["time"] < row.t_final]
        level: dict[str, Any] = {"color": colour, "ls": ":", "lw": 1.1}
        panels.plot(axes, [t.iat[0], t.iat[-1]], [row.limit] * 2, **level)
        panels.plot(axes, [], [], "long-run value", **level | {"color": GREY})
    if len(known):
        dashes: dict[str, Any] = {"color": INK, "ls": "--", "lw": 0.9, "zorder": 3, "ms": 14}
        dashes["marker"] = "_" * (len(known) == 1)
        panels.plot(axes, known["time"], known["reference"], "exact", **dashes)
    _flag(panels, axes, row, points, y)


def _gaps(panels: Panels, axes: Axes, row: Row, points: pd.DataFrame) -> None:
    z = points["z"].clip(-MAX_GAP, MAX_GAP)
    panels.plot(axes, points["time"], z, row.name, ms=3, **_look(row, points))
    _flag(panels, axes, row, points, z)


def _look(row: Row, points: pd.DataFrame) -> dict[str, Any]:
    return row.look | ({"marker": ""} if len(points) > MAX_MARKED else {})


def _flag(panels: Panels, axes: Axes, row: Row, points: pd.DataFrame, y: pd.Series) -> None:
    """Ring the significant gaps, and put the flags of the row at the end of its curve."""
    if (off := points["verdict"].isin(SIGNIFICANT) & (points["stderr"] > 0)).any():
        ring: dict[str, Any] = {"marker": "o", "ms": 6.5, "mfc": "none", "mew": 0.6, "color": INK}
        panels.plot(axes, points["time"][off], y[off], "significant gap", ls="none", **ring)
    panels.flag(axes, points["time"][-1:], y[-1:], pd.DataFrame([row]))
