"""Weak and strong errors against the step and against CPU time, and their fitted orders."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rbexp.report import fields, numbers
from rbexp.report.drawing import GREY, Z95, Panels, Plot, capped, column, log_axis, series
from rbexp.report.results import Results, Row, by_setting, grouped, has, pooled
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


class Errors(NamedTuple):
    """The signed errors along one integrator's ladder, and the style of their line."""

    rows: Sequence[Row]
    value: np.ndarray
    stderr: np.ndarray
    line: str = "-"


def section(results: Results) -> Section:
    settings = by_setting(results.rows)
    weak = [rows for rows in settings if has(rows, "bias") or has(rows, "reference")]
    # The strong error does not depend on the cost.
    strong = [
        next(iter(grouped(rows, "cost").values()))
        for rows in grouped(results.rows, "manifold", "t_final").values()
        if has(rows, "strong_difference")
    ]
    items: list[Plot | Table | str] = []
    if weak:
        panels, rest = _figure(results, weak, weak_errors, _steps, (1, 2))
        items.append(Plot("weak_error", "Weak error against the step", WEAK + rest, panels))
        panels, rest = _figure(results, weak, weak_errors, _microseconds, ())
        caption = (
            "Weak errors against the run time of one path: its number of steps times the "
            "integrator's best measured time per step, without compilation. Lower and further left "
            f"is better. {WEAK}{rest}"
        )
        items.append(Plot("error_by_time", "Weak error against CPU time", caption, panels, True))
    if strong:
        panels, rest = _figure(results, strong, _strong_errors, _steps, (0.5, 1))
        caption = (
            "The root mean square distance between the final states at a step and at the next "
            f"finer one, on the same Brownian path, with 95% intervals.{rest}"
        )
        if "geodesic_walk" in results.integrators:
            caption += " geodesic_walk rescales each step's noise, so it does not follow that path."
        items.append(Plot("strong_error", "Strong error against the step", caption, panels))
    coupled = any(row.weak_order_status for row in results.rows)
    items.append(_orders(settings) if coupled else UNCOUPLED)
    return Section("convergence", "Orders of convergence", items)


def weak_errors(rows: Sequence[Row]) -> Errors:
    line = "-" if rows[0].weak_order_status == "fitted" else ":"
    if has(rows, "bias"):
        return Errors(rows, column(rows, "bias"), column(rows, "bias_stderr"), line)
    stderr = np.hypot(column(rows, "stderr"), column(rows, "reference_error"))
    return Errors(rows, column(rows, "estimate") - column(rows, "reference"), stderr, line)


def _strong_errors(rows: Sequence[Row]) -> Errors:
    return Errors(rows, column(rows, "strong_difference"), column(rows, "strong_difference_stderr"))


def _steps(ladder: Sequence[Row]) -> np.ndarray:
    return column(ladder, "step")


def _microseconds(ladder: Sequence[Row]) -> np.ndarray:
    """Every step costs the same, and the machine's load only adds, so the best timing counts."""
    n_div = column(ladder, "n_div")
    return 1e6 * n_div * np.fmin.reduce(column(ladder, "seconds_per_path") / n_div)


def _figure(
    results: Results,
    groups: Sequence[Sequence[Row]],
    errors: Callable[[Sequence[Row]], Errors],
    against: Callable[[Sequence[Row]], np.ndarray],
    slopes: Sequence[float],
) -> tuple[Panels, str]:
    groups, rest = capped(groups, 18)
    panels = Panels(len(groups), 2 if len(groups) == 4 else 3, height=2.3)
    x_name = "step" if against is _steps else "microseconds per path"
    for axes, rows in zip(panels.axes, groups, strict=True):
        curves = [errors(ladder) for ladder in grouped(rows, "integrator").values()]
        sizes = np.concatenate([np.abs(curve.value) for curve in curves])
        noise = np.concatenate([Z95 * curve.stderr for curve in curves])
        places = [against(curve.rows) for curve in curves]
        flagged = [bool(row.n_lost or row.n_guarded) for curve in curves for row in curve.rows]
        log_axis(axes, "x", np.concatenate(places)[np.isfinite(sizes) | flagged], pad=1.25)
        floor = log_axis(axes, "y", [*np.fmax(sizes, noise / 3), *(sizes + noise)], pad=1.6)
        for x, (ladder, value, stderr, line) in zip(places, curves, strict=True):
            name = ladder[0].integrator
            look = series(results.integrators.index(name))
            y = np.maximum(np.abs(value), 1.2 * floor)
            panels.intervals(axes, x, y, stderr, floor=floor, ls=line, **look)
            panels.plot(axes, [], [], name, **look)
            unresolved = np.abs(value) < Z95 * stderr
            axes.plot(x[unresolved], y[unresolved], ls="none", mfc="white", **look)
            panels.flag(axes, x, y, ladder)
        _guides(axes, slopes, upper=errors is weak_errors)
        if errors is weak_errors:
            panels.label(axes, rows[0], x_name, "weak error")
        else:
            title = f"{rows[0].label}, T = {numbers.setting(rows[0].t_final)}"
            panels.label(axes, title, x_name, "strong error")
    return panels, (" Grey lines show the slopes written beside them." if slopes else "") + rest


def _guides(axes: Axes, slopes: Sequence[float], upper: bool) -> None:
    """A fan of lines of known slope, in the upper left corner or the lower right one."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    wide, tall = right / left, top / bottom
    for slope in slopes:
        span = min(wide**0.2, tall ** (0.18 / max(slopes)))
        x, y = (
            (left * wide**0.04, top / tall**0.22)
            if upper
            else (right / wide**0.3, bottom * tall**0.04)
        )
        axes.plot([x, x * span], [y, y * span**slope], color=GREY, lw=0.8)
        axes.text(
            x * span * wide**0.01, y * span**slope, f"{slope:g}", color=GREY, size=8, va="center"
        )


def _orders(settings: Sequence[Sequence[Row]]) -> Table:
    lines: list[list[str | Field]] = []
    for rows in settings:
        for name, ladder in grouped(rows, "integrator").items():
            pool = pooled(ladder)
            orders = [_order(pool, kind) for kind in ("weak", "exact", "strong")]
            lines.append([pool.label, pool.cost, numbers.setting(pool.t_final), name, *orders])
    columns = [
        "Manifold",
        "Cost",
        "T",
        "Integrator",
        "from differences",
        "from the reference",
        "from differences",
    ]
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
    if status != "fitted":
        field = fields.marked(status or numbers.MISSING, row)
        return field._replace(style=field.style or "quiet")
    value, low, high = (numbers.fixed(x, 2 if high - low < 0.6 else 1) for x in (value, low, high))
    return fields.marked(f"{value} ({low} to {high})", row)
