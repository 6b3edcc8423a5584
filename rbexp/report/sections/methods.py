"""The paper's Tables 1 and 2, for whatever grid was run."""

from collections.abc import Callable, Sequence

from rbexp.report import fields, forest, numbers, text
from rbexp.report.drawing import Plot, capped
from rbexp.report.paper import Paper
from rbexp.report.results import (
    SETTING,
    Results,
    Row,
    by_setting,
    cost_and_time,
    distinct,
    finest,
    grouped,
    has,
    pooled,
)
from rbexp.report.section import Section
from rbexp.report.table import Field, Table

METHODS = {
    "geodesic": "Geodesic",
    "geodesic_walk": "Geodesic",
    "ito": "Itô",
    "stratonovich": "Stratonovich",
}
COSTS = {"final": "At final time only", "running": "With intermediate cost"}

Lines = list[list[str | Field]]


def section(results: Results) -> Section:
    rows, paper = results.rows, Paper(results.root)
    chosen = finest(rows, "table 1")
    grid = Grid(rows)
    return Section(
        "methods",
        "Integrators compared",
        [_figure(chosen, rows), *_table1(grid, chosen), *_table2(grid, rows, paper)],
    )


class Grid:
    """The columns of both tables: each cost, and under it each final time."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.places = [
            (cost, t_final)
            for cost, own in grouped(rows, "cost").items()
            for t_final in sorted(distinct(own, "t_final"))
        ]
        self.headings = {
            cost: COSTS[cost] if all(map(_is_as_named, own)) else cost
            for cost, own in grouped(rows, "cost").items()
        }

    def line(self, rows: Sequence[Row], write: Callable[[Row], Field]) -> list[Field]:
        found = grouped(rows, "cost", "t_final")
        return [write(pooled(found[at])) if at in found else fields.NOTHING for at in self.places]

    def table(self, name: str, title: str, caption: str, keys: list[str], lines: Lines) -> Table:
        columns = keys + [f"T = {numbers.setting(t_final)}" for _, t_final in self.places]
        groups = [""] * len(keys) + [self.headings[cost] for cost, _ in self.places]
        folded = name == "table2_compared"
        return Table(name, title, caption, columns, lines, len(keys), groups, folded)


def _is_as_named(row: Row) -> bool:
    running = row.entry.cell.settings["costs"][row.cost]["running"]
    return row.cost == ("running" if running else "final")


def _by_method(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """The paper's methods in its order, then any other integrator under its own name."""
    methods: dict[str, list[Row]] = {name: [] for name in METHODS.values()}
    for name, own in grouped(rows, "integrator").items():
        is_papers = name in METHODS and own[0].entry.cell.settings["integrator"]["type"] == name
        methods.setdefault(METHODS[name] if is_papers else name, []).extend(own)
    return {name: own for name, own in methods.items() if own}


def _table1(grid: Grid, rows: Sequence[Row]) -> list[Table]:
    plain: Lines = []
    compared: Lines = []
    for label, manifold in grouped(rows, "label").items():
        for method, own in _by_method(manifold).items():
            plain.append([label, method, *grid.line(own, fields.bare_estimate)])
            compared.append([label, method, "ours", *grid.line(own, fields.estimate)])
            if has(own, "published"):
                compared.append([label, method, "paper", *grid.line(own, fields.published)])
        if has(manifold, "reference"):
            compared.append([label, "", "exact", *grid.line(manifold, fields.reference)])
    steps = text.listed(sorted(distinct(rows, "n_div")))
    caption = f"Expected costs by method, from {_paths(rows)} paths of {steps} steps."
    if {"geodesic", "geodesic_walk"} <= set(distinct(rows, "integrator")):
        caption += " Geodesic is the mean of geodesic and geodesic_walk."
    return [
        grid.table(
            "table1",
            "Table 1",
            f"{caption} Values are rounded to their standard errors.",
            ["Manifold", "Method"],
            plain,
        ),
        grid.table(
            "table1_compared",
            "Table 1 with errors, published and exact values",
            f"{caption} Ours are given with one standard error.",
            ["Manifold", "Method", "Source"],
            compared,
        ),
    ]


def _table2(grid: Grid, rows: Sequence[Row], paper: Paper) -> list[Table]:
    def ours(row: Row) -> Field:
        return fields.estimate_and_spread(row, error=True)

    def theirs(row: Row) -> Field:
        printed = paper.table2(row) if row.published_source else None
        return fields.published(row, printed) if printed else fields.NOTHING

    plain: Lines = []
    compared: Lines = []
    for label, manifold in grouped(rows, "label").items():
        for n_div, own in sorted(grouped(manifold, "n_div").items()):
            plain.append([label, str(n_div), *grid.line(own, fields.estimate_and_spread)])
            compared.append([label, str(n_div), "ours", *grid.line(own, ours)])
            if set(line := grid.line(own, theirs)) != {fields.NOTHING}:
                compared.append([label, str(n_div), "paper", *line])
        if has(manifold, "reference"):
            compared.append([label, "", "exact", *grid.line(finest(manifold), fields.reference)])
    caption = (
        f"Expected costs by number of steps, from {_paths(rows)} paths: the mean over the "
        "integrators, with their range (max − min) in brackets."
    )
    detail = " Ours are given with one standard error."
    if has(rows, "published"):
        detail += " The paper's ranges also span three seeds, so they are wider."
    return [
        grid.table("table2", "Table 2", caption, ["Manifold", "n_div"], plain),
        grid.table(
            "table2_compared",
            "Table 2 with errors, published and exact values",
            caption + detail,
            ["Manifold", "n_div", "Source"],
            compared,
        ),
    ]


def _paths(rows: Sequence[Row]) -> str:
    return text.listed(f"{n_path:,}" for n_path in sorted(distinct(rows, "n_path")))


def _figure(chosen: Sequence[Row], rows: Sequence[Row]) -> Plot:
    pools, rest = capped([pooled(setting) for setting in by_setting(chosen)], forest.MAX_LINES)
    differing = grouped((row for row in rows if row.published_verdict == "differs"), *SETTING)
    for pool in pools:
        if (pool.manifold, pool.cost, pool.t_final) in differing:
            pool.published_verdict = "differs"
    panels = forest.forest(pools, cost_and_time, "reference", "exact")
    caption = f"The settings of Table 1. {forest.caption(pools, 'the exact value')}{rest}"
    sources = "Ours, the paper's" if has(chosen, "published") else "Ours"
    return Plot("ours_paper_exact", f"{sources} and exact values", caption, panels, featured=True)
