"""How far to trust the result: estimates against references, steps, each other and other seeds."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rbexp.analysis import columns, words
from rbexp.config.plot import Plot
from rbexp.report import fields, numbers, text
from rbexp.report.drawing import BAND, COLOURS, GREY, INK, Z95, Chart, Panels, dodge, series
from rbexp.report.layout import arrange
from rbexp.report.results import SETTING, Results, Row, has, split
from rbexp.report.section import Section
from rbexp.report.sections import over_time, result
from rbexp.report.table import Field, Table

MAX_LADDERS = 16
MAX_OPEN = 30
"""A longer table is folded."""
MAX_ROWS = 1500
MAX_GAP = 8.0
MAX_NAMES = 40
FINE = [words.AGREES, words.FITS, words.NO_REFERENCE, ""]


def section(results: Results, drawn: set[str]) -> Section:
    """`drawn` names the figures that the page has already."""
    rows = results.rows
    items: list[Chart | Table | str] = []
    if len(rows.drop_duplicates(SETTING)) > MAX_LADDERS:
        items += [_gaps(results)] if has(rows, "z") or has(rows, "peer_z") else []
    elif rows.groupby(SETTING)["n_div"].nunique().max() > 1 and "estimates_by_n_div" not in drawn:
        wish = Plot(x="n_div", series=("integrator",))
        items.append(result.chart(results, arrange(results, results.replicates, wish), wish))
    items += over_time.gaps(results)
    if (rows["seed_verdict"] != "").any():
        items.append(_seeds(results))
    verdicts = rows[["verdict", "peer_verdict", "published_verdict", "seed_verdict"]]
    flagged = rows[(rows["n_lost"] + rows["n_guarded"] > 0) | ~verdicts.isin(FINE).all(axis=1)]
    if len(flagged) and len(rows) > MAX_OPEN:
        caption = "Rows with lost paths, shortened steps, heavy tails or any significant gap."
        items.append(_table(results, "flagged", "Rows that need a look", caption, flagged))
    which = "cost, pooled over the seeds" if "n_seeds" in rows else "cell and cost"
    caption = f"Every {which}, with its standard error."
    items.append(_table(results, "estimates", "All estimates", caption, rows))
    return Section("results", "Checks", items)


def _table(results: Results, name: str, title: str, caption: str, rows: pd.DataFrame) -> Table:
    """A line for each row, without the columns that would be empty."""
    if len(rows) > MAX_ROWS:
        caption += f" These are the first {MAX_ROWS:,} of {len(rows):,}; cells.csv has all."
    rows = rows.head(MAX_ROWS)
    referenced, published, peers = rows[["reference", "published", "peer_z"]].notna().any()
    lost, guarded, seeds = rows["n_lost"].any(), rows["n_guarded"].any(), "n_seeds" in rows
    stops = any(entry.cell.settings.region for entry in rows["entry"])
    averages = has(rows, "effective_samples")
    writers: list[tuple[str, str, bool, Callable[[Row], str | Field]]] = [
        ("", "Estimate", True, fields.estimate),
        ("Reference", "kind", referenced, lambda row: Field(row.reference_kind, style="quiet")),
        ("Reference", "value", referenced, fields.reference),
        ("Reference", "z", referenced, lambda row: numbers.fixed(row.z, 1)),
        ("Reference", "verdict", True, lambda row: fields.verdict(row.verdict)),
        ("Other integrators", "z", peers, lambda row: numbers.fixed(row.peer_z, 1)),
        ("Other integrators", "verdict", peers, lambda row: fields.verdict(row.peer_verdict)),
        ("Seeds", "spread", seeds, lambda row: numbers.fixed(row.seed_spread, 2)),
        ("Seeds", "verdict", seeds, lambda row: fields.verdict(row.seed_verdict)),
        ("Paper", "value", published, fields.published),
        ("Paper", "verdict", published, lambda row: fields.verdict(row.published_verdict)),
        ("", "Lost paths", lost, lambda row: f"{row.n_lost:,} of {row.n_path:,}"),
        ("", "Never left", stops, fields.never_left),
        ("", "Effective samples", averages, lambda row: numbers.brief(row.effective_samples, 3)),
        ("", "Shortened steps", guarded, lambda row: f"{row.n_guarded:,}"),
    ]
    groups, headings, _, used = zip(*(each for each in writers if each[2]), strict=True)
    keys = ["manifold", *results.axes, "cost", "t_final", "integrator", "n_div"]
    names = [rows["label"], *([results.written(key, v) for v in rows[key]] for key in keys[1:])]
    records = list(rows.itertuples())
    values = [list(map(write, records)) for write in used]
    lines = list(zip(*names, *values, strict=True))
    headings, groups = (*map(results.name, keys), *headings), ("",) * len(keys) + groups
    return Table(name, title, caption, headings, lines, len(keys), groups, len(rows) > MAX_OPEN)


def _seeds(results: Results) -> Chart:
    """Each seed's gap from its pool, in the standard error that this gap should have."""
    rows = results.replicates[results.replicates["seed_verdict"] != ""]
    pools = columns.groups(rows, but=[columns.SEED])
    unit = rows["stderr"].pow(2).groupby(pools).transform("mean") * (1 - 1 / rows["n_seeds"])
    gaps = ((rows["estimate"] - rows["pooled_estimate"]) / np.sqrt(unit)).dropna()
    edges = np.linspace(-5, 5, 11 if len(gaps) < 200 else 41)
    panels = Panels(1, height=2.0)
    (axes,) = panels.axes
    shares = np.histogram(gaps.clip(-5, 5), edges)[0] / (max(len(gaps), 1) * (edges[1] - edges[0]))
    axes.stairs(shares, edges, fill=True, color=COLOURS[6])
    panels.plot(axes, [], [], text.counted(len(gaps), "estimate"), color=COLOURS[6], lw=8)
    at = np.linspace(-5, 5, 201)
    normal = np.exp(-(at**2) / 2) / np.sqrt(2 * np.pi)
    panels.plot(axes, at, normal, "what the standard errors predict", color=INK)
    panels.label(axes, "", "gap from the pooled estimate, in standard errors", "density")
    caption = (
        "Each seed's estimate against that of all the seeds. If the standard errors are right, the "
        "gaps follow the curve and the spread in the table is near 1. Larger gaps count as 5."
    )
    return Chart("seed_spread", "The spread between seeds", caption, panels)


