"""Which axis of a sweep goes where in the figure of its result, and on what scales."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rbexp.analysis.columns import SEED, applies
from rbexp.config.plot import Plot
from rbexp.report.results import Results, finest

MAX_SERIES = 8
LOG_RANGE = {"x": 8, "y": 50}
"""The ratio of the largest value to the least from which a logarithmic scale is considered."""


class Layout(NamedTuple):
    """The `rows` to draw, and their columns by role. Together these tell all the rows apart."""

    rows: pd.DataFrame
    x: str
    series: list[str]
    panels: list[str]
    finest_only: bool


def arrange(results: Results, replicates: pd.DataFrame, wish: Plot) -> Layout:
    """Lay out some of `results.replicates`, to which the same axes apply.

    What the user has not placed goes by this order: their own axes of numbers, `T`, `n_div`, their
    axes of names, the integrator, the manifold. Seeds are pooled, unless nothing else varies.
    """

    def present(names: Iterable[str | None] | None) -> list[str]:
        keys = [results.column(name) for name in names or () if name]
        return [key for key in keys if key in replicates and applies(replicates[key]).all()]

    x, series, panels = present([wish.x]), present(wish.series), present(wish.panels)
    placed = [*x, *series, *panels]
    rows = replicates if SEED in placed else results.rows[results.rows.index.isin(replicates.index)]
    own = sorted(results.axes, key=lambda axis: -rows[axis].nunique())
    numeric = [axis for axis in own if is_numeric(rows[axis])]
    named = [axis for axis in own if axis not in numeric]
    free = _splitting(rows, placed, [*numeric, "t_final", *named, "integrator", "n_div"])
    manifolds = ["manifold"] if rows["manifold"].nunique() > 1 and "manifold" not in placed else []
    if not (x or free or manifolds) and len(replicates) > len(rows):
        return arrange(results, replicates, wish._replace(x="seed"))
    # Of integrators and manifolds, x takes those that one cost has more of.
    counts = rows.groupby("cost")[["integrator", "manifold"]].nunique().max()
    order = [*numeric, "t_final", "n_div", *named, *counts.nlargest(2).index]
    x = x or [key for key in order if key in free + manifolds][:1] or ["integrator"]
    finest_only = "n_div" in free and x[0] not in ("n_div", "step")
    rows = finest(rows) if finest_only else rows
    free, manifolds = ([k for k in keys if k not in (*x, "n_div")] for keys in (free, manifolds))
    if wish.series is None:
        options = [key for key in (*own, "integrator", "t_final") if key in free]
        options += manifolds if is_numeric(rows[x[0]]) and _have_same_costs(rows) else []
        series = [k for k in options if is_numeric(rows[k]) or rows[k].nunique() <= MAX_SERIES][:1]
    rest = [key for key in (*manifolds, *panels, *free, "cost") if key not in (*x, *series)]
    return Layout(rows, x[0], series, list(dict.fromkeys(rest)), finest_only)


def arrange_curves(results: Results, rows: pd.DataFrame, wish: Plot) -> Layout:
    """Lay out some of `results.rows` against time. The axis that a result has as x makes series."""

    def present(names: Iterable[str | None]) -> list[str]:
        return [key for name in names if name and (key := results.column(name)) in rows]

    series, panels = present(wish.series or ()), present(wish.panels or ())
    steps = [key for key in (*series, *panels) if key in ("n_div", "step")]
    finest_only = not steps and len(finest(rows)) < len(rows)
    rows = finest(rows) if finest_only else rows
    own = sorted(results.axes, key=lambda axis: -rows[axis].nunique())
    free = _splitting(rows, [*series, *panels], [*present([wish.x]), *own, "integrator", "t_final"])
    manifolds = ["manifold"] if rows["manifold"].nunique() > 1 else []
    if wish.series is None:
        options = free + [k for k in manifolds if k not in panels and _have_same_costs(rows)]
        series = [k for k in options if is_numeric(rows[k]) or rows[k].nunique() <= MAX_SERIES][:1]
    rest = [key for key in (*manifolds, *panels, *free, "cost") if key not in series]
    return Layout(rows, "time", series, list(dict.fromkeys(rest)), finest_only)


def _splitting(rows: pd.DataFrame, placed: list[str], keys: list[str]) -> list[str]:
    """Each of the keys that tells more rows apart than those before it.

    That leaves out a constant, an axis that moves with another, and an `n_div` that follows `T`.
    """
    kept = list(dict.fromkeys(["manifold", "cost", *placed]))
    start, count = len(kept), len(rows.drop_duplicates(kept))
    for key in keys:
        if (more := len(rows.drop_duplicates([*kept, key]))) > count:
            kept, count = [*kept, key], more
    return kept[start:]


def _have_same_costs(rows: pd.DataFrame) -> bool:
    """Whether each cost is one formula on all the manifolds, so that they can share a panel."""
    firsts = rows.drop_duplicates(["manifold", "cost"]).itertuples()
    formulas = {(row.cost, repr(row.entry.cell.settings.formulas(row.cost))) for row in firsts}
    return len(formulas) == rows["cost"].nunique()


def is_numeric(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values)


def suits_log(which: str, values: np.ndarray) -> bool:
    """Whether the values span a wide range, and lie nearer its middle on a logarithmic scale.

    A 0 among the values of x is allowed for, as in a sweep over 0, 1, 10, 100.
    """
    values = np.unique(values[np.isfinite(values) & ((values != 0) | (which == "y"))])
    if len(values) < 3 or not 0 < LOG_RANGE[which] * values[0] <= values[-1]:
        return False
    linear, log = (abs((v.mean() - v[0]) / np.ptp(v) - 0.5) for v in (values, np.log(values)))
    return bool(log < linear)
