"""The result itself: each cost against the axis that varies."""

import re
from collections.abc import Callable
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.axes import Axes

from rbexp.analysis.columns import AXIS, SEED, applies
from rbexp.config.plot import Plot
from rbexp.report import drawing, text
from rbexp.report.curves import Curves
from rbexp.report.drawing import Chart, Panels, thinned
from rbexp.report.layout import MAX_SERIES, Layout, arrange, is_numeric
from rbexp.report.results import Results, has, split
from rbexp.report.section import Section

MAX_FIGURES = 6
MAX_BESIDE = 12
"""A plain grid of more panels is shown better by the `reports` that were asked for."""
METHOD = {"integrator", "n_div", "step", SEED}
METHOD |= {AXIS + key for key in ("n_path", "dtype", "sampling")}
"""Rows that differ in these alone estimate the same number."""


def section(results: Results) -> Section:
    """One figure for each set of axes that some of the cells have."""
    table, wish = results.replicates, results.experiment.plot
    kinds = table.assign(**{axis: applies(table[axis]) for axis in results.axes})
    layouts = [arrange(results, table.loc[k.index], wish) for k in split(kinds, *results.axes)]
    layouts.sort(key=lambda layout: not layout.x.startswith(AXIS))
    alone = bool(not results.experiment.reports or results.axes or wish != Plot())
    layouts = [k for k in layouts if alone or len(k.rows.drop_duplicates(k.panels)) <= MAX_BESIDE]
    if len(results.curves):  # a panel of one point would only repeat the end of a curve
        layouts = [k for k in layouts if k.rows.duplicated(["cost", *k.panels]).any()]
    layouts, rest = thinned(layouts, MAX_FIGURES, "figures")
    charts = [chart(results, layout, wish) for layout in layouts]
    for index, each in enumerate(charts):
        each.featured = alone
        if any(each.name == earlier.name for earlier in charts[:index]):
            each.name += f"_{index + 1}"
    return Section(
        "result",
        "At the end" if len(results.curves) else "Result",
        [*charts, *filter(None, [rest])],
    )


def chart(results: Results, layout: Layout, wish: Plot) -> Chart:
    x, alike = layout.x, METHOD.issuperset(layout.series)
    panels, rest = panels_of(
        results, layout, lambda panels, axes, part: Curves(panels, axes, part, x, wish).draw(alike)
    )
    stem = "time" if x == "t_final" else re.sub(r"[^A-Za-z0-9]", "_", x.removeprefix(AXIS))
    title = f"Estimates against {results.name(x)}" if is_numeric(layout.rows[x]) else "Estimates"
    return Chart(f"estimates_by_{stem}", title, _caption(results, layout) + rest, panels)


def panels_of(
    results: Results,
    layout: Layout,
    draw: Callable[[Panels, Axes, pd.DataFrame], None],
    y_name: str | None = None,
) -> tuple[Panels, str]:
    """A labelled figure, and the sentences that own up to what it leaves out.

    `draw` fills one panel from its rows, which have their series' number, `name` and `look`.
    """
    keys = layout.series
    shown, rest = thinned(split(layout.rows, *keys), MAX_SERIES, "series")
    labelled = bool(keys) and layout.rows["label"].nunique() > 1
    names = [_name(results, part, keys, labelled) or "estimate" for part in shown]
    rows = pd.concat(
        part.assign(series=k, name=names[k], look=[_look(results, keys, shown, k)] * len(part))
        for k, part in enumerate(shown)
    )
    rows = rows.loc[layout.rows.index.intersection(rows.index)]
    parts, more = thinned(split(rows, *layout.panels))
    panels = Panels(len(parts), 2 if len(parts) == 4 else 3, {1: 3.4, 2: 2.8}.get(len(parts), 1.9))
    for axes, part in zip(panels.axes, parts, strict=True):
        draw(panels, axes, part)
        title = _name(results, part, [key for key in layout.panels if key != "cost"], True)
        cost = results.cost_name(part["cost"].iat[0]) if "cost" in layout.panels else ""
        if y_name:
            title = ", ".join(filter(None, (title, cost)))
        panels.label(axes, title, results.name(layout.x), y_name or cost or "estimate")
    # The series come first in the legend, in their own order.
    panels.legend = {k: panels.legend[k] for k in names if k in panels.legend} | panels.legend
    return panels, rest + more


def _caption(results: Results, layout: Layout) -> str:
    rows = layout.rows
    sentences = ["Estimates with 95% intervals" + ", at the largest n_div" * layout.finest_only]
    if "n_seeds" in rows and SEED not in rows:
        sentences.append(f"Each pools the paths of {text.listed(rows['n_seeds'])} seeds")
    if has(rows, "reference"):
        sentences.append("A solid line is the reference, and a band around it is its own interval")
    if rows["integrator"].nunique() > 1:
        sentences.append("Integrators share their noise, so they err together")
    for axis in _linked(results, [layout.x]):
        firsts = rows.drop_duplicates(layout.x)[[axis, layout.x]].to_numpy(object)
        pairs = [f"{results.written(axis, a)} at {results.written(layout.x, b)}" for a, b in firsts]
        sentences.append(f"Along the axis, {results.name(axis)} is {text.listed(pairs)}")
    return ". ".join(sentences) + "."


def _linked(results: Results, keys: list[str]) -> list[str]:
    """The other axes that move with the keys."""
    groups = [set(map(results.column, group)) for group in results.experiment.linked]
    together = set().union(*(group for group in groups if group.intersection(keys)))
    others = (*results.axes, "integrator", "t_final", "n_div", "step")
    return [key for key in others if key in together and key not in keys]


def _name(results: Results, part: pd.DataFrame, keys: list[str], labelled: bool) -> str:
    """Of a panel or a series. With `labelled`, it starts with the label, if there is just one."""
    first = part.iloc[0]
    names = [first["manifold"]] if "manifold" in keys else []
    if labelled and part["label"].nunique() == 1:
        names = [first["label"]]
    fixed = [key for key in (*keys, *_linked(results, keys)) if part[key].nunique() == 1]
    return ", ".join(names + results.described(first, [k for k in fixed if k != "manifold"]))


def _look(results: Results, keys: list[str], series: list[pd.DataFrame], k: int) -> dict[str, Any]:
    """An integrator keeps its colour, and many values of a number run from dark to light."""
    if keys == ["integrator"]:
        return drawing.series(results.integrators.index(series[k]["integrator"].iat[0]))
    look = drawing.series(k)
    if len(series) > 4 and len(keys) == 1 and is_numeric(series[k][keys[0]]):
        look["color"] = matplotlib.colormaps["viridis"](0.85 * k / (len(series) - 1))
    return look
