"""Simulated expectations and densities against the heat kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rbexp import reference
from rbexp.report import fields, numbers
from rbexp.report.drawing import INK, Panels, Plot, capped, dodge, series
from rbexp.report.paper import Paper
from rbexp.report.results import Results, Row, by_setting, finest, grouped, has
from rbexp.report.section import Section
from rbexp.report.table import Field, Table
from rbexp.study.store import cell_store, open_store

NO_DENSITY = (
    "No density is drawn: that needs Brownian motion on a sphere or in hyperbolic 3-space, with "
    "keep_final."
)


def section(results: Results) -> Section:
    rows = [row for setting in by_setting(finest(results.rows, "text")) for row in setting]
    drawable = [row for row in rows if _has_density(row.entry.cell.settings)]
    figure = _densities(results, drawable) if drawable else NO_DENSITY
    return Section("heat_kernel", "Against the heat kernel", [figure, _table(results, rows)])


def _table(results: Results, rows: Sequence[Row]) -> Table:
    paper, quoted = Paper(results.root), has(rows, "published")
    lines: list[list[str | Field]] = []
    for row in rows:
        keys = row.label, row.cost, numbers.setting(row.t_final), str(row.n_div), row.integrator
        judged = fields.reference(row), numbers.fixed(row.z, 1), fields.verdict(row.verdict)
        lines.append([*keys, fields.estimate(row), *judged])
        if quoted:
            printed = paper.quoted(row) if row.published_source == "text" else None
            lines[-1].append(fields.published(row, printed))
    columns = ["Manifold", "Cost", "T", "n_div", "Integrator", "Ours", "Exact", "z", "Verdict"]
    caption = "Simulated expectations, with one standard error, against the exact ones."
    if quoted:
        columns.append("Paper")
        caption += " The paper quotes the range of its simulations."
    return Table("heat_kernel", "Heat-kernel comparison", caption, columns, lines, keys=5)


def _has_density(settings: dict[str, Any]) -> bool:
    space = settings["manifold"]
    known = space["type"] == "Sphere" or (space["type"] == "Hyperbolic" and space["dim"] == 3)
    return known and settings["process"]["type"] == "BrownianMotion" and settings["keep_final"]


def distances(x: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
    """From the start: the angle on a sphere, the distance in the upper half-space."""
    space, x0 = settings["manifold"], settings["x0"]
    if space["type"] == "Sphere":
        cosines = x[:, 0] if x0 is None else (x * x0).sum(-1) / space["radius"]
        return np.arccos(np.clip(cosines / space["radius"], -1, 1))
    start = np.array([0.0, 0.0, 1.0] if x0 is None else x0)
    chord = np.linalg.norm(x - start, axis=-1)
    return 2 * np.arcsinh(chord / (2 * np.sqrt(x[:, -1] * start[..., -1])))


def _exact_density(at: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
    space, t, diffusion = (
        settings["manifold"],
        settings["t_final"],
        settings["process"]["diffusion"],
    )
    if space["type"] == "Sphere":
        return reference.sphere_angle_density(at, t, space["dim"], space["radius"], diffusion)
    return reference.hyperbolic_distance_density(at, t, diffusion)


def _densities(results: Results, rows: Sequence[Row]) -> Plot:
    groups, rest = capped(list(grouped(rows, "manifold", "t_final").values()), 12)
    panels = Panels(len(groups), 2, height=2.5)
    for axes, group in zip(panels.axes, groups, strict=True):
        _density(results, panels, axes, [own[0] for own in grouped(group, "integrator").values()])
    caption = (
        "The distance from the start at the final time: each integrator's histogram with 95% "
        "intervals, over the exact density. The grey steps are its mean over each bin, "
        f"which is what a histogram estimates.{rest}"
    )
    return Plot("density", "Simulated and exact densities", caption, panels, featured=True)


def _density(results: Results, panels: Panels, axes: Axes, cells: Sequence[Row]) -> None:
    settings, samples = cells[0].entry.cell.settings, []
    for cell in cells:
        run = open_store(cell_store(results.root, cell.entry.cell))
        sample = distances(run["x_final"].values.astype(float), settings)
        samples.append(sample[np.isfinite(sample)])
    together = np.concatenate(samples)
    on_sphere = settings["manifold"]["type"] == "Sphere"
    spread = len(together) and np.ptp(together) > 0
    low, high = np.quantile(together, [0, 1]) if spread else (0.0, np.pi)
    bins = int(np.clip(1.5 * cells[0].n_path ** (1 / 3), 5, 24))
    edges = np.linspace(0 if low < high / 4 else low, high, bins + 1)
    width = edges[1] - edges[0]
    title = f"{cells[0].label}, T = {numbers.setting(cells[0].t_final)}, n_div = {cells[0].n_div}"
    at = edges[0] + (np.arange(16 * bins) + 0.5) * width / 16
    try:
        exact = _exact_density(at, settings)
        axes.stairs(exact.reshape(bins, -1).mean(1), edges, fill=True, color="#e6e9ee")
        panels.plot(axes, at, exact, "exact", color=INK)
    except reference.OutOfReach:
        title += " (no exact density)"
    for cell, sample in zip(cells, samples, strict=True):
        index = results.integrators.index(cell.integrator)
        counts, size = np.histogram(sample, edges)[0], len(sample) or np.nan
        # Agresti and Coull's error, which does not vanish in an empty bin.
        share = (counts + 2) / (size + 4)
        error = np.sqrt(share * (1 - share) / (size + 4)) / width
        x = edges[:-1] + width * (0.5 + dodge(index, len(results.integrators), 0.7))
        y = counts / (size * width)
        panels.intervals(axes, x, y, error, cell.integrator, floor=0, ms=3, **series(index))
        peak = [counts.argmax()]
        panels.flag(axes, x[peak], y[peak], [Row(**vars(cell) | {"heavy_tails": False})])
    axes.set_ylim(bottom=0)
    panels.label(axes, title, f"{'angle' if on_sphere else 'distance'} from the start", "density")
