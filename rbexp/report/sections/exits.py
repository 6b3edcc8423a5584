"""When paths leave their region, and how many never do."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rbexp.report import drawing, numbers
from rbexp.report.drawing import Chart, Panels
from rbexp.report.layout import arrange_curves
from rbexp.report.results import Results, Row
from rbexp.report.section import Section
from rbexp.report.sections.result import panels_of
from rbexp.sde import doubts
from rbexp.study.store import cell_store, read_head

MAX_PATHS = 200_000
MAX_POINTS = 300
WIDE = 30
"""Where one series lasts so many times as long as another, time gets a logarithmic scale."""


def section(results: Results) -> Section:
    cells = results.rows.drop_duplicates(["case", "t_final", "integrator", "n_div"])
    cells = cells[[entry.cell.settings.region is not None for entry in cells["entry"]]]
    if cells.empty:
        return Section("exits", "Exit times", [])
    layout = arrange_curves(results, cells.assign(cost=""), results.experiment.plot)
    layout = layout._replace(panels=[key for key in layout.panels if key != "cost"])

    def draw(panels: Panels, axes: Axes, part: pd.DataFrame) -> None:
        ends = [_survival(results, panels, axes, cell) for cell in part.itertuples()]
        drawing.log_axis(axes, "y", [1, 1 / min(part["n_path"].max(), MAX_PATHS)], pad=1.3)
        if max(ends) > WIDE * min(ends):
            drawing.log_axis(axes, "x", [min(ends) / 100, max(ends)], pad=1.1)

    panels, rest = panels_of(results, layout, draw, "share still inside")
    caption = (
        "The share of the paths that have not left the region, from one cell's exit times. "
        "A straight line is a constant rate of leaving. A cross marks the share that never left."
    )
    caption += " The steps are the finest that were run." * layout.finest_only
    chart = Chart("exit_times", "The time to leave the region", caption + rest, panels)
    return Section("exits", "Exit times", [_never_left(results), *_abrupt(results, cells), chart])


def _never_left(results: Results) -> str:
    cells = results.cells[results.cells["n_inside"] > 0]
    if cells.empty:
        return "Every path left its region before T."
    worst = next(
        cells.assign(share=cells["n_inside"] / cells["n_path"]).nlargest(1, "share").itertuples()
    )
    where = f"{worst.case}, T = {numbers.setting(worst.t_final)}"
    others = f", the largest share in {len(cells):,} such cells" * (len(cells) > 1)
    return (
        f"{worst.n_inside:,} of {worst.n_path:,} paths never left the region ({where}){others}. "
        "They count as stopped at T, so a mean exit time is too low: raise t_final. Survival "
        "curves are right as they are."
    )


def _abrupt(results: Results, cells: pd.DataFrame) -> list[str]:
    """A caution, if the region did not suit the steps of one of these cells."""
    rows = list(cells.itertuples())
    shares = [doubts.abrupt_share(*_head(results, row, "abrupt", "exited")) for row in rows]
    worst = rows[np.argmax(shares)]
    where = f"{worst.case}, n_div = {worst.n_div:,}"
    return [f"{max(shares):.0%} of the exits ({where}) {doubts.ABRUPT_EXITS}."] * any(shares)


def _head(results: Results, cell: Row, *names: str) -> list[np.ndarray]:
    store = cell_store(results.root, cell.entry.cell)
    return [read_head(store, name, MAX_PATHS) for name in names]


def _survival(results: Results, panels: Panels, axes: Axes, cell: Row) -> float:
    """Draw one cell, and return the time at which its line ends."""
    times, exited = _head(results, cell, "exit_time", "exited")
    count, exits = max(np.isfinite(times).sum(), 1), np.sort(times[exited])
    inside = count - np.arange(len(exits) + 1)
    t = np.append(0, exits)
    # Even in the logarithm of the share, and in the share itself, so that neither end is ragged.
    spaced = (
        count - f(count, max(inside[-1], 1), MAX_POINTS // 2) for f in (np.geomspace, np.linspace)
    )
    kept = np.unique(np.concatenate(list(spaced)).round().astype(int))
    t, inside, never = t[kept], inside[kept], inside[-1]
    if never:
        t, inside = np.append(t, cell.t_final), np.append(inside, never)
        cross: dict[str, Any] = {"ls": "none", "marker": "x", "ms": 7, "mew": 1.5}
        panels.plot(axes, t[-1:], inside[-1:] / count, color=cell.look["color"], **cross)
        panels.plot(axes, [], [], "never left", color=drawing.INK, **cross)
    panels.plot(axes, t, inside / count, cell.name, color=cell.look["color"], lw=1.4)
    return t[-1] or cell.t_final
