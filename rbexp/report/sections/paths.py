"""Sample paths on a 2-sphere and of a frame in SE(3): the first paths of a cell, run again."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import rbexp
from rbexp.analysis import words
from rbexp.report import numbers
from rbexp.report.drawing import BAND, COLOURS, GREY, INK, Chart, Panels
from rbexp.report.results import Results, Row
from rbexp.report.section import Section

STEPS = 100, 100_000
"""Fewer steps do not look like a path, and more take too long to run again."""
MAX_TIMES = 700
MAX_PATHS = 256
N_FRAMES = 9


def section(results: Results) -> Section:
    """Of each kind: the longest run with the most steps, among those that lost least."""
    cells = results.cells
    cells = cells[[entry.cell.settings.is_free for entry in cells["entry"]]]
    cells = cells[cells["n_div"].between(*STEPS) & (cells["n_lost"] < cells["n_path"])]
    cells = cells.sort_values(["n_lost", "t_final", "n_div"], ascending=[True, False, False])
    charts: dict[Any, Chart] = {}
    for cell in cells.drop_duplicates("label").itertuples():
        draw = {"sphere": _sphere, "frame": _frame}.get(results.pictures.get(cell.entry.label, ""))
        if draw and draw not in charts:
            charts[draw] = draw(results, cell)
            charts[draw].featured = bool(results.experiment.reports)
    return Section("paths", "Sample paths", list(charts.values()))


def sample_paths(results: Results, cell: Row) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the points of the cell's first paths by path and time."""
    from rbexp.study.build import simulation  # most pages can do without JAX

    steps = np.unique(np.linspace(0, cell.n_div, MAX_TIMES + 1).round())
    times = steps * cell.t_final / cell.n_div
    arguments: dict[str, Any] = simulation(cell.entry.cell, results.root) | {
        "n_path": min(cell.n_path, MAX_PATHS),
        "costs": None,
        "times": times,
        "keep_paths": True,
        "cores": 1,
        "progress": False,
    }
    with warnings.catch_warnings():
        # The caption counts them.
        warnings.simplefilter("ignore", rbexp.LostPathsWarning)
        return times, rbexp.simulate(**arguments)["x"].values.astype(float)


def _origin(cell: Row) -> str:
    told = (
        f"{cell.case} with {cell.integrator}, to T = {numbers.setting(cell.t_final)} in "
        f"{cell.n_div} steps."
    )
    if cell.n_lost:
        told += f" This cell lost {cell.n_lost:,} of its {cell.n_path:,} paths."
    if cell.n_guarded:
        told += f" {cell.n_guarded:,} of this cell's steps were shortened."
    return told


def _title(cell: Row) -> str:
    return f"{cell.label} ({words.LOST_PATHS})" if cell.n_lost else cell.label


def _camera(towards: np.ndarray) -> np.ndarray:
    """Columns: right, up, and towards the viewer. The third axis stays upright."""
    out = towards / np.linalg.norm(towards)
    right = np.cross([0, 0, 1] if abs(out[2]) < 0.99 else [0, 1, 0], out)
    right /= np.linalg.norm(right)
    return np.column_stack([right, np.cross(out, right), out])


