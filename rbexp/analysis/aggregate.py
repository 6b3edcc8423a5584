"""Gather an experiment's cells into `data/<name>.zarr` and `reports/<name>/cells.csv`.

Both hold one table, with a row for each cell and cost. docs/verdicts.md describes its columns and
docs/stores.md the store.
"""

import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from rbexp.analysis import columns
from rbexp.analysis.columns import AXIS, KEYS, MISSING, SEED, TYPES
from rbexp.study.model import Experiment
from rbexp.study.store import open_store, write_store

MAX_SPARSE_GRID = 1_000_000
"""A larger grid that is nine tenths holes is stored as a list of rows."""


def aggregate(experiment: Experiment, root: Path) -> None:
    """Write the experiment's store and cells.csv. After a failure, the last good ones remain."""
    # Imported here so that reading a table does not wait for JAX.
    from rbexp.analysis.statistics import tabulate

    root = Path(root)
    table = tabulate(experiment, root)
    found, table.attrs = table.attrs, {}
    table, keys = _as_stored(table)
    dataset = _dataset(table, keys).assign_attrs(
        experiment=experiment.name,
        title=experiment.title,
        description=experiment.description,
        config=json.dumps(experiment.config),
        axes=json.dumps([key for key in keys if key not in KEYS]),
        **found,
    )
    csv = root / "reports" / experiment.name / "cells.csv"
    partial = csv.with_name(f".{csv.name}.partial")
    csv.parent.mkdir(parents=True, exist_ok=True)
    try:
        _for_spreadsheets(table, keys).to_csv(partial, index=False, lineterminator="\n")
        write_store(dataset, experiment_store(root, experiment.name))
        os.replace(partial, csv)
    finally:
        partial.unlink(missing_ok=True)


def experiment_store(root: Path, name: str) -> Path:
    return Path(root) / "data" / f"{name}.zarr"


def read_table(root: str | Path, name: str) -> pd.DataFrame:
    """The rows of an experiment's store, without the holes; `.attrs` has the store's attributes."""
    dataset = open_store(experiment_store(Path(root), name))
    filled = np.nonzero(dataset["cell"].values != "")
    picks = {
        dim: xr.Variable("row", k) for dim, k in zip(dataset["cell"].dims, filled, strict=True)
    }
    rows = dataset.isel(picks)
    names = _in_order(json.loads(dataset.attrs.get("axes", "[]")))
    table = pd.DataFrame({key: rows[key].values for key in names if key in rows.variables})
    table.attrs.update(dataset.attrs)
    return table


def _in_order(axes: list[str]) -> list[str]:
    """Every column that a table with these axes can have."""
    return list(dict.fromkeys([*KEYS, *axes, *TYPES]))


def _as_stored(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table under the names that users see, and its keys."""
    if SEED in table:
        table = table.rename(columns={"seed": "cell_seed"})
    names = {axis: columns.stored_name(axis.removeprefix(AXIS)) for axis in columns.axes(table)}
    table = table.drop(columns=list(names.values()), errors="ignore").rename(columns=names)
    axes = list(names.values())
    return table[[name for name in _in_order(axes) if name in table]], [*KEYS, *axes]


def _dataset(table: pd.DataFrame, keys: list[str]) -> xr.Dataset:
    values = {name: column.to_numpy() for name, column in table.items()}
    places, labels = {}, {}
    for key in keys:
        is_number = values[key].dtype != object
        places[key], labels[key] = pd.factorize(values[key], sort=is_number, use_na_sentinel=False)
    if math.prod(map(len, labels.values())) > max(MAX_SPARSE_GRID, 10 * len(table)):
        flat = xr.Dataset({name: ("row", column) for name, column in values.items()})
        return flat.set_coords([*keys, "label"])

    def spread(name: str, dims: list[str]) -> tuple[list[str], np.ndarray]:
        grid = np.full([len(labels[d]) for d in dims], MISSING[TYPES[name]], values[name].dtype)
        grid[tuple(places[d] for d in dims)] = values[name]
        return dims, grid

    variables = {name: spread(name, keys) for name in values if name not in (*keys, "label")}
    # A label follows the manifold, and those axes that it needs besides.
    needed = ["manifold", *keys[len(KEYS) :]]
    for axis in needed[:0:-1]:
        fewer = [key for key in needed if key != axis]
        if table.groupby(fewer, dropna=False)["label"].nunique().max() == 1:
            needed = fewer
    return xr.Dataset(variables, coords={**labels, "label": spread("label", needed)})


def _for_spreadsheets(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Whole values of an axis stay whole beside empty fields, and no text is run as a formula."""
    table = table.copy()
    for name, column in table.items():
        if pd.api.types.is_string_dtype(column):
            table[name] = column.map({text: spreadsheet_text(text) for text in column.unique()})
        elif name in keys and column.hasnans:
            table[name] = column.convert_dtypes()
    return table.rename(columns=spreadsheet_text)


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    text = text.replace("\r", " ")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
