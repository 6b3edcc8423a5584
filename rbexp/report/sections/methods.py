"""The paper's Tables 1 and 2, for whatever grid was run."""

from functools import partial
from typing import Any

import pandas as pd

from rbexp.analysis import paper, words
from rbexp.analysis.paper import TABLE_1, TABLE_2, Paper
from rbexp.report import fields, numbers, text
from rbexp.report.drawing import Chart
from rbexp.report.fields import Writer
from rbexp.report.forest import forest
from rbexp.report.results import SETTING, Results, Row, cost_and_time, finest, has, pooled
from rbexp.report.section import Section
from rbexp.report.table import Field, Table, paper_tables

METHODS = {"geodesic": "Geodesic", "ito": "Itô", "stratonovich": "Stratonovich"}
COSTS = {"final": "At final time only", "running": "With intermediate cost"}
ACROSS = ["cost", "t_final"]


def section(results: Results) -> Section:
    methods = [_method(row) for row in results.rows.itertuples()]
    # The paper's methods come in its order, then any other integrator under its own name.
    order = list(dict.fromkeys([*METHODS.values(), *methods]))
    rows = results.rows.assign(Method=pd.Categorical(methods, order))
    chosen = finest(rows, TABLE_1)
    tables = [*_table1(chosen), *_table2(rows, Paper(results.root))]
    return Section("methods", "Integrators compared", [_figure(chosen, rows), *tables])


def _tables(number: int, rows: pd.DataFrame, key: str, *writers: Writer) -> list[Table]:
    """The table as the paper has it, then with errors, published and exact values.

    The `writers` give the first table's entry, then ours and the paper's for the second.
    """
    times = rows.groupby("cost", sort=False)["t_final"].unique()
    places = [(cost, t_final) for cost, own in times.items() for t_final in sorted(own)]
    pools, settings = pooled(rows, "case", key, *ACROSS), pooled(finest(rows), *SETTING)
    bare, ours, theirs = (fields.pivot(pools, ["case", key], ACROSS, places, w) for w in writers)
    exact = fields.pivot(settings, ["case"], ACROSS, places, fields.reference)
    blank = [fields.NOTHING] * len(places)
    plain: list[Any] = []
    compared: list[Any] = []
    for case, own in pools.groupby("case", sort=False)[key]:
        for at in ((case, value) for value in own.drop_duplicates().sort_values()):
            plain.append([case, str(at[1]), *bare.get(at, blank)])
            compared.append([case, str(at[1]), "ours", *ours.get(at, blank)])
            compared += [[case, str(at[1]), "paper", *theirs[at]]] if at in theirs else []
        compared += [[case, "", "exact", *exact[case]]] if case in exact else []
    misnamed = {row.cost for row in settings.itertuples() if not _is_as_named(row)}
    columns = [(c if c in misnamed else COSTS[c], f"T = {numbers.setting(t)}") for c, t in places]
    return paper_tables(number, ["Manifold", key], columns, plain, compared)


def _is_as_named(row: Row) -> bool:
    return row.cost == (
        "final" if row.entry.cell.settings.formulas(row.cost).is_final else "running"
    )


def _method(row: Row) -> str:
    method = paper.method(row.entry.cell.settings)
    is_papers = method is not None and paper.METHODS.get(row.integrator) == method
    return METHODS[str(method)] if is_papers else row.integrator


def _table1(rows: pd.DataFrame) -> list[Table]:
    steps = text.listed(sorted(rows["n_div"]))
    caption = f"Expected costs by method, from {_paths(rows)} paths of {steps} steps."
    geodesic = rows.loc[rows["Method"] == METHODS["geodesic"], "integrator"]
    if geodesic.nunique() > 1:
        caption += f" Geodesic is the mean of {text.listed(geodesic)}."
    writers = fields.bare_estimate, fields.estimate, fields.published
    plain, compared = _tables(1, rows, "Method", *writers)
    plain.caption = f"{caption} Values are rounded to their standard errors."
    compared.caption = f"{caption} Ours are given with one standard error."
    return [plain, compared]


def _table2(rows: pd.DataFrame, published: Paper) -> list[Table]:
    def theirs(row: Row) -> Field:
        printed = published.printed(row.entry.cell.settings, row.cost, TABLE_2)
        return fields.published(row, printed) if printed else fields.NOTHING

    ours = partial(fields.estimate_and_spread, error=True)
    plain, compared = _tables(2, rows, "n_div", fields.estimate_and_spread, ours, theirs)
    plain.caption = (
        f"Expected costs by number of steps, from {_paths(rows)} paths: the mean over the "
        "integrators, with their range (max − min) in brackets."
    )
    compared.caption = f"{plain.caption} Ours are given with one standard error."
    if has(rows, "published"):
        compared.caption += " The paper's ranges also span three seeds, so they are wider."
    compared.folded = True
    return [plain, compared]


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
    caption = f"The settings of Table 1. {caption}"
    return Chart("ours_paper_exact", title, caption, panels, featured=True)
