"""Bridges: their densities against the exact ones, and their paths."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import rbexp
from rbexp.config.settings import DENSITY
from rbexp.report import fields, numbers
from rbexp.report.drawing import COLOURS, GREY, INK, Chart, Panels, log_axis, series, thinned
from rbexp.report.results import Results, Row, finest, has, split
from rbexp.report.section import Section
from rbexp.report.sections import paths, points
from rbexp.report.table import Field, Table
from rbexp.study.store import cell_store, read_head

MAX_DENSITIES = 9
MAX_CELLS = 6
MAX_WEIGHTS = 1_000_000
RERUN_PATHS = 1000
MAX_TIMES = 200
DRAWN_PATHS = 3
END: dict[str, Any] = points.START | {"marker": "s", "ms": 6.5}
RESAMPLED = (
    f" The paths are drawn by their weights from a cell's first {RERUN_PATHS:,}, so they have the "
    "conditioned law."
)


def section(results: Results) -> Section:
    is_bridge = [entry.cell.settings.x_end is not None for entry in results.rows["entry"]]
    rows = results.rows[np.array(is_bridge) & (results.rows["cost"] == DENSITY)]
    if rows.empty:
        return Section("bridges", "Bridges", [])
    cells = finest(rows).drop_duplicates(["case", "t_final"])
    cells = [cell for cell in cells.itertuples() if cell.n_lost < cell.n_path]
    on_globe = [cell for cell in cells if _is_on_globe(results, cell)]
    others = [cell for cell in cells if not _is_on_globe(results, cell)]
    items: list[Any] = [_globes(results, on_globe)] if on_globe else []
    items += [_entries(results, others)] if others else []
    return Section("bridges", "Bridges", [*items, _densities(results, rows), _table(results, rows)])


def _is_on_globe(results: Results, cell: Row) -> bool:
    return not results.experiment.plot.cloud and results.pictures.get(cell.entry.label) == "sphere"


def _densities(results: Results, rows: pd.DataFrame) -> Chart:
    groups, rest = thinned(split(finest(rows), "case", "t_final"), MAX_DENSITIES)
    panels = Panels(len(groups), 2 if len(groups) == 4 else 3, 2.8 if len(groups) < 3 else 2.0)
    for axes, cells in zip(panels.axes, groups, strict=True):
        for cell in cells.itertuples():
            _running_estimate(results, panels, axes, cell)
        first = next(cells.itertuples())
        if has(cells, "reference"):
            line = axes.axhline(first.reference, color=INK, lw=1, ls="--")
            panels.legend.setdefault("exact", line)
        log_axis(axes, "x", [*cells["n_path"], axes.dataLim.x0], pad=1.25)
        panels.label(axes, points.title(first), "paths", "log-density")
    caption = (
        "The logarithm of the transition density per Riemannian volume, at the largest n_div, as "
        "the paths add up, with a 95% interval at the end. A jump is one path of great weight."
    )
    return Chart("bridge_density", "The density at the end point", caption + rest, panels, True)


def _running_estimate(results: Results, panels: Panels, axes: Axes, cell: Row) -> None:
    logs = read_head(cell_store(results.root, cell.entry.cell), "log_weight", MAX_WEIGHTS)
    counts = np.unique(np.geomspace(math.ceil(len(logs) / 100), len(logs), 200).round()).astype(int)
    means = np.logaddexp.accumulate(np.fmax(logs, -np.inf))[counts - 1] - np.log(counts)
    look = series(results.integrators.index(cell.integrator))
    panels.plot(axes, counts, means, color=look["color"], lw=1)
    end = [cell.n_path], [cell.estimate]
    panels.intervals(axes, *end, [cell.stderr], cell.integrator, **look)
    panels.flag(axes, *end, results.rows.loc[[cell.Index]])


def _table(results: Results, rows: pd.DataFrame) -> Table:
    rows, rest = thinned(list(rows.itertuples()), 200, "cells")
    lines: list[list[str | Field]] = [
        [
            *(row.case, numbers.setting(row.t_final), row.integrator, str(row.n_div)),
            *(fields.estimate(row), fields.reference(row), numbers.fixed(row.z, 1)),
            *(fields.verdict(row.verdict), f"{row.effective_paths:,.0f} of {row.n_path:,}"),
        ]
        for row in rows
    ]
    headings = ["Manifold", "T", "Integrator", "n_div", "Log-density", "Exact", "z", "Verdict"]
    caption = (
        "A gap of 0.01 in the logarithm is one of 1% in the density. The effective paths are the "
        "number of equal weights that would do as well."
    )
    headings.append("Effective paths")
    return Table("bridges", "Transition densities", caption + rest, headings, lines, keys=4)


def _resampled(results: Results, cell: Row) -> tuple[np.ndarray, np.ndarray]:
    """Times, and points by path and time, of paths that have equal weights."""
    from rbexp.study.build import simulation  # most pages can do without JAX

    times = np.unique(np.linspace(0, cell.n_div, MAX_TIMES + 1).round()) * cell.t_final / cell.n_div
    n_path = min(cell.entry.cell.settings.n_path, RERUN_PATHS)
    changes = {"n_path": n_path, "costs": None, "times": times, "keep_paths": True}
    arguments: Any = simulation(cell.entry.cell, results.root) | changes
    with warnings.catch_warnings(action="ignore"):  # The table has the verdict.
        run = rbexp.simulate_bridge(**arguments, cores=1, progress=False)
    # Adding Gumbel's noise to log weights and taking the largest draws by the weights.
    noise = np.random.default_rng(0).gumbel(size=(points.MAX_PATHS, n_path))
    chosen = (np.fmax(run["log_weight"].values, -np.inf) + noise).argmax(1)
    return times, run["x"].values[chosen].astype(float)


def _globes(results: Results, cells: list[Row]) -> Chart:
    cells, rest = thinned(cells, MAX_CELLS, "cells")
    panels = Panels(len(cells), 2 if len(cells) == 4 else 3, 3.2 if len(cells) < 3 else 2.6)
    for axes, cell in zip(panels.axes, cells, strict=True):
        times, x = _resampled(results, cell)
        x /= np.linalg.norm(x[0, 0])
        # The first path's midpoint tells which way to look if the ends are opposite.
        middles, ends = x[:, len(times) // 2], x[0, [0, -1]]
        curve = paths.globe(panels, axes, points.title(cell), ends.sum(0) + 0.2 * middles[0])
        dots: dict[str, Any] = {"color": GREY, "ls": "none", "marker": "o", "ms": 2.2, "mew": 0}
        curve(middles, 0.25, **dots)
        panels.plot(axes, [], [], "points at half time", **dots)
        for path, colour in zip(x, COLOURS[:DRAWN_PATHS], strict=False):
            curve(path, 0.25, color=colour, lw=0.8)
        for point, name, look in zip(ends, ("start", "end"), (points.START, END), strict=True):
            curve(point[None], 0.4, zorder=3, **look)
            panels.plot(axes, [], [], name, **look)
    caption = f"The far side of the sphere is faint.{RESAMPLED}{points.origin_of(cells, rest)}"
    return Chart("bridges_on_sphere", "Bridges on the sphere", caption, panels, featured=True)


def _entries(results: Results, cells: list[Row]) -> Chart:
    cells, rest = thinned(cells, MAX_CELLS, "cells")
    panels, remark = points.path_panels(results, cells, [_resampled(results, c) for c in cells])
    caption = (RESAMPLED + remark + points.origin_of(cells, rest)).lstrip()
    return Chart("bridge_paths", "Paths of the bridges", caption, panels)
