"""What every experiment shows: estimates against references, and integrators against each other."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from rbexp.report import fields, numbers, text
from rbexp.report.drawing import (
    BAND,
    GREY,
    INK,
    Z95,
    Panels,
    Plot,
    capped,
    column,
    dodge,
    log_axis,
    series,
)
from rbexp.report.results import (
    Results,
    Row,
    by_setting,
    distinct,
    finest,
    grouped,
    has,
    pooled,
)
from rbexp.report.section import Section
from rbexp.report.table import Field, Table

MAX_LADDERS = 16
MAX_ROWS = 5000
MAX_GAP = 8.0
FINE = ("agrees", "no reference", "")


def section(results: Results) -> Section:
    settings = by_setting(results.rows)
    rows = [row for setting in settings for row in setting]
    items: list[Plot | Table | str] = []
    if len(settings) <= MAX_LADDERS:
        items.append(_ladders(results, settings))
    else:
        if not {"methods", "uniform"} & set(results.experiment.reports):
            items.append(_against_time(results, rows))
        items.append(_gaps(results))
    flagged = [row for row in rows if _needs_a_look(row)]
    if flagged and len(rows) > 30:
        caption = "Rows with lost paths, shortened steps, heavy tails or any significant gap."
        items.append(row_table("flagged", "Rows that need a look", caption, flagged))
    caption = "Every cell and cost, with its standard error."
    items.append(row_table("estimates", "All estimates", caption, rows))
    return Section("results", "Estimates and verdicts", items)


def _needs_a_look(row: Row) -> bool:
    verdicts = (row.verdict, row.peer_verdict, row.published_verdict)
    return bool(row.n_lost or row.n_guarded) or any(word not in FINE for word in verdicts)


def row_table(name: str, title: str, caption: str, rows: Sequence[Row]) -> Table:
    """A line for each row, without the columns that would be empty."""
    if len(rows) > MAX_ROWS:
        caption += f" These are the first {MAX_ROWS:,} of {len(rows):,}; cells.csv has all."
    rows = rows[:MAX_ROWS]
    referenced, published, peers = (
        has(rows, each) for each in ("reference", "published", "peer_z")
    )
    lost, guarded = (any(getattr(row, each) for row in rows) for each in ("n_lost", "n_guarded"))
    columns = [
        ("", "Manifold", True, lambda row: row.label),
        ("", "Cost", True, lambda row: row.cost),
        ("", "T", True, lambda row: numbers.setting(row.t_final)),
        ("", "Integrator", True, lambda row: row.integrator),
        ("", "n_div", True, lambda row: str(row.n_div)),
        ("", "Estimate", True, fields.estimate),
        ("Reference", "kind", referenced, lambda row: Field(row.reference_kind, style="quiet")),
        ("Reference", "value", referenced, fields.reference),
        ("Reference", "z", referenced, lambda row: numbers.fixed(row.z, 1)),
        ("Reference", "verdict", True, lambda row: fields.verdict(row.verdict)),
        ("Other integrators", "z", peers, lambda row: numbers.fixed(row.peer_z, 1)),
        ("Other integrators", "verdict", peers, lambda row: fields.verdict(row.peer_verdict)),
        ("Paper", "value", published, fields.published),
        ("Paper", "verdict", published, lambda row: fields.verdict(row.published_verdict)),
        ("", "Lost paths", lost, lambda row: Field(f"{row.n_lost:,} of {row.n_path:,}")),
        ("", "Shortened steps", guarded, lambda row: f"{row.n_guarded:,}"),
    ]
    groups, headings, _, writers = zip(*(each for each in columns if each[2]), strict=True)
    lines = [[write(row) for write in writers] for row in rows]
    return Table(name, title, caption, headings, lines, 5, groups, folded=len(rows) > 30)


def _ladders(results: Results, settings: Sequence[Sequence[Row]]) -> Plot:
    panels = Panels(len(settings), 2 if len(settings) == 4 else 3)
    for axes, rows in zip(panels.axes, settings, strict=True):
        rungs = sorted(distinct(rows, "n_div"))
        for name, own in grouped(rows, "integrator").items():
            index = results.integrators.index(name)
            shift = dodge(index, len(results.integrators), 0.6)
            x = [rungs.index(row.n_div) + shift for row in own]
            _estimates(panels, axes, x, own, index)
        pool = pooled(rows)
        if np.isfinite(pool.reference):
            ends, reach = [-0.5, len(rungs) - 0.5], Z95 * pool.reference_error
            axes.axhspan(pool.reference - reach, pool.reference + reach, color=BAND, lw=0)
            panels.plot(axes, ends, [pool.reference] * 2, "reference", color=INK, lw=1, zorder=1)
        if quoted := [pooled(r) for r in grouped(rows, "n_div").values() if has(r, "published")]:
            x = [rungs.index(row.n_div) + 0.4 for row in quoted]
            y, error = column(quoted, "published"), column(quoted, "published_error")
            panels.intervals(axes, x, y, error, "paper", color=GREY, marker="*", ms=7)
        ticks = range(0, len(rungs), 1 + len(rungs) // 7)
        axes.set_xticks(ticks, [str(rungs[tick]) for tick in ticks])
        axes.set_xlim(-0.5, len(rungs) - 0.5)
        panels.label(axes, pool, "n_div", "estimate")
    caption = "Estimates with 95% intervals. Integrators share their noise, so they err together."
    if has(results.rows, "reference"):
        caption += " The line is the reference, and the band its own interval."
    title = "Estimates against the number of steps"
    return Plot(
        "estimates_by_n_div", title, caption, panels, featured=not results.experiment.reports
    )


def _against_time(results: Results, rows: Sequence[Row]) -> Plot:
    groups, rest = capped(list(grouped(finest(rows), "manifold", "cost").values()))
    panels = Panels(len(groups))
    for axes, group in zip(panels.axes, groups, strict=True):
        times = column(group, "t_final")
        if times.max() > 30 * times.min():
            log_axis(axes, "x", times)
        for name, own in grouped(group, "integrator").items():
            _estimates(panels, axes, column(own, "t_final"), own, results.integrators.index(name))
        if has(group, "reference"):
            look = {"color": INK, "lw": 1, "marker": "_", "ms": 9, "zorder": 1}
            panels.plot(axes, times, column(group, "reference"), "reference", **look)
        panels.label(axes, f"{group[0].label}, {group[0].cost}", "T", "estimate")
    caption = f"Estimates at the largest n_div, with 95% intervals.{rest}"
    return Plot("estimates_by_time", "Estimates against the final time", caption, panels)


def _estimates(
    panels: Panels, axes: Axes, x: Sequence[float] | np.ndarray, rows: Sequence[Row], index: int
) -> None:
    y = column(rows, "estimate")
    panels.intervals(axes, x, y, column(rows, "stderr"), rows[0].integrator, **series(index))
    panels.flag(axes, x, y, rows)


def _gaps(results: Results) -> Plot:
    """Every row's z, so that even the largest grid can be seen whole."""
    kinds = {"z": "Against the reference", "peer_z": "Against the other integrators"}
    kinds = {z: title for z, title in kinds.items() if has(results.rows, z)} or {"z": kinds["z"]}
    labels = distinct(results.rows, "label")
    step = 1 + len(labels) // 40
    left = 0.3 + 0.065 * min(max(map(len, labels)), 26)
    panels = Panels(len(kinds), 2, height=0.3 + 0.36 * min(len(labels), 30), left=left)
    threshold = results.attrs["z_threshold"]
    for axes, (z, title) in zip(panels.axes, kinds.items(), strict=True):
        axes.axvspan(-Z95, Z95, color=BAND, lw=0)
        for name, rows in grouped(results.rows, "integrator").items():
            index = results.integrators.index(name)
            rows = [row for row in rows if row.n_lost or not np.isnan(getattr(row, z))]
            x = np.clip(column(rows, z), -MAX_GAP, MAX_GAP)
            shift = dodge(index, len(results.integrators), 0.75)
            y = [labels.index(row.label) + shift for row in rows]
            panels.plot(axes, x, y, name, ls="none", ms=3, alpha=0.7, mew=0, **series(index))
            panels.flag(axes, x, y, rows)
        if z == "z" and has(results.rows, z):
            x, y = [-threshold] * 2 + [np.nan] + [threshold] * 2, [-1, len(labels), 0] * 2
            panels.plot(axes, x, y[:5], "threshold", color=GREY, ls="--", lw=0.9)
        axes.set(xlim=(-MAX_GAP - 0.5, MAX_GAP + 0.5), ylim=(len(labels) - 0.5, -0.5))
        axes.set_yticks(
            range(0, len(labels), step), [text.shortened(x, 26) for x in labels[::step]]
        )
        panels.label(axes, title, "z: the gap in standard errors")
    caption = (
        "One point for each cell and cost that can be compared. The band is the 95% interval of a "
        f"correct estimate; gaps beyond {MAX_GAP:g} are drawn at {MAX_GAP:g}. The threshold allows "
        "for the number of comparisons. Integrators share their noise, so their gaps from each "
        "other are far smaller than the band."
    )
    if any(row.n_lost for row in results.rows):
        caption += " A row with lost paths and nothing to compare with is marked on the left edge."
    return Plot("gaps", "All gaps at once", caption, panels)
