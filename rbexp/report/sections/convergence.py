"""Weak and strong errors against the step and against CPU time, and their fitted orders."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rbexp.analysis import words
from rbexp.report import fields, numbers
from rbexp.report.drawing import GREY, Z95, Chart, Panels, log_axis, series, thinned
from rbexp.report.results import SETTING, Results, Row, cost_and_time, pooled, split
from rbexp.report.section import Section
from rbexp.report.table import Field, Table

UNCOUPLED = (
    "Orders and strong errors need coupled noise: give the experiment a noise_div, and several "
    "n_div that divide it."
)
WEAK = (
    "Bars are 95% intervals, and a hollow point is within its noise of 0. On coupled noise the "
    "error comes from path-by-path differences between steps, extrapolated to step 0; otherwise it "
    "is the gap from the reference. A line is dotted where no order could be fitted."
)
MAX_PANELS = 18
TIME = "microseconds per path"
LADDER = [*SETTING, "integrator"]


def section(results: Results) -> Section:
    rows = results.rows
    ladders = rows.groupby(LADDER).ngroup()
    coupled = rows["bias"].groupby(ladders).transform("count") > 0
    # Every step costs the same, and the machine's load only adds, so the best timing counts.
    fastest = (rows["seconds_per_path"] / rows["n_div"]).groupby(ladders).transform("min")
    weak = rows.assign(
        error=rows["bias"].where(coupled, rows["estimate"] - rows["reference"]).abs(),
        noise=rows["bias_stderr"].where(coupled, np.hypot(rows["stderr"], rows["reference_error"])),
        line=np.where(rows["weak_order_status"] == words.FITTED, "-", ":"),
        title=[f"{row.case}, {cost_and_time(row)}" for row in rows.itertuples()],
    )
    weak["noise"] *= rows["widening"]
    weak[TIME] = 1e6 * rows["n_div"] * fastest
    weak = weak[weak.groupby("title")[["bias", "reference"]].transform("count").any(axis=1)]
    # The strong error does not depend on the cost.
    strong = rows.drop_duplicates(["case", "t_final", "integrator", "n_div"])
    strong = strong.assign(
        error=strong["strong_difference"],
        noise=strong["strong_difference_stderr"] * strong["widening"],
        line="-",
        title=strong["case"] + ", T = " + strong["t_final"].map(numbers.setting),
    )
    strong = strong[strong["error"].groupby(strong["title"]).transform("count") > 0]
    items: list[Chart | Table | str] = []
    if len(weak):
        panels, rest = _figure(results, weak, "step", "weak error", (1, 2))
        items.append(Chart("weak_error", "Weak error against the step", WEAK + rest, panels))
        panels, rest = _figure(results, weak, TIME, "weak error", ())
        caption = (
            "Weak errors against the run time of one path: its number of steps times the "
            "integrator's best measured time per step, without compilation. Lower and further left "
            f"is better. {WEAK}{rest}"
        )
        items.append(Chart("error_by_time", "Weak error against CPU time", caption, panels, True))
    if len(strong):
        panels, rest = _figure(results, strong, "step", "strong error", (0.5, 1))
        caption = (
            "The root mean square distance between the final states at a step and at the next "
            f"finer one, on the same Brownian path, with 95% intervals.{rest}"
        )
        if "geodesic_walk" in results.integrators:
            caption += " geodesic_walk rescales each step's noise, so it does not follow that path."
        items.append(Chart("strong_error", "Strong error against the step", caption, panels))
    items.append(_orders(rows) if (rows["weak_order_status"] != "").any() else UNCOUPLED)
    return Section("convergence", "Orders of convergence", items)


def _figure(
    results: Results, table: pd.DataFrame, x: str, y_name: str, slopes: Sequence[float]
) -> tuple[Panels, str]:
    """The column `error`, with its standard error `noise`, against the column `x`."""
    groups, rest = thinned(split(table, "title"), MAX_PANELS)
    panels = Panels(len(groups), 2 if len(groups) == 4 else 3, height=2.3)
    for axes, rows in zip(panels.axes, groups, strict=True):
        error, reach = rows["error"], Z95 * rows["noise"]
        drawn = error.notna() | (rows["n_lost"] + rows["n_guarded"] > 0)
        log_axis(axes, "x", rows[x][drawn], pad=1.25)
        floor = log_axis(axes, "y", [*np.fmax(error, reach / 3), *(error + reach)], pad=1.6)
        for ladder in split(rows, "integrator"):
            name, y = ladder["integrator"].iat[0], ladder["error"].clip(lower=1.2 * floor)
            look = series(results.integrators.index(name))
            panels.intervals(axes, ladder[x], y, ladder["noise"], ls=ladder["line"].iat[0], **look)
            panels.plot(axes, [], [], name, **look)
            unresolved = ladder["error"] < Z95 * ladder["noise"]
            panels.plot(axes, ladder[x][unresolved], y[unresolved], ls="none", mfc="white", **look)
            panels.flag(axes, ladder[x], y, ladder)
        _guides(axes, slopes, upper=max(slopes, default=0) > 1)
        panels.label(axes, rows["title"].iat[0], x, y_name)
    return panels, (" Grey lines show the slopes written beside them." if slopes else "") + rest


def _guides(axes: Axes, slopes: Sequence[float], upper: bool) -> None:
    """A fan of lines of known slope, in the upper left corner or the lower right one."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    wide, tall = right / left, top / bottom
    across, up = (0.04, 0.78) if upper else (0.7, 0.04)
    x, y = left * wide**across, bottom * tall**up
    for slope in slopes:
        span = min(wide**0.2, tall ** (0.18 / max(slopes)))
        axes.plot([x, x * span], [y, y * span**slope], color=GREY, lw=0.8)
        axes.text(x * span, y * span**slope, f" {slope:g}", color=GREY, size=8, va="center")


def _orders(rows: pd.DataFrame) -> Table:
    lines: list[list[str | Field]] = [
        [row.case, row.cost, numbers.setting(row.t_final), row.integrator]
        + [_order(row, kind) for kind in ("weak", "exact", "strong")]
        for row in pooled(rows, *LADDER).itertuples()
    ]
    columns = ["Manifold", "Cost", "T", "Integrator"]
    columns += ["from differences", "from the reference", "from differences"]
    groups = [""] * 4 + ["Weak order"] * 2 + ["Strong order"]
    caption = (
        "Fitted orders with 95% intervals. Trust those from differences between steps first: gaps "
        "from the reference all share one sampling error, which their fit does not allow for."
    )
    return Table("orders", "Fitted orders", caption, columns, lines, 4, groups)


def _order(row: Row, kind: str) -> Field:
    value, low, high, status = (
        getattr(row, f"{kind}_order{part}") for part in ("", "_low", "_high", "_status")
    )
    if kind == "exact" and np.isnan(row.reference):
        return fields.NOTHING
    if status != words.FITTED:
        field = fields.marked(status or numbers.MISSING, row)
        return replace(field, style=field.style or "quiet")
    value, low, high = (numbers.fixed(x, 2 if high - low < 0.6 else 1) for x in (value, low, high))
    return fields.marked(f"{value} ({low} to {high})", row)
