"""The paper's Table 3, and how fast each process forgets its start."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import words
from rbexp.analysis.paper import TABLE_3
from rbexp.report import fields, numbers, text
from rbexp.report.drawing import BAND, Z95, Chart, Panels, dodge, log_axis, series, thinned
from rbexp.report.fields import Writer
from rbexp.report.forest import forest
from rbexp.report.results import SETTING, Results, Row, finest, pooled, preferred, split
from rbexp.report.section import Section
from rbexp.report.table import Field, Table, paper_tables

INVERSE = "_inverse"
KINDS = {False: "f(x)", True: "f(inverse of x)"}
NO_LIMIT = (
    "No cost here has a long-run limit to compare with. That needs a final cost on a compact "
    "manifold that can be sampled directly."
)


def section(results: Results) -> Section:
    rows = finest(results.rows, TABLE_3).dropna(subset="limit")
    if rows.empty:
        return Section("uniform", "The long-run limit", [NO_LIMIT])
    pools = pooled(rows, *SETTING)
    last = preferred(pools, TABLE_3, ["case"], "t_final")
    panels, caption = forest(last, lambda row: row.cost, "limit", "mean of direct samples")
    title = "Simulation against direct sampling"
    sampled = Chart("against_sampling", title, f"The settings of Table 3. {caption}", panels)
    return Section("uniform", "The long-run limit", [_gaps(pools), sampled, *_tables(last)])


def _tables(pools: pd.DataFrame) -> list[Table]:
    # As in the paper, `f_inverse` stands on a second line under `f`.
    stems = pools["cost"].str.removesuffix(INVERSE)
    paired = pools.assign(stem=stems).duplicated(["case", "stem"], keep=False)
    inverse = paired & (stems != pools["cost"])
    pools = pools.assign(kind=inverse.map(KINDS), column=stems.where(inverse, pools["cost"]))
    costs = list(pools.loc[~inverse, "column"].unique())
    places = [(cost, side) for cost in costs for side in ("Sample", "Simulated")]

    def lines(rows: pd.DataFrame, sample: Writer, simulated: Writer) -> dict[Any, list[Field]]:
        def write(row: Row) -> Field:
            return sample(row) if row.side == "Sample" else simulated(row)

        sides = rows.merge(pd.Series(["Sample", "Simulated"], name="side"), how="cross")
        return fields.pivot(sides, ["case", "kind"], ["column", "side"], places, write)

    def limit(write: Callable[[float, float], str]) -> Writer:
        return lambda row: Field(write(row.limit, row.limit_error))

    def their_limit(row: Row) -> Field:
        return Field(numbers.fixed(row.published_limit, 3), style="paper")

    is_exact = pools["reference"].notna() & (pools["reference_kind"] != words.LONG_RUN)
    bare = lines(pools, limit(numbers.rounded), fields.estimate_and_spread)
    sources = {
        "ours": lines(pools, limit(numbers.with_error), fields.estimate),
        "paper": lines(pools, their_limit, fields.published),
        "exact": lines(pools[is_exact], lambda _: Field(""), fields.reference),
    }
    order = [at for at in product(pools["case"].unique(), KINDS.values()) if at in bare]
    ours: list[Any] = [[*at, *bare[at]] for at in order]
    every: list[Any] = [
        [*at, k, *found[at]] for at in order for k, found in sources.items() if at in found
    ]
    plain, compared = paper_tables(3, ["Manifold", "Cost"], places, ours, every)
    times = text.listed(map(numbers.setting, sorted(pools["t_final"])))
    caption = f"Direct samples of the stationary law against simulations to T = {times}: the mean"
    plain.caption = f"{caption} over the integrators, with their range (max − min) in brackets."
    compared.caption = f"{caption} over the integrators, with one standard error."
    return [plain, compared]


def _gaps(pools: pd.DataFrame) -> Chart:
    # The unit is the cost's standard deviation, at the time when its law is nearest the limit.
    unit = pools.groupby(["case", "cost"])["deviation"].transform("last").replace(0, np.nan)
    pools = pools.assign(
        gap=(pools["estimate"] - pools["limit"]).abs() / unit,
        error=np.hypot(pools["stderr"] * pools["widening"], pools["limit_error"]) / unit,
        noise=pools["stderr"] / pools["deviation"],
    )
    cases, rest = thinned(split(pools, "case"))
    costs = list(pools["cost"].unique())
    panels = Panels(len(cases), 4)
    for axes, rows in zip(panels.axes, cases, strict=True):
        log_axis(axes, "x", rows["t_final"])
        plain = 1 / np.sqrt(rows["n_path"].iat[-1])  # Sobol paths have less noise
        noise = Z95 * np.fmin(rows["noise"].iat[-1] or plain, plain)
        tops = rows["gap"] + Z95 * rows["error"]
        floor = log_axis(axes, "y", [noise / 8, 2 * noise, *tops[tops > noise]])
        axes.axhspan(floor, noise, color=BAND, lw=0)
        curves = split(rows, "cost")
        for place, curve in enumerate(curves):
            cost = curve["cost"].iat[0]
            x = curve["t_final"] * np.exp(dodge(place, len(curves), 0.25))
            y, look = curve["gap"].clip(lower=1.15 * floor), series(costs.index(cost))
            panels.intervals(axes, x, y, curve["error"], cost, ls="-", lw=0.8, ms=3, **look)
            panels.flag(axes, x, y, curve)
        panels.label(axes, rows["case"].iat[0], "T", "gap / standard deviation")
    panels.plot(panels.axes[0], [], [], "sampling noise", color=BAND, lw=8)
    caption = (
        "The gap between each cost's simulated mean (over the integrators) and its mean under the "
        "stationary law, in standard deviations of the cost, with 95% intervals. In the band, "
        f"sampling noise hides the gap; smaller gaps are drawn at the bottom.{rest}"
    )
    return Chart("gap_by_time", "The gap to the limit as T grows", caption, panels, featured=True)