def _gaps(results: Results) -> Chart:
    """Every row's z, so that even the largest grid can be seen whole."""
    rows = results.rows
    kinds = {"z": "Against the reference", "peer_z": "Against the other integrators"}
    kinds = {z: title for z, title in kinds.items() if has(rows, z)}
    places, labels = pd.factorize(rows["label"])
    rows, ticks = rows.assign(place=places), range(0, len(labels), 1 + len(labels) // MAX_NAMES)
    panels = Panels(len(kinds), 2, height=0.3 + 0.36 * min(len(labels), 30))
    for axes, (z, title) in zip(panels.axes, kinds.items(), strict=True):
        axes.axvspan(-Z95, Z95, color=BAND, lw=0)
        for own in split(rows[rows[z].notna() | (rows["n_lost"] > 0)], "integrator"):
            name = own["integrator"].iat[0]
            index = results.integrators.index(name)
            x = own[z].clip(-MAX_GAP, MAX_GAP)
            y = own["place"] + dodge(index, len(results.integrators), 0.75)
            panels.plot(axes, x, y, name, ls="none", ms=3, alpha=0.7, mew=0, **series(index))
            panels.flag(axes, x, y, own)
        for side in (-1, 1) if z == "z" else ():
            x, y = [side * results.attrs["z_threshold"]] * 2, [-1, len(labels)]
            panels.plot(axes, x, y, "threshold", color=GREY, ls="--", lw=0.9)
        axes.set(xlim=(-MAX_GAP - 0.5, MAX_GAP + 0.5), ylim=(len(labels) - 0.5, -0.5))
        axes.set_yticks(ticks, [text.shortened(labels[k], 26) for k in ticks])
        panels.label(axes, title, "z: the gap in standard errors")
    caption = (
        "One point for each estimate that can be compared. The band is the 95% interval of a "
        f"correct estimate; gaps beyond {MAX_GAP:g} are drawn at {MAX_GAP:g}. The threshold allows "
        "for the number of comparisons."
    )
    if "peer_z" in kinds:
        caption += " Integrators share their noise, so their gaps from each other are far smaller."
    if rows["n_lost"].any():
        caption += " A row with lost paths and nothing to compare with is marked on the left edge."
    return Chart("gaps", "All gaps at once", caption, panels)
