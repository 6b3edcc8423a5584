"""Gather an experiment's cells into `data/<name>.zarr` and `reports/<name>/cells.csv`.

**cells.csv** has one row per cell and cost, in the experiment's order. Its columns are `KEYS`,
then `COLUMNS`; docs/verdicts.md says what each means. What does not apply is empty. An experiment
on coupled noise (`noise_div`) has `CONVERGENCE_COLUMNS` too.

**The store** has the dimensions `(manifold, integrator, n_div, t_final, cost)`, each with the
labels that occur (numbers sorted, names in the experiment's order), and one variable over all five
for every other column. `label` is a coordinate along `manifold`. Where the grid has a hole (a cost
of another manifold, an `n_div` that `step` gives for another `T`), `cell` and the other texts are
"", counts are 0, `heavy_tails` is False and floats are NaN. A grid of over a million places that
is nine tenths holes is stored along the one dimension `row` instead, with the keys as coordinates.
It holds nothing per path: `cell` names the folder under data/cells that does.

Attributes: `experiment`, `title`, `description`, `config` (resolved, as JSON), `z_threshold` (the
|z| beyond which a gap is significant), and those of every store (commit, versions, format).

`read_table(root, name)` gives the rows of the store as a DataFrame, with names exactly as given.
"""

import csv
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rbexp.study.model import Experiment
from rbexp.study.store import open_store, write_store

KEYS = {"manifold": str, "integrator": str, "n_div": int, "t_final": float, "cost": str}
COLUMNS = {
    "n_path": int,
    "n_lost": int,
    "estimate": float,
    "stderr": float,
    # The exact value; the kind is "moments", "heat kernel", "log-normal law", "long-run limit",
    # two of them joined by " + ", or "running part only" (the final part is then our own estimate).
    "reference": float,
    "reference_error": float,
    "reference_kind": str,
    "z": float,
    # One of the words at the top of statistics/verdicts.py.
    "verdict": str,
    "heavy_tails": bool,
    "n_guarded": int,
    "constraint_error": float,
    "step": float,
    # The mean over direct samples of the stationary law, and a bound on the true gap at this T.
    "limit": float,
    "limit_error": float,
    "limit_gap": float,
    # The paper's value ("table 1", "table 2", "table 3" or "text"), and Table 3's direct samples.
    # The verdict is "agrees", "differs", "heavy tails" or "lost paths".
    "published": float,
    "published_error": float,
    "published_source": str,
    "published_limit": float,
    "published_z": float,
    "published_verdict": str,
    # The median of the other integrators.
    "peer_estimate": float,
    "peer_z": float,
    "peer_verdict": str,
    "seconds_per_path": float,
    "label": str,
    "seed": int,
    "cell": str,
}
CONVERGENCE_COLUMNS = {
    # This n_div less the next finer one, path by path: the mean of the cost, the RMS of x_final.
    "finer_step": float,
    "weak_difference": float,
    "weak_difference_stderr": float,
    "strong_difference": float,
    "strong_difference_stderr": float,
    # The weak error from those differences, far less noisy than estimate - reference.
    "bias": float,
    "bias_stderr": float,
    # The same on every rung of a ladder: from weak_difference, from estimate - reference, and from
    # strong_difference. The status is "fitted", "below the noise" or "too few steps".
    **{
        f"{order}_order{suffix}": kind
        for order in ("weak", "exact", "strong")
        for suffix, kind in (("", float), ("_low", float), ("_high", float), ("_status", str))
    },
}
MISSING = {float: np.nan, int: 0, bool: False, str: ""}
MAX_SPARSE_GRID = 1_000_000


def aggregate(experiment: Experiment, root: Path) -> None:
    """Write the experiment's store and cells.csv from its finished cells."""
    # Imported here so that reading a table does not wait for JAX.
    from rbexp.analysis import comparisons, convergence, published
    from rbexp.analysis.rows import read_rows

    root = Path(root)
    rows = read_rows(experiment, root)
    comparisons.mark_heavy_tails(rows)
    z_threshold = comparisons.compare_with_references(rows)
    comparisons.compare_with_peers(rows)
    published.compare_with_paper(rows, root / "data/paper")
    convergence.add_orders(rows)

    coupled = any(row.settings["noise_div"] for row in rows)
    kinds = KEYS | COLUMNS | (CONVERGENCE_COLUMNS if coupled else {})
    columns: dict[str, np.ndarray] = {
        name: np.array([row.columns.get(name, MISSING[kind]) for row in rows], _dtype(kind))
        for name, kind in kinds.items()
    }
    dataset = _dataset(columns, kinds).assign_attrs(
        experiment=experiment.name,
        title=experiment.title,
        description=experiment.description,
        config=json.dumps(experiment.config),
        z_threshold=z_threshold,
    )
    write_store(dataset, experiment_store(root, experiment.name))
    _write_csv(columns, root / "reports" / experiment.name / "cells.csv")


def experiment_store(root: Path, name: str) -> Path:
    return Path(root) / "data" / f"{name}.zarr"


def read_table(root: Path, name: str) -> pd.DataFrame:
    """The rows of an experiment's store, without the holes; `.attrs` has the store's attributes."""
    dataset = open_store(experiment_store(root, name))
    filled = np.nonzero(dataset["cell"].values != "")
    picks = {
        dim: xr.Variable("row", k) for dim, k in zip(dataset["cell"].dims, filled, strict=True)
    }
    rows = dataset.isel(picks)
    names = [key for key in KEYS | COLUMNS | CONVERGENCE_COLUMNS if key in rows.variables]
    table = pd.DataFrame({key: rows[key].values for key in names})
    table.attrs.update(dataset.attrs)
    return table


def _dtype(kind: type) -> type:
    return object if kind is str else kind


def _dataset(columns: dict[str, np.ndarray], kinds: dict[str, Any]) -> xr.Dataset:
    places, labels = {}, {}
    for key, kind in KEYS.items():
        places[key], labels[key] = pd.factorize(columns[key], sort=kind is not str)
    shape = [len(each) for each in labels.values()]
    if math.prod(shape) > max(MAX_SPARSE_GRID, 10 * len(columns["cell"])):
        flat = xr.Dataset({name: ("row", values) for name, values in columns.items()})
        return flat.set_coords([*KEYS, "label"])

    def spread(name: str, dims: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
        grid = np.full([len(labels[d]) for d in dims], MISSING[kinds[name]], columns[name].dtype)
        grid[tuple(places[d] for d in dims)] = columns[name]
        return dims, grid

    variables = {name: spread(name, tuple(KEYS)) for name in kinds if name not in (*KEYS, "label")}
    return xr.Dataset(variables, coords={**labels, "label": spread("label", ("manifold",))})


def _write_csv(columns: dict[str, np.ndarray], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(columns)
            fields = ([_field(value) for value in column.tolist()] for column in columns.values())
            writer.writerows(zip(*fields, strict=True))
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _field(value: Any) -> Any:
    if isinstance(value, str):
        return spreadsheet_text(value)
    return "" if isinstance(value, float) and math.isnan(value) else value


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    text = text.replace("\r", " ")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
