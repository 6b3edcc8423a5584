"""From an experiment's cells to its finished table."""

import json
from pathlib import Path

import pandas as pd

from rbexp.analysis import columns, comparisons, convergence, seeds, verdicts
from rbexp.analysis.exact.known import picture
from rbexp.analysis.paper import Paper
from rbexp.analysis.published import compare_with_paper
from rbexp.analysis.rows import read_rows
from rbexp.study.model import Experiment


def tabulate(experiment: Experiment, root: Path) -> pd.DataFrame:
    """One row for each cell and cost, in the experiment's order; `.attrs` is for the store."""
    rows, paper = read_rows(experiment, root), Paper(root)
    table = _judged(rows, paper)
    if columns.SEED in rows:
        table = seeds.with_pooled(table, _judged(seeds.pooled(rows), paper))
    firsts = rows.drop_duplicates("label").itertuples()
    pictures = {row.label: kind for row in firsts if (kind := picture(row.references.space))}
    z_threshold = verdicts.threshold(int(table["reference"].count()))
    table.attrs.update(z_threshold=z_threshold, pictures=json.dumps(pictures))
    return table


def _judged(rows: pd.DataFrame, paper: Paper) -> pd.DataFrame:
    """Each step reads the table and gives further columns, for the rows to which they apply."""
    coupled = any(entry.cell.settings.noise_div for entry in rows["entry"])
    steps = [
        comparisons.estimates,
        comparisons.flags,
        comparisons.compare_with_references,
        comparisons.compare_with_peers,
        lambda table: compare_with_paper(table, paper),
        *([convergence.differences, convergence.orders] if coupled else []),
    ]
    table = rows.assign(ladder=columns.groups(rows, but=["n_div"]))
    for step in steps:
        table = table.join(step(table))
    return columns.completed(
        table, [*columns.COLUMNS, *(columns.CONVERGENCE_COLUMNS if coupled else ())]
    )
