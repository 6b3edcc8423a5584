"""The paper's Tables 1 and 2, for whatever grid was run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from rbexp.analysis import paper, words
from rbexp.analysis.paper import TABLE_1, TABLE_2, Paper
from rbexp.report import fields, numbers, text
from rbexp.report.drawing import Chart
from rbexp.report.forest import forest
from rbexp.report.results import SETTING, Results, Row, cost_and_time, finest, has, pooled
from rbexp.report.section import Section
from rbexp.report.table import Field, Table

METHODS = {"geodesic": "Geodesic", "ito": "Itô", "stratonovich": "Stratonovich"}
COSTS = {"final": "At final time only", "running": "With intermediate cost"}
ACROSS = ["cost", "t_final"]

Writer = Callable[[Row], Field]


def section(results: Results) -> Section:
    rows = results.rows
    methods = [_method(row) for row in rows.itertuples()]
    # The paper's methods come in its order, then any other integrator under its own name.
    rows = rows.assign(
        method=pd.Categorical(methods, list(dict.fromkeys([*METHODS.values(), *methods])))
    )
    chosen, grid = finest(rows, TABLE_1), Grid(rows)
    tables = [*_table1(grid, chosen), *_table2(grid, rows, Paper(results.root))]
    return Section("methods", "Integrators compared", [_figure(chosen, rows), *tables])


class Grid:
    """The columns of both tables: each cost, and under it each final time."""

    def __init__(self, rows: pd.DataFrame) -> None:
        times = rows.groupby("cost", sort=False)["t_final"].unique()
        self.places = [(cost, t_final) for cost, own in times.items() for t_final in sorted(own)]
        misnamed = {
            row.cost
            for row in rows.drop_duplicates(["case", "cost"]).itertuples()
            if not _is_as_named(row)
        }
        self.headings = [cost if cost in misnamed else COSTS[cost] for cost, _ in self.places]

    def lines(self, pools: pd.DataFrame, key: list[str], write: Writer) -> dict[Any, list[Field]]:
        """Those that are not empty."""
        found = fields.pivot(pools, key, ACROSS, self.places, write)
        return {
            at: line
            for at, line in found.items()
            if any(f.text != numbers.MISSING or f.marks for f in line)
        }

    def tables(
        self,
        number: int,
        rows: pd.DataFrame,
        key: str,
        writers: tuple[Writer, Writer, Writer],
        captions: tuple[str, str],
    ) -> list[Table]:
        """The table as the paper has it, then with errors, published and exact values."""
        pools = pooled(rows, "case", key, *ACROSS)
        bare, ours, theirs = (self.lines(pools, ["case", key], write) for write in writers)
        exact = self.lines(pooled(finest(rows), *SETTING), ["case"], fields.reference)
        plain: list[list[str | Field]] = []
        compared: list[list[str | Field]] = []
        for case, own in pools.groupby("case", sort=False)[key]:
            for at in ((case, value) for value in own.drop_duplicates().sort_values()):
                plain.append([case, str(at[1]), *bare[at]])
                compared.append([case, str(at[1]), "ours", *ours[at]])
                compared += [[case, str(at[1]), "paper", *theirs[at]]] if at in theirs else []
            compared += [[case, "", "exact", *exact[case]]] if case in exact else []
        keys = ["Manifold", "Method" if key == "method" else key]
        times = [f"T = {numbers.setting(t_final)}" for _, t_final in self.places]
        name, title = f"table{number}", f"Table {number}"
        return [
            Table(name, title, captions[0], [*keys, *times], plain, 2, ["", "", *self.headings]),
            Table(
                f"{name}_compared",
                f"{title} with errors, published and exact values",
                captions[1],
                [*keys, "Source", *times],
                compared,
                3,
                ["", "", "", *self.headings],
                folded=number == 2,
            ),
        ]


def _is_as_named(row: Row) -> bool:
    return row.cost == ("running" if row.entry.cell.settings.costs[row.cost].running else "final")


def _method(row: Row) -> str:
    method = paper.method(row.entry.cell.settings)
    return (
        METHODS[method]
        if method and paper.METHODS.get(row.integrator) == method
        else row.integrator
    )


def _table1(grid: Grid, rows: pd.DataFrame) -> list[Table]:
    steps = text.listed(sorted(rows["n_div"]))
    caption = f"Expected costs by method, from {_paths(rows)} paths of {steps} steps."
    geodesic = rows.loc[rows["method"] == METHODS["geodesic"], "integrator"]
    if geodesic.nunique() > 1:
        caption += f" Geodesic is the mean of {text.listed(geodesic)}."
    captions = (
        f"{caption} Values are rounded to their standard errors.",
        f"{caption} Ours are given with one standard error.",
    )
    return grid.tables(
        1, rows, "method", (fields.bare_estimate, fields.estimate, fields.published), captions
    )


def _table2(grid: Grid, rows: pd.DataFrame, published: Paper) -> list[Table]:
    def theirs(row: Row) -> Field:
        printed = published.printed(row.entry.cell.settings, row.cost, TABLE_2)
        return (
            fields.published(row, printed) if printed and row.published_source else fields.NOTHING
        )

    caption = (
        f"Expected costs by number of steps, from {_paths(rows)} paths: the mean over the "
        "integrators, with their range (max − min) in brackets."
    )
    detail = " Ours are given with one standard error."
    if has(rows, "published"):
        detail += " The paper's ranges also span three seeds, so they are wider."
    writers = fields.estimate_and_spread, partial(fields.estimate_and_spread, error=True), theirs
    return grid.tables(2, rows, "n_div", writers, (caption, caption + detail))


def _paths(rows: pd.DataFrame) -> str:
    return text.listed(f"{n_path:,}" for n_path in sorted(rows["n_path"]))


def _figure(chosen: pd.DataFrame, rows: pd.DataFrame) -> Chart:
    pools = pooled(chosen, *SETTING)
    # A difference from the paper counts at any n_div.
    differs = pooled(rows, *SETTING)["published_verdict"] == words.DIFFERS
    pools.loc[differs, "published_verdict"] = words.DIFFERS
    panels, caption = forest(pools, cost_and_time, "reference", "exact value")
    sources = "Ours, the paper's" if has(chosen, "published") else "Ours"
    title = f"{sources} and exact values"
    return Chart(
        "ours_paper_exact", title, f"The settings of Table 1. {caption}", panels, featured=True
    )