def _stage(panels: Panels, axes: Axes, title: str) -> None:
    panels.label(axes, title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _spread(panels: Panels, times: np.ndarray, values: np.ndarray, shown: int, name: str) -> None:
    """The drawn paths' `values` against time, within those of all the paths."""
    axes, whole = panels.axes[1], values[np.isfinite(values).all(1)]
    if len(whole):
        axes.fill_between(times, *np.quantile(whole, [0.025, 0.975], axis=0), color=BAND, lw=0)
        panels.plot(axes, [], [], f"central 95% of {len(whole)} paths", color=BAND, lw=8)
    for path, colour in zip(values[:shown], COLOURS if shown > 1 else [INK], strict=False):
        axes.plot(times, path, color=colour, lw=0.8)
    axes.set(xlim=(0, times[-1]), ylim=(0, None))
    panels.label(axes, name, "t")


def globe(panels: Panels, axes: Axes, title: str, towards: np.ndarray) -> Callable[..., None]:
    """Draw the unit sphere. Returns the function that draws points on it, faintly if `behind`."""
    camera = _camera(towards / np.linalg.norm(towards) + [0, 0.15, 0.3])
    _stage(panels, axes, title)

    def curve(points: np.ndarray, behind: float, **look: Any) -> None:
        right, up, depth = (points @ camera).T
        axes.plot(np.where(depth >= 0, right, np.nan), up, **look)
        axes.plot(np.where(depth < 0, right, np.nan), up, alpha=behind, **look)

    turn = np.append(np.linspace(0, 2 * np.pi, 97), np.nan)
    cos, sin = np.cos(turn), np.sin(turn)
    axes.fill(cos[:-1], sin[:-1], fc="#f4f6f9", ec=GREY, lw=0.8)
    circles = [
        circle
        for a in np.arange(6) * np.pi / 6
        for circle in (
            [cos * math.cos(a), cos * math.sin(a), sin],
            [cos * math.sin(a), sin * math.sin(a), 0 * cos + math.cos(a)],
        )
    ]
    curve(np.hstack(circles).T, 0, color="#cfd4dc", lw=0.6)
    return curve


def _sphere(results: Results, cell: Row) -> Chart:
    times, x = sample_paths(results, cell)
    x /= np.linalg.norm(x[0, 0])
    start = np.nanmean(x[:, 0], axis=0)
    panels = Panels(2, 2, height=3.5)
    curve = globe(panels, axes := panels.axes[0], _title(cell), start)
    curve(x[:, -1], 0.25, color=GREY, ls="none", marker="o", ms=2, mew=0)
    panels.plot(axes, [], [], "final points", color=GREY, ls="none", marker="o", ms=2)
    for path, colour in zip(x, COLOURS[:3], strict=False):
        curve(path, 0.25, color=colour, lw=0.8)
        curve(path[-1:], 0.4, color=colour, marker="o", ms=6, mec="white", zorder=3)
    star: dict[str, Any] = {"color": INK, "ls": "none", "marker": "*", "ms": 12, "mec": "white"}
    curve(start[None], 0.4, **star)
    panels.plot(axes, [], [], "start", **star)
    angles = np.arccos(np.clip((x * x[:, :1]).sum(-1), -1, 1))
    _spread(panels, times, angles, 3, "Angle from the start")
    caption = f"The first paths of {_origin(cell)} The far side of the sphere is drawn faintly."
    return Chart("sphere_paths", "Paths on the sphere", caption, panels)


def _frame(results: Results, cell: Row) -> Chart:
    times, x = sample_paths(results, cell)
    rotations, places = x[..., :3, :3], x[0, :, :3, 3]
    screen = _camera(np.array([1.0, 0.7, 0.55]))[:, :2]
    panels = Panels(2, 2, height=3.5)
    _stage(panels, axes := panels.axes[0], _title(cell))
    trail = places @ screen
    panels.plot(axes, trail[:, 0], trail[:, 1], "position", color=GREY, lw=0.6, alpha=0.55)
    length = 0.13 * np.nan_to_num(np.fmax.reduce(np.ptp(places, axis=0))) or 1.0
    for index in np.linspace(0, len(times) - 1, N_FRAMES).round().astype(int):
        for k, tip in enumerate(trail[index] + length * rotations[0, index].T @ screen):
            ends = np.column_stack([trail[index], tip])
            panels.plot(axes, ends[0], ends[1], f"axis {k + 1}", color=COLOURS[k], lw=2.2)
        axes.plot(*trail[index], marker="o", color=INK, ms=3.5)
    for index, marker, size in ((0, "*", 13), (-1, "s", 7)):
        name = f"t = {numbers.setting(times[index])}"
        look = {"color": INK, "marker": marker, "ms": size, "mec": "white", "ls": "none"}
        panels.plot(axes, trail[index, 0], trail[index, 1], name, **look)
    traces = (rotations * rotations[:, :1]).sum((-2, -1))
    angles = np.arccos(np.clip((traces - 1) / 2, -1, 1))
    _spread(panels, times, angles, 1, "Angle of rotation from the start")
    caption = (
        f"The first path of {_origin(cell)} The frame is drawn at {N_FRAMES} evenly spaced times, "
        "along the trail of its position."
    )
    return Chart("moving_frame", "A moving frame in SE(3)", caption, panels)
