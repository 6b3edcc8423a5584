"""Reduce each cell store to one row per cost, holding at most two cells in memory."""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from rbexp.analysis.exact.references import References
from rbexp.analysis.samples import Sample, describe
from rbexp.study import build
from rbexp.study.model import Cell, Entry, Experiment
from rbexp.study.store import cell_store, open_store

RUNNING_PART = "running part only"
BLOCK_ENTRIES = 2**22


@dataclass
class Row:
    """One cell and cost: its `columns` so far, and what the verdicts need besides.

    `compared` and `target` are set where there is a reference: the sample of the cost and its
    exact mean, or those of its running part alone.
    """

    entry: Entry
    cost: str
    sample: Sample
    speed: float
    columns: dict[str, Any] = field(default_factory=dict)
    compared: Sample | None = None
    target: tuple[float, float] = (np.nan, np.nan)

    @property
    def settings(self) -> dict[str, Any]:
        return self.entry.cell.settings.to_json()

    @property
    def ladder(self) -> tuple[str, str, float, str]:
        """Shared by the rows that differ in `n_div` alone."""
        return self.entry.manifold, self.entry.integrator, self.settings["t_final"], self.cost


def read_rows(experiment: Experiment, root: Path) -> list[Row]:
    """In the order of the experiment's entries, and of each cell's costs."""
    ladders = defaultdict(list)
    for entry in sorted(experiment.entries, key=lambda entry: -entry.cell.settings["n_div"]):
        ladders[entry.manifold, entry.integrator, entry.cell.settings["t_final"]].append(entry)
    problems: dict[str, References] = {}
    rows = {}
    for ladder in ladders.values():
        settings = ladder[0].cell.settings
        key = json.dumps([settings[part] for part in ("manifold", "process", "x0", "costs")])
        if key not in problems:
            arguments = build.simulation(ladder[0].cell, root)
            problems[key] = References(arguments["process"], arguments["x0"], arguments["costs"])
        finer: tuple[Cell, xr.Dataset] | None = None
        for entry in ladder:
            run = open_store(cell_store(root, entry.cell))
            rows[id(entry)] = list(_cell_rows(entry, run, problems[key]))
            if finer and _coupled(entry.cell, finer[0]):
                _add_differences(rows[id(entry)], run, *finer)
            finer = (entry.cell, run) if entry.cell.settings["noise_div"] else None
            del run
    return [row for entry in experiment.entries for row in rows[id(entry)]]


def _values(run: xr.Dataset) -> dict[str, np.ndarray]:
    return dict(zip(run.variables["cost"].values, run.variables["value"].values, strict=True))


def _cell_rows(entry: Entry, run: xr.Dataset, problem: References) -> Iterator[Row]:
    settings, values = entry.cell.settings, _values(run)
    constraint_errors = run.variables["constraint_error"].values
    seconds = run.attrs.get("seconds_per_step", np.nan)
    shared = {
        "manifold": entry.manifold,
        "label": entry.label,
        "integrator": entry.integrator,
        "n_div": settings["n_div"],
        "t_final": float(settings["t_final"]),
        "step": settings["t_final"] / settings["n_div"],
        "n_path": run.sizes["path"],
        "n_lost": int(run.variables["n_lost"]),
        "n_guarded": int(run.variables["n_guarded"]),
        "constraint_error": float(np.fmax.reduce(constraint_errors)),
        "seconds_per_path": seconds * settings["n_div"],
        "cell": entry.cell.name,
        "seed": entry.cell.seed,
    }
    for cost in settings["costs"]:
        sample = describe(values[cost])
        row = Row(entry, cost, sample, problem.speed, shared | {"cost": cost})
        row.columns.update(estimate=sample.mean, stderr=sample.stderr)
        _add_reference(row, problem, values)
        yield row


def _add_reference(row: Row, problem: References, values: dict[str, np.ndarray]) -> None:
    t_final, costs = row.settings["t_final"], row.settings["costs"]
    if limit := problem.limit(row.cost, t_final):
        row.columns.update(limit=limit.value, limit_error=limit.error, limit_gap=limit.gap)
    if exact := problem.reference(row.cost, t_final, row.sample.stderr):
        row.compared, row.target = row.sample, (exact.value, exact.error)
        row.columns.update(
            reference=exact.value, reference_error=exact.error, reference_kind=exact.kind
        )
        return
    # Where another cost is this one's final part, their difference is the running part.
    final_part = {"final": costs[row.cost]["final"], "running": None}
    twin = next((name for name, parts in costs.items() if parts == final_part), None)
    if twin is not None and (exact := problem.running_part(row.cost, t_final)):
        final = describe(values[twin])
        row.compared = describe(values[row.cost] - values[twin])
        row.target = exact.value, exact.error
        row.columns.update(
            reference=exact.value + final.mean,
            reference_error=np.hypot(exact.error, final.stderr),
            reference_kind=RUNNING_PART,
        )


def _coupled(cell: Cell, other: Cell) -> bool:
    keys = ("noise_div", "n_path")
    return cell.seed == other.seed and all(cell.settings[k] == other.settings[k] for k in keys)


def _add_differences(rows: list[Row], run: xr.Dataset, finer: Cell, finer_run: xr.Dataset) -> None:
    """Path by path against the next finer `n_div`, which follows the same Brownian path."""
    shared: dict[str, Any] = {"finer_step": finer.settings["t_final"] / finer.settings["n_div"]}
    if "x_final" in run and "x_final" in finer_run:
        planes = finer.settings["manifold"]["type"] == "Grassmann"
        ends = (each.variables["x_final"].values for each in (run, finer_run))
        squares = describe(_squared_distances(*ends, planes=planes))
        root_mean = np.sqrt(squares.mean)
        shared["strong_difference"] = root_mean
        shared["strong_difference_stderr"] = root_mean and squares.stderr / (2 * root_mean)
    values, finer_values = _values(run), _values(finer_run)
    for row in rows:
        change = describe(values[row.cost] - finer_values[row.cost])
        row.columns.update(
            shared, weak_difference=change.mean, weak_difference_stderr=change.stderr
        )


def _squared_distances(x: np.ndarray, y: np.ndarray, *, planes: bool) -> np.ndarray:
    """In the ambient space. Between planes it is the part of one basis outside the other plane."""
    size = max(1, BLOCK_ENTRIES // x[0].size)
    blocks = []
    for start in range(0, len(x), size):
        a, b = x[start : start + size], y[start : start + size]
        change = a - b @ (b.mT @ a) if planes else a - b
        blocks.append((change.reshape(len(a), -1) ** 2).sum(1))
    return np.concatenate(blocks)
