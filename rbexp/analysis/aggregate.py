"""Gather an experiment's cells into `data/<name>.zarr` and `reports/<name>/cells.csv`.

Both hold one table, with a row for each cell and cost. Curves go to the store too, and to
`curves.csv`. docs/verdicts.md describes the columns, and docs/stores.md the store.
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
CURVE = "curve_"


def aggregate(experiment: Experiment, root: Path) -> None:
    """Write the experiment's store and CSV files. After a failure, the last good ones remain."""
    # Imported here so that reading a table does not wait for JAX.
    from rbexp.analysis.statistics import tabulate

    root = Path(root)
    table, curves = tabulate(experiment, root)
    found, table.attrs = table.attrs, {}
    table, keys = _as_stored(table)
    dataset, files = _dataset(table, keys), {"cells.csv": table}
    if curves is not None:
        dataset = _with_curves(dataset, table, curves)
        files["curves.csv"] = _keyed(curves, table, keys)
    dataset = dataset.assign_attrs(
        experiment=experiment.name,
        title=experiment.title,
        description=experiment.description,
        config=json.dumps(experiment.config),
        axes=json.dumps([key for key in keys if key not in KEYS]),
        **found,
    )
    folder = root / "reports" / experiment.name
    partials = {name: folder / f".{name}.partial" for name in files}
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for name, rows in files.items():
            _for_spreadsheets(rows, keys).to_csv(partials[name], index=False, lineterminator="\n")
        write_store(dataset, experiment_store(root, experiment.name))
        if curves is None:
            (folder / "curves.csv").unlink(missing_ok=True)
        for name, partial in partials.items():
            os.replace(partial, folder / name)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


def experiment_store(root: Path, name: str) -> Path:
    return Path(root) / "data" / f"{name}.zarr"


def read_table(root: str | Path, name: str) -> pd.DataFrame:
    """The rows of an experiment's store, without the holes; `.attrs` has the store's attributes."""
    return tables(open_store(experiment_store(Path(root), name)))[0]


def read_curves(root: str | Path, name: str) -> pd.DataFrame:
    """What `curves.csv` holds, from the experiment's store."""
    table, curves = tables(open_store(experiment_store(Path(root), name)))
    if curves is None:
        raise ValueError(f"The experiment {name} has no curves; give it the key `times`.")
    return _keyed(curves, table, [*KEYS, *json.loads(table.attrs["axes"])])


def tables(dataset: xr.Dataset) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The rows of a store, and the points of its curves, each with the number of its `row`."""
    cells, stored = dataset["cell"], [k for k in map(str, dataset) if _is_of_curves(k)]
    filled = np.nonzero(cells.values != "")
    picks = {dim: xr.Variable("row", k) for dim, k in zip(cells.dims, filled, strict=True)}
    rows = dataset.drop_vars(stored).isel(picks)
    names = _in_order(json.loads(dataset.attrs.get("axes", "[]")))
    table = pd.DataFrame({key: rows[key].values for key in names if key in rows.variables})
    table.attrs.update(dataset.attrs)
    if not stored:
        return table, None
    if "point" in dataset.dims:
        places, times = dataset["curve_place"].values, dataset["time"].values
        points = np.arange(len(places))
    else:
        points = np.flatnonzero(dataset["curve_verdict"].values != "")
        places, times = points // dataset.sizes["time"], points % dataset.sizes["time"]
        times = dataset["time"].values[times]
    row = np.searchsorted(np.ravel_multi_index(filled, cells.shape), places)
    found = {k: dataset[v].values.ravel()[points] for k in TYPES if (v := _of_curves(k)) in stored}
    return table, pd.DataFrame({"row": row, "time": times} | found)


def _of_curves(column: str) -> str:
    """The variable that holds a column of the curves. As in a run, `curve` is the estimate."""
    return "curve" if column == "estimate" else CURVE + column


def _is_of_curves(variable: str) -> bool:
    return variable == "curve" or variable.startswith(CURVE)


def _keyed(curves: pd.DataFrame, table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The curves with the keys of their rows."""
    first = pd.DataFrame({key: table[key].to_numpy()[curves["row"]] for key in keys})
    return first.join(curves[["time", *(name for name in TYPES if name in curves)]])


def _with_curves(dataset: xr.Dataset, table: pd.DataFrame, curves: pd.DataFrame) -> xr.Dataset:
    """Over the table's dimensions and `time`, or as a list of points if that would be all holes."""
    cells, names = dataset["cell"], [name for name in TYPES if name in curves]
    places = curves["row"].to_numpy()
    if "row" not in cells.dims:
        index = [dataset.get_index(dim).get_indexer(table[dim]) for dim in cells.dims]
        places = np.ravel_multi_index(index, cells.shape)[places]
    at, times = pd.factorize(curves["time"].to_numpy(), sort=True)
    if _is_sparse(cells.size * len(times), len(curves)):
        listed = {_of_curves(name): ("point", curves[name].to_numpy()) for name in names}
        listed["curve_place"] = "point", places
        return dataset.assign(listed).assign_coords(time=("point", times[at]))
    grids = {}
    for name in names:
        values = curves[name].to_numpy()
        grid = np.full((cells.size, len(times)), MISSING[TYPES[name]], values.dtype)
        grid[places, at] = values
        grids[_of_curves(name)] = (*cells.dims, "time"), grid.reshape(*cells.shape, -1)
    return dataset.assign(grids).assign_coords(time=times)


def _is_sparse(places: int, filled: int) -> bool:
    return places > max(MAX_SPARSE_GRID, 10 * filled)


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
    if _is_sparse(math.prod(map(len, labels.values())), len(table)):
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
