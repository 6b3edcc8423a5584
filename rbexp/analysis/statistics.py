"""From an experiment's cells to its finished table."""

import json
from pathlib import Path

import pandas as pd

from rbexp.analysis import columns, comparisons, convergence, curves, digits, seeds, verdicts
from rbexp.analysis.exact.known import picture
from rbexp.analysis.paper import Paper
from rbexp.analysis.published import compare_with_paper
from rbexp.analysis.rows import read_rows
from rbexp.study.model import Experiment


def tabulate(experiment: Experiment, root: Path) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """One row for each cell and cost, in the experiment's order; `.attrs` is for the store.

    With it come the curves, if there are any.
    """
    rows = read_rows(experiment, root)
    table = _judged(rows, experiment, root)
    points = curves.tabulate(table) if experiment.has_curves else None
    if columns.SEED in rows:
        pools = _judged(seeds.pooled(rows), experiment, root)
        table = seeds.with_pooled(table, pools)
        if points is not None:
            pool_of = columns.groups(table, but=[columns.SEED])
            points = curves.with_pooled(points, curves.tabulate(pools), pool_of)
    if not any(entry.cell.settings.region for entry in experiment.entries):
        table = table.drop(columns="n_inside")
    counts = table[["effective_samples", "effective_paths"]].count()
    table = table.drop(columns=counts.index[counts == 0])
    firsts = rows.drop_duplicates("label").itertuples()
    pictures = {row.label: kind for row in firsts if (kind := picture(row.references.space))}
    z_threshold = verdicts.threshold(int(table["reference"].count()))
    table.attrs.update(z_threshold=z_threshold, pictures=json.dumps(pictures))
    return table, points


def _judged(rows: pd.DataFrame, experiment: Experiment, root: Path) -> pd.DataFrame:
    """Each step reads the table and gives further columns, for the rows to which they apply."""
    coupled = any(entry.cell.settings.noise_div for entry in rows["entry"])
    wants_digits = "digits" in experiment.reports
    steps = [
        comparisons.estimates,
        comparisons.flags,
        comparisons.compare_with_references,
        comparisons.compare_with_peers,
        lambda table: compare_with_paper(table, Paper(root), at_any_step=wants_digits),
        *([convergence.differences, convergence.orders] if coupled else []),
        *([lambda table: digits.best_values(table, root)] if wants_digits else []),
    ]
    table = rows.assign(ladder=columns.groups(rows, but=["n_div"]))
    for step in steps:
        table = table.join(step(table))
    extras = [*columns.CONVERGENCE_COLUMNS] * coupled + [*columns.DIGITS_COLUMNS] * wants_digits
    return columns.completed(table, [*columns.COLUMNS, *extras])
