"""Simulated expectations and densities against the heat kernel."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rbexp.analysis import columns
from rbexp.analysis.paper import TEXT, Paper
from rbexp.analysis.samples import describe, widening
from rbexp.reference import OutOfReach
from rbexp.report import fields, numbers
from rbexp.report.drawing import BAND, INK, Chart, Panels, dodge, series, thinned
from rbexp.report.results import Results, Row, finest, has, split
from rbexp.report.section import Section
from rbexp.report.table import Field, Table
from rbexp.study.store import cell_store, read_store

NO_DENSITY = (
    "No density is drawn: that needs Brownian motion on a sphere or in hyperbolic 3-space, with "
    "keep_final."
)
MAX_DENSITIES = 12
POINTS_PER_BIN = 16


def section(results: Results) -> Section:
    rows = finest(results.rows, TEXT)
    cells = split(rows.drop_duplicates(["case", "t_final", "integrator"]), "case", "t_final")
    drawable = [each for each in cells if _has_density(results, each.iloc[0])]
    figure = _densities(results, drawable) if drawable else NO_DENSITY
    return Section("heat_kernel", "Against the heat kernel", [figure, _table(results, rows)])


def _table(results: Results, rows: pd.DataFrame) -> Table:
    paper, quoted = Paper(results.root), has(rows, "published")
    lines: list[list[str | Field]] = []
    for row in rows.itertuples():
        keys = row.case, row.cost, numbers.setting(row.t_final), str(row.n_div), row.integrator
        judged = fields.reference(row), numbers.fixed(row.z, 1), fields.verdict(row.verdict)
        lines.append([*keys, fields.estimate(row), *judged])
        if quoted:
            printed = paper.printed(row.entry.cell.settings, row.cost, TEXT)
            lines[-1].append(fields.published(row, printed))
    headings = ["Manifold", "Cost", "T", "n_div", "Integrator", "Ours", "Exact", "z", "Verdict"]
    caption = "Simulated expectations, with one standard error, against the exact ones."
    if quoted:
        headings.append("Paper")
        caption += " The paper quotes the range of its simulations."
    return Table("heat_kernel", "Heat-kernel comparison", caption, headings, lines, keys=5)


def _has_density(results: Results, cell: Row) -> bool:
    return cell.entry.cell.settings.keep_final and results.references(cell).has_heat_kernel


def _densities(results: Results, groups: list[pd.DataFrame]) -> Chart:
    groups, rest = thinned(groups, MAX_DENSITIES)
    panels = Panels(len(groups), 2, height=2.5)
    for axes, cells in zip(panels.axes, groups, strict=True):
        _density(results, panels, axes, cells)
    caption = (
        "The distance from the start at the final time: each integrator's histogram with 95% "
        "intervals, over the exact density. The grey steps are its mean over each bin, "
        f"which is what a histogram estimates.{rest}"
    )
    return Chart("density", "Simulated and exact densities", caption, panels, featured=True)


def _distances(results: Results, cell: Row) -> tuple[np.ndarray, np.ndarray | None]:
    """From the start, of the final points of all the cell's seeds; and their scramblings."""
    references, table = results.references(cell), results.replicates
    same = columns.groups(table, but=[columns.SEED])
    cells = (entry.cell for entry in table.loc[same == same[cell.Index], "entry"])
    runs = [read_store(cell_store(results.root, c), ("x_final", "scrambling"))[0] for c in cells]
    ends = np.concatenate([run["x_final"] for run in runs]).astype(float)
    distances = references.space.distances(ends, references.x0)
    kept = np.isfinite(distances)
    if "scrambling" not in runs[0]:
        return distances[kept], None
    groups = [run["scrambling"].astype(int) * len(runs) + k for k, run in enumerate(runs)]
    return distances[kept], np.concatenate(groups)[kept]


def _share_errors(sample: np.ndarray, groups: np.ndarray | None, edges: np.ndarray) -> np.ndarray:
    """Of the share in each bin. Neither kind vanishes in an empty bin."""
    size = len(sample) or np.nan
    if groups is None:  # Agresti and Coull's
        share = (np.histogram(sample, edges)[0] + 2) / (size + 4)
        return np.sqrt(share * (1 - share) / (size + 4))
    bins = np.digitize(sample, edges[1:-1])
    shares = [describe((bins == k).astype(float), groups) for k in range(len(edges) - 1)]
    return np.array([np.hypot(s.stderr * widening(s.freedom), 2**0.5 / size) for s in shares])


def _density(results: Results, panels: Panels, axes: Axes, cells: pd.DataFrame) -> None:
    first = cells.iloc[0]
    references = results.references(first)
    samples, groups = zip(*(_distances(results, cell) for cell in cells.itertuples()), strict=True)
    together = np.concatenate(samples)
    spread = len(together) and np.ptp(together) > 0
    low, high = np.quantile(together, [0, 1]) if spread else (0.0, np.pi)
    bins = int(np.clip(1.5 * first.n_path ** (1 / 3), 5, 24))
    edges = np.linspace(0 if low < high / 4 else low, high, bins + 1)
    width = edges[1] - edges[0]
    title = f"{first.case}, T = {numbers.setting(first.t_final)}, n_div = {first.n_div}"
    at = edges[0] + (np.arange(POINTS_PER_BIN * bins) + 0.5) * width / POINTS_PER_BIN
    try:
        exact = references.space.distance_density(at, references.diffusion * first.t_final)
        axes.stairs(exact.reshape(bins, -1).mean(1), edges, fill=True, color=BAND)
        panels.plot(axes, at, exact, "exact", color=INK)
    except OutOfReach:
        title += " (no exact density)"
    for k, (name, sample) in enumerate(zip(cells["integrator"], samples, strict=True)):
        index = results.integrators.index(name)
        counts, size = np.histogram(sample, edges)[0], len(sample) or np.nan
        error = _share_errors(sample, groups[k], edges) / width
        x = edges[:-1] + width * (0.5 + dodge(index, len(results.integrators), 0.7))
        y, peak = counts / (size * width), [counts.argmax()]
        panels.intervals(axes, x, y, error, name, ms=3, **series(index))
        panels.flag(axes, x[peak], y[peak], cells.iloc[[k]].assign(heavy_tails=False))
    axes.set_ylim(bottom=0)
    panels.label(axes, title, f"{references.space.distance_name} from the start", "density")
