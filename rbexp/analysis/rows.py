"""Reduce each cell store to one row per cost, holding at most two cells in memory.

Each entry of a vector is a cost here. Beside its keys and counts, a row has its `entry`, its
`references`, the user's `exact` value with its own `position` in that, a function that gives the
process's `speed`, the mean `duration` of a path, its `curve` as a list of samples, and these:

- `sample`, of the cost;
- `final_part` and `running_part`, where another cost of the cell is this one's final part alone;
- `change` and `distance`, on coupled noise: of the cost less that at the next finer `n_div`, path
  by path, and of the squared distance between the final states.
"""

import json
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import columns
from rbexp.analysis.bridges import BridgeReferences
from rbexp.analysis.exact.references import References
from rbexp.analysis.runs import Run
from rbexp.analysis.samples import describe
from rbexp.config.exact import Exact
from rbexp.config.settings import Settings
from rbexp.reference.spaces import Space
from rbexp.sde.cost import entry_names
from rbexp.study import build
from rbexp.study.model import Cell, Entry, Experiment

SAMPLES = ("sample", "final_part", "running_part", "change", "distance")
BLOCK_ENTRIES = 2**22
KEPT_POINTS = 8
"""So many final points tell the curvature of a manifold for which there is no formula."""


def read_rows(experiment: Experiment, root: Path) -> pd.DataFrame:
    """In the order of the experiment's entries, and of each cell's costs."""
    cells = columns.keys_of(experiment).assign(cost="")
    ladders = columns.groups(cells, but=["n_div"])
    references: dict[str, References] = {}
    shared: dict[Any, Any] = {}
    rows: list[dict[str, Any]] = []
    exact = cache(lambda text, shape, on: Exact(json.loads(text), shape, root.resolve(), on))
    last: tuple[int, Run] | None = None
    for index in np.lexsort((-cells["n_div"], ladders)).tolist():
        entry, ladder = experiment.entries[index], ladders.iat[index]
        cell, settings = entry.cell, entry.cell.settings
        if (problem := _problem(settings)) not in references:
            references[problem] = references_of(cell, root, shared)
        needs_points = settings.noise_div or not references[problem].has_speed
        run = Run(cell, root, ["x_final"] if needs_points else [])
        on = build.place(cell, root)
        given = {
            k: exact(json.dumps(f), settings.costs[k].shape, on) for k, f in entry.exact.items()
        }
        found = list(_cell_rows(entry, run, references[problem], given))
        if last and last[0] == ladder and _coupled(cell, last[1].cell):
            _add_differences(found, run, last[1])
        rows += [row | {"index": index} for row in found]
        last = (ladder, run) if settings.noise_div else None
        del run
    table = pd.DataFrame(rows).sort_values("index", kind="stable").set_index("index")
    return cells.drop(columns="cost").join(table).reset_index(drop=True)


def references_of(cell: Cell, root: Path, shared: dict[Any, Any] | None = None) -> References:
    call, settings = build.simulation(cell, root), cell.settings
    kind = partial(BridgeReferences, x_end=call["x_end"]) if "x_end" in call else References
    return kind(
        *(call["process"], call["x0"], call["costs"], shared),
        shapes={name: cost.shape for name, cost in settings.costs.items()},
        region=call["region"],
        free=settings.is_free,
    )


def _problem(settings: Settings) -> str:
    parts = settings.manifold, settings.process, settings.x0, settings.costs, settings.region
    return repr((*parts, settings.x_end))


def _cell_rows(
    entry: Entry, run: Run, references: References, given: dict[str, Exact]
) -> Iterator[dict[str, Any]]:
    settings, data = entry.cell.settings, run.data
    points = data["x_final"][:KEPT_POINTS].copy() if "x_final" in data else None
    errors = data.get("largest_constraint_error", data["constraint_error"])
    shared = dict.fromkeys(SAMPLES) | {
        "entry": entry,
        "references": references,
        "speed": cache(partial(references.speed, points)),
        "label": entry.label,
        "step": settings.t_final / settings.n_div,
        "duration": np.fmin(settings.t_final, describe(data.get("exit_time", np.empty(0))).mean),
        "n_path": settings.n_path,
        "n_lost": int(data["n_lost"]),
        "n_guarded": int(data["n_guarded"]),
        "n_inside": int(data.get("n_inside", 0)),
        "effective_paths": float(data.get("effective_paths", np.nan)),
        "constraint_error": float(np.fmax.reduce(errors, axis=None)),
        "seconds_per_path": data.get("seconds_per_step", np.nan) * settings.n_div,
        "cell": entry.cell.name,
        "seed": entry.cell.seed,
    }
    costs = settings.costs.items()
    positions = {e: k for name, f in costs for k, e in enumerate(entry_names(name, f.shape))}
    alone = {(repr(settings.formulas(cost)), k): cost for cost, k in positions.items()}
    for cost, values in run.values.items():
        formulas, sample = settings.formulas(cost), run.sample(cost)
        row = shared | {"cost": cost, "sample": sample, "curve": run.curve(cost, sample)}
        row.update(exact=given.get(settings.cost_of(cost)), position=positions.get(cost, 0))
        row["effective_samples"] = run.by_cost("effective_samples", cost) or np.nan
        other = alone.get((repr(formulas.final_part), positions.get(cost, 0)))
        if other and not formulas.is_final:
            final = run.values[other]
            row.update(final_part=run.describe(final), running_part=run.describe(values - final))
        yield row


def _coupled(cell: Cell, other: Cell) -> bool:
    ours, theirs = cell.settings, other.settings
    return (cell.seed, ours.noise_div, ours.n_path) == (other.seed, theirs.noise_div, theirs.n_path)


def _add_differences(rows: list[dict[str, Any]], run: Run, finer: Run) -> None:
    distance = None
    if "x_final" in run.data and "x_final" in finer.data:
        space = rows[0]["references"].space or Space()
        distance = run.describe(_squared_gaps(space, run.data["x_final"], finer.data["x_final"]))
    finer_step = finer.cell.settings.t_final / finer.cell.settings.n_div
    for row in rows:
        change = run.describe(run.values[row["cost"]] - finer.values[row["cost"]])
        row.update(finer_step=finer_step, change=change, distance=distance)


def _squared_gaps(space: Space, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    size, blocks = max(1, BLOCK_ENTRIES // x[0].size), []
    for start in range(0, len(x), size):
        gaps = space.separations(x[start : start + size], y[start : start + size])
        blocks.append((gaps.reshape(len(gaps), -1) ** 2).sum(1))
    return np.concatenate(blocks)
