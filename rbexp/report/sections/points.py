"""What the cells have stored of their paths: the cloud of final points, and kept paths."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rbexp.config.syntax import parse
from rbexp.report import numbers, text
from rbexp.report.drawing import BAND, COLOURS, INK, Chart, Panels, thinned
from rbexp.report.results import Results, Row, finest
from rbexp.report.section import Section
from rbexp.study.store import cell_store, read_head

MAX_POINTS = 3000
MAX_CLOUDS = 9
MAX_CELLS = 4
MAX_PATHS = 200
DRAWN_PATHS = 5
UNLIKE = 20
"""Coordinates whose spreads differ by more than this factor do not get one scale."""
NO_CLOUD = "No cloud is drawn: that needs keep_final."
START: dict[str, Any] = {"color": INK, "ls": "none", "marker": "*", "ms": 11, "mec": "white"}


def section(results: Results) -> Section:
    cells = finest(results.rows).drop_duplicates(["case", "t_final"])
    # A bridge's stored paths lack their weights here, so its own section draws it.
    cells = cells[[entry.cell.settings.x_end is None for entry in cells["entry"]]]
    settings = [entry.cell.settings for entry in cells["entry"]]
    items: list[Any] = []
    if results.experiment.plot.cloud and len(cells):
        ends = cells[[each.keep_final for each in settings]]
        items.append(_clouds(results, ends) if len(ends) else NO_CLOUD)
    if len(kept := cells[[each.keep_paths for each in settings]]):
        items.append(_kept(results, kept))
    return Section("points", "Points and paths", items)


def title(cell: Row) -> str:
    return f"{cell.case}, T = {numbers.setting(cell.t_final, 4)}"


def _in_plane(results: Results, cell: Row, x: np.ndarray) -> np.ndarray:
    """The two coordinates of an array of points, on the first axis."""
    from rbexp.study.build import cloud  # most pages can do without JAX

    references = results.references(cell)
    function = references.function(cloud(results.experiment, cell.entry.cell, results.root))
    flat = function(x.astype(float).reshape(-1, *references.shape))
    return flat.reshape(2, *x.shape[: x.ndim - len(references.shape)])


def _plane(results: Results, panels: Panels, axes: Axes, cell: Row, xy: np.ndarray) -> list[str]:
    """Mark the start, and set the scales for `xy`. Returns the names of the coordinates."""
    across, up = _in_plane(results, cell, results.references(cell).x0)
    panels.plot(axes, across, up, "start", **START)
    xy = xy.reshape(2, -1)[:, np.isfinite(xy).all(0).ravel()]
    if xy.size and xy.std(1).max() < UNLIKE * xy.std(1).min():
        axes.set_aspect("equal", adjustable="datalim")
    plot = results.experiment.plot
    written = _items(plot.cloud)
    names = [text.typeset(plot.labels.get(f"cloud[{k}]", written[k])) for k in range(2)]
    panels.label(axes, title(cell), *names)
    return names


def _items(cloud: Any) -> list[str]:
    """The two expressions, if they were written apart."""
    match isinstance(cloud, str) and parse(cloud, "eval"):
        case ast.Expression(ast.List(items)):
            return list(map(ast.unparse, items))
    return ["first coordinate", "second coordinate"]


def _clouds(results: Results, cells: pd.DataFrame) -> Chart:
    shown, rest = thinned(list(cells.itertuples()), MAX_CLOUDS)
    panels = Panels(len(shown), 2 if len(shown) == 4 else 3, 4.0 if len(shown) == 1 else 2.8)
    for axes, cell in zip(panels.axes, shown, strict=True):
        x = read_head(cell_store(results.root, cell.entry.cell), "x_final", MAX_POINTS)
        xy = _in_plane(results, cell, x)
        dots: dict[str, Any] = {"color": COLOURS[0], "ls": "none", "marker": "o", "mew": 0}
        panels.plot(axes, *xy, ms=2.2, alpha=min(1, 20 / len(x) ** 0.5), **dots)
        panels.plot(axes, [], [], "final points", **dots)
        _plane(results, panels, axes, cell, xy)
    caption = f"Where the paths end: up to {MAX_POINTS:,} of one cell in each panel."
    return Chart(
        "cloud", "The cloud of final points", caption + origin_of(shown, rest), panels, True
    )


def _kept(results: Results, cells: pd.DataFrame) -> Chart:
    shown, rest = thinned(list(cells.itertuples()), MAX_CELLS, "cells")
    paths = [read_head(cell_store(results.root, c.entry.cell), "x", MAX_PATHS) for c in shown]
    times = [cell.entry.cell.settings.times for cell in shown]
    panels, remark = path_panels(results, shown, list(zip(times, paths, strict=True)))
    drawn = text.counted(min(DRAWN_PATHS, *map(len, paths)), "path")
    caption = (
        f"The first {drawn} of a cell, at its times. The variable x of its store has them all."
    )
    return Chart("kept_paths", "Kept paths", caption + remark + origin_of(shown, rest), panels)


def path_panels(
    results: Results, shown: list[Row], paths: list[tuple[Any, np.ndarray]]
) -> tuple[Panels, str]:
    """A row of panels for each cell, from its times and its points; and a remark on the axes."""
    in_plane = bool(results.experiment.plot.cloud)
    width = 3 if in_plane else min(3, *(x[0, 0].size for _, x in paths))
    panels = Panels(width * len(shown), width, 2.3)
    for k, (cell, (times, x)) in enumerate(zip(shown, paths, strict=True)):
        row = panels.axes[k * width : (k + 1) * width]
        if in_plane:
            entries, axes = _in_plane(results, cell, x), row.pop(0)
            for path, colour in zip(entries.swapaxes(0, 1), COLOURS[:DRAWN_PATHS], strict=False):
                panels.plot(axes, *path, color=colour, lw=0.8, marker="o", markevery=[-1])
            names = _plane(results, panels, axes, cell, entries[:, :DRAWN_PATHS])
        else:
            entries = np.moveaxis(x.reshape(len(x), len(times), -1), -1, 0)
            spreads = np.ma.masked_invalid(entries.reshape(len(entries), -1)).std(1).filled(0)
            widest = np.sort(np.argsort(-spreads, kind="stable")[:width])
            places = np.transpose(np.unravel_index(widest, x.shape[2:])).tolist()
            entries, names = entries[widest], [f"x{place}" for place in places]
        for axes, values, name in zip(row, entries, names, strict=True):
            _against_time(panels, axes, times, values)
            is_first = axes is row[0] and not in_plane
            panels.label(axes, title(cell) * is_first, results.name("time"), name)
    remark = " These entries vary the most; plot.cloud chooses other coordinates."
    return panels, remark * (not in_plane)


def _against_time(panels: Panels, axes: Axes, times: list[float], values: np.ndarray) -> None:
    if len(whole := values[np.isfinite(values).all(1)]) > DRAWN_PATHS:
        axes.fill_between(times, *np.quantile(whole, [0.025, 0.975], axis=0), color=BAND, lw=0)
        panels.plot(axes, [], [], f"central 95% of {len(whole)} paths", color=BAND, lw=8)
    for path, colour in zip(values, COLOURS[:DRAWN_PATHS], strict=False):
        panels.plot(axes, times, path, color=colour, lw=0.8, marker="." * (len(times) == 1))


def origin_of(cells: list[Row], rest: str) -> str:
    """Which cells these are."""
    names, steps = (text.listed(getattr(c, key) for c in cells) for key in ("integrator", "n_div"))
    return f" The integrator is {names}, with n_div = {steps}." + rest.replace(
        "; cells.csv has all", ""
    )
