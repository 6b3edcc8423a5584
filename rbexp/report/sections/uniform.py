"""The paper's Table 3, and how fast each process forgets its start."""

from collections.abc import Callable, Sequence

import numpy as np

from rbexp.report import fields, forest, numbers, text
from rbexp.report.drawing import (
    BAND,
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
    best,
    by_setting,
    distinct,
    finest,
    grouped,
    has,
    pooled,
)
from rbexp.report.section import Section
from rbexp.report.table import Field, Table

INVERSE = "_inverse"
NO_LIMIT = (
    "No cost here has a long-run limit to compare with. That needs a final cost on a compact "
    "manifold that can be sampled directly."
)


def section(results: Results) -> Section:
    rows = [row for row in finest(results.rows, "table 3") if np.isfinite(row.limit)]
    if not rows:
        return Section("uniform", "The long-run limit", [NO_LIMIT])
    pools = [pooled(setting) for setting in by_setting(rows)]
    quoted = grouped(
        (row for row in pools if row.published_source == "table 3"), "manifold", "t_final"
    )
    last = best(
        grouped(pools, "manifold").values(),
        lambda row: ((row.manifold, row.t_final) in quoted, row.t_final),
    )
    return Section("uniform", "The long-run limit", [_gaps(pools), _sampled(last), *_tables(last)])


def _lines(pools: Sequence[Row]) -> list[tuple[str, str, dict[str, Row]]]:
    """A manifold's costs by name, with `f_inverse` on a second line under `f`, as in the paper."""
    lines = []
    for label, own in grouped(pools, "label").items():
        costs = {row.cost: row for row in own}
        inverse = {
            name: costs.pop(name + INVERSE) for name in list(costs) if name + INVERSE in costs
        }
        lines.append((label, "f(x)", costs))
        if inverse:
            lines.append((label, "f(inverse of x)", inverse))
    return lines


def _tables(pools: Sequence[Row]) -> list[Table]:
    lines = _lines(pools)
    costs = list(dict.fromkeys(cost for *_, found in lines for cost in found))

    def line(found: dict[str, Row], *writers: Callable[[Row], str | Field]) -> list[str | Field]:
        return [
            w(found[cost]) if cost in found else fields.NOTHING for cost in costs for w in writers
        ]

    def sample(row: Row) -> str:
        return numbers.with_error(row.limit, row.limit_error)

    def bare_sample(row: Row) -> str:
        return numbers.rounded(row.limit, row.limit_error)

    def their_sample(row: Row) -> Field:
        return Field(numbers.fixed(row.published_limit, 3), style="paper")

    plain: list[list[str | Field]] = []
    compared: list[list[str | Field]] = []
    for label, kind, found in lines:
        plain.append([label, kind, *line(found, bare_sample, fields.estimate_and_spread)])
        compared.append([label, kind, "ours", *line(found, sample, fields.estimate)])
        if has(found.values(), "published"):
            compared.append([label, kind, "paper", *line(found, their_sample, fields.published)])
        exact = {name: row for name, row in found.items() if _is_exact(row)}
        if exact:
            compared.append([label, kind, "exact", *line(exact, lambda _: "", fields.reference)])
    times = text.listed(map(numbers.setting, sorted(distinct(pools, "t_final"))))
    caption = f"Direct samples of the stationary law against simulations to T = {times}"
    columns = ["Sample", "Simulated"] * len(costs)
    groups = [cost for cost in costs for _ in range(2)]
    return [
        Table(
            "table3",
            "Table 3",
            f"{caption}: the mean over the integrators, with their range (max − min) in brackets.",
            ["Manifold", "Cost", *columns],
            plain,
            2,
            [""] * 2 + groups,
        ),
        Table(
            "table3_compared",
            "Table 3 with errors, published and exact values",
            f"{caption}: the mean over the integrators, with one standard error.",
            ["Manifold", "Cost", "Source", *columns],
            compared,
            3,
            [""] * 3 + groups,
        ),
    ]


def _is_exact(row: Row) -> bool:
    return bool(np.isfinite(row.reference)) and row.reference_kind != "long-run limit"


def _sampled(pools: Sequence[Row]) -> Plot:
    pools, rest = capped(pools, forest.MAX_LINES)
    panels = forest.forest(pools, lambda row: row.cost, "limit", "direct samples")
    caption = (
        f"The settings of Table 3. {forest.caption(pools, 'the mean of direct samples')}{rest}"
    )
    return Plot("against_sampling", "Simulation against direct sampling", caption, panels)


def _gaps(pools: Sequence[Row]) -> Plot:
    manifolds, rest = capped(list(grouped(pools, "manifold").values()))
    costs = distinct(pools, "cost")
    panels = Panels(len(manifolds), 4, left=0.7)
    for axes, manifold in zip(panels.axes, manifolds, strict=True):
        log_axis(axes, "x", column(manifold, "t_final"))
        curves = []
        for rows in grouped(manifold, "cost").values():
            # The cost's standard deviation, at the time when its law is nearest the limit.
            unit = rows[-1].stderr * np.sqrt(rows[-1].n_path - rows[-1].n_lost) or np.nan
            gap = np.abs(column(rows, "estimate") - column(rows, "limit")) / unit
            error = np.hypot(column(rows, "stderr"), column(rows, "limit_error")) / unit
            curves.append((rows, gap, error))
        noise = Z95 / np.sqrt(manifold[-1].n_path)
        tops = np.concatenate([gap + Z95 * error for _, gap, error in curves])
        floor = log_axis(axes, "y", [noise / 8, 2 * noise, *tops[tops > noise]])
        axes.axhspan(floor, noise, color=BAND, lw=0)
        for place, (rows, gap, error) in enumerate(curves):
            x = column(rows, "t_final") * np.exp(dodge(place, len(curves), 0.25))
            y, look = np.maximum(gap, 1.15 * floor), series(costs.index(rows[0].cost))
            panels.intervals(
                axes, x, y, error, rows[0].cost, floor=floor, ls="-", lw=0.8, ms=3, **look
            )
            panels.flag(axes, x, y, rows)
        panels.label(axes, manifold[0].label, "T", "gap / standard deviation")
    panels.plot(panels.axes[0], [], [], "sampling noise", color=BAND, lw=8)
    caption = (
        "The gap between each cost's simulated mean (over the integrators) and its mean under the "
        "stationary law, in standard deviations of the cost, with 95% intervals. In the band, "
        f"sampling noise hides the gap; smaller gaps are drawn at the bottom.{rest}"
    )
    return Plot("gap_by_time", "The gap to the limit as T grows", caption, panels, featured=True)
