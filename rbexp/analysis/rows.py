"""Reduce each cell store to one row per cost, holding at most two cells in memory.

Beside its keys and counts, a row has its `entry`, its `references`, and these `Sample`s:

- `sample`, of the cost;
- `final_part` and `running_part`, where another cost of the cell is this one's final part alone;
- `change` and `distance`, on coupled noise: of the cost less that at the next finer `n_div`, path
  by path, and of the squared distance between the final states.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import columns
from rbexp.analysis.exact.references import References
from rbexp.analysis.samples import Sample, describe
from rbexp.config.settings import Settings
from rbexp.reference.spaces import Space
from rbexp.study import build
from rbexp.study.model import Cell, Entry, Experiment
from rbexp.study.store import cell_store, read_store

SAMPLES = ("sample", "final_part", "running_part", "change", "distance")
BLOCK_ENTRIES = 2**22
KEPT_POINTS = 8
"""So many final points tell the curvature of a manifold for which there is no formula."""

Run = dict[str, Any]


def read_rows(experiment: Experiment, root: Path) -> pd.DataFrame:
    """In the order of the experiment's entries, and of each cell's costs."""
    cells = columns.keys_of(experiment).assign(cost="")
    ladders = columns.groups(cells, but=["n_div"])
    references: dict[str, References] = {}
    shared: dict[Any, Any] = {}
    rows: list[dict[str, Any]] = []
    last: tuple[int, Cell, Run] | None = None
    for index in np.lexsort((-cells["n_div"], ladders)).tolist():
        entry, ladder = experiment.entries[index], ladders.iat[index]
        cell = entry.cell
        if (problem := _problem(cell.settings)) not in references:
            references[problem] = references_of(cell, root, shared)
        run = _read(cell, root, references[problem])
        found = list(_cell_rows(entry, run, references[problem]))
        if last and last[0] == ladder and _coupled(cell, last[1]):
            _add_differences(found, run, *last[1:])
        rows += [row | {"index": index} for row in found]
        last = (ladder, cell, run) if cell.settings.noise_div else None
        del run
    table = pd.DataFrame(rows).sort_values("index", kind="stable").set_index("index")
    return cells.drop(columns="cost").join(table).reset_index(drop=True)


def references_of(cell: Cell, root: Path, shared: dict[Any, Any] | None = None) -> References:
    call = build.simulation(cell, root)
    return References(call["process"], call["x0"], call["costs"], shared)


def _problem(settings: Settings) -> str:
    return repr((settings.manifold, settings.process, settings.x0, settings.costs))


def _read(cell: Cell, root: Path, references: References) -> Run:
    names = ["cost", "value", "constraint_error", "n_lost", "n_guarded"]
    if cell.settings.keep_final and (cell.settings.noise_div or not references.has_speed):
        names.append("x_final")
    arrays, attrs = read_store(cell_store(root, cell), names)
    return attrs | arrays


def _cell_rows(entry: Entry, run: Run, references: References) -> Iterator[dict[str, Any]]:
    settings, values = entry.cell.settings, dict(zip(run["cost"], run["value"], strict=True))
    shared = dict.fromkeys(SAMPLES) | {
        "entry": entry,
        "references": references,
        "points": run["x_final"][:KEPT_POINTS].copy() if "x_final" in run else None,
        "label": entry.label,
        "step": settings.t_final / settings.n_div,
        "n_path": len(run["constraint_error"]),
        "n_lost": int(run["n_lost"]),
        "n_guarded": int(run["n_guarded"]),
        "constraint_error": float(np.fmax.reduce(run["constraint_error"])),
        "seconds_per_path": run.get("seconds_per_step", np.nan) * settings.n_div,
        "cell": entry.cell.name,
        "seed": entry.cell.seed,
    }
    finals = {repr(f.final): values[cost] for cost, f in settings.costs.items() if not f.running}
    for cost, parts in settings.costs.items():
        row = shared | {"cost": cost, "sample": describe(values[cost])}
        if parts.running and (final := finals.get(repr(parts.final))) is not None:
            row.update(final_part=describe(final), running_part=describe(values[cost] - final))
        yield row


def _coupled(cell: Cell, other: Cell) -> bool:
    ours, theirs = cell.settings, other.settings
    return (cell.seed, ours.noise_div, ours.n_path) == (other.seed, theirs.noise_div, theirs.n_path)


def _add_differences(rows: list[dict[str, Any]], run: Run, finer: Cell, finer_run: Run) -> None:
    distance = None
    if "x_final" in run and "x_final" in finer_run:
        space = rows[0]["references"].space or Space()
        distance = _squared_distances(space, run["x_final"], finer_run["x_final"])
    changes = run["value"] - finer_run["value"]
    finer_step = finer.settings.t_final / finer.settings.n_div
    for row in rows:
        change = changes[list(run["cost"]).index(row["cost"])]
        row.update(finer_step=finer_step, change=describe(change), distance=distance)


def _squared_distances(space: Space, x: np.ndarray, y: np.ndarray) -> Sample:
    size, blocks = max(1, BLOCK_ENTRIES // x[0].size), []
    for start in range(0, len(x), size):
        gaps = space.separations(x[start : start + size], y[start : start + size])
        blocks.append((gaps.reshape(len(gaps), -1) ** 2).sum(1))
    return describe(np.concatenate(blocks))
