"""An experiment's table as the pages use it: named for readers, thinned and pooled."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rbexp.analysis import columns, words
from rbexp.analysis.aggregate import experiment_store, tables
from rbexp.analysis.columns import AXIS, SEED
from rbexp.analysis.samples import widening
from rbexp.report import numbers, text
from rbexp.study.model import Experiment
from rbexp.study.store import open_store

Row = Any
"""One row of a table, with its columns as attributes."""

SETTING = ["case", "cost", "t_final"]
"""The rows of one setting estimate the same number."""
USUAL_ORDER = ("ito", "stratonovich", "geodesic", "geodesic_walk", "retractive", "weak2")
"""In one order for all experiments, an integrator tends to keep its colour."""
_NAMES = {"t_final": "T", "manifold": "Manifold", "integrator": "Integrator", "cost": "Cost"}
_NAMES |= {"time": "t"}
_AVERAGED = [
    *("estimate", "stderr", "reference", "reference_error", "limit", "limit_error"),
    *("published", "published_error", "published_limit"),
]
_FLAGS = ["n_lost", "n_guarded", "guard_bias", "heavy_tails", "published_source", "reference_kind"]
_FLAGS += ["n_inside"]
_VERDICTS = ["verdict", "published_verdict", "peer_verdict"]
_SEVERITY = pd.CategoricalDtype(["", *words.VERDICTS], ordered=True)


class Results:
    """`replicates` has the rows of the experiment's store, and `rows` has them pooled over seeds.

    Both run manifold by manifold, and have the `entry` of each row's cell and its `case`: the
    manifold's label with its values on the `axes`, which leave out the seed. `curves` has the
    points of the curves of `rows`, each with the index of its `row`. In all three, `widening` is
    the factor by which Student's t widens an interval.
    """

    def __init__(self, experiment: Experiment, root: Path) -> None:
        stored, curves = tables(open_store(experiment_store(root, experiment.name)))
        self.experiment, self.root, self.attrs = experiment, root, dict(stored.attrs)
        self.pictures: dict[str, str] = json.loads(self.attrs.get("pictures", "{}"))
        self._shared: dict[Any, Any] = {}
        stored.attrs.clear()  # pandas would copy them at every step
        table = _with_entries(stored, experiment)
        self.axes = [axis for axis in columns.axes(table) if axis != SEED]
        swept = (*self.axes, "t_final", "step")
        self._digits = {key: numbers.digits_apart(table[key].unique()) for key in swept}
        shared = table.groupby("label")["manifold"].transform("nunique") > 1
        suffixes = (" [" + table["manifold"] + "]").where(shared, "")
        table["label"] = table["label"].map(text.typeset) + suffixes
        cases = table.groupby(["manifold", *self.axes], dropna=False)["place"].transform("min")
        firsts = table.loc[~cases.duplicated(), ["label", *self.axes]].to_dict("records")
        names = [", ".join([row["label"], *self.described(row, self.axes)]) for row in firsts]
        table["case"] = cases.map(dict(zip(cases.unique(), names, strict=True)))
        manifolds, costs = (pd.factorize(table[name])[0] for name in ("manifold", "cost"))
        order = np.lexsort((table["t_final"], costs, cases, manifolds))
        self.replicates = _widened(table.iloc[order])
        self.rows = _over_seeds(self.replicates) if SEED in table else self.replicates
        self.curves = _curves_of(self.rows, curves)
        self.cells = self.replicates.drop_duplicates("cell")
        used = dict.fromkeys(table["integrator"])
        self.integrators = [name for name in dict.fromkeys([*USUAL_ORDER, *used]) if name in used]

    def references(self, row: Row) -> Any:
        """What is known exactly about the process of the row's cell."""
        from rbexp.analysis.rows import references_of  # most pages can do without JAX

        return references_of(row.entry.cell, self.root, self._shared)

    def column(self, name: str) -> str:
        """The column of an axis or key, from its name as the user writes it."""
        return AXIS + name if name in self.experiment.axes else name

    def name(self, key: str, short: bool = False) -> str:
        """What the page calls a column. `process.diffusion` is `diffusion` for `short`."""
        written, labels = key.removeprefix(AXIS), self.experiment.plot.labels
        # If a cost is called `time`, the label of that name is the cost's.
        if written in labels and not (key == "time" and (self.rows["cost"] == key).any()):
            return text.typeset(labels[written])
        ends = [axis.rpartition(".")[2] for axis in self.experiment.axes]
        end = written.rpartition(".")[2]
        is_enough = short and ends.count(end) == 1 and end.isidentifier()
        return end if is_enough else _NAMES.get(key, written)

    def cost_name(self, cost: str) -> str:
        """What the page calls a cost or one of its entries."""
        labels, (whole, bracket, index) = self.experiment.plot.labels, cost.rpartition("[")
        if cost in labels:
            return text.typeset(labels[cost])
        return f"{text.typeset(labels[whole])} {bracket}{index}" if whole in labels else cost

    def written(self, key: str, value: Any) -> str:
        """A value on an axis, to four digits or as many more as tell it from the others."""
        if isinstance(value, int | np.integer) and float(value) == int(value):
            return numbers.setting(float(value), 17)
        return numbers.setting(value, self._digits.get(key, 12))

    def described(self, row: Any, keys: Iterable[str]) -> list[str]:
        """As in "kappa = 2", for each of the keys that applies to the row."""
        values = {key: self.written(key, row[key]) for key in keys}
        values |= {"cost": self.cost_name(row["cost"])} if "cost" in values else {}
        return [
            value if key in ("integrator", "cost") else f"{self.name(key, short=True)} = {value}"
            for key, value in values.items()
            if value != numbers.MISSING
        ]


def _with_entries(stored: pd.DataFrame, experiment: Experiment) -> pd.DataFrame:
    entries = columns.keys_of(experiment).assign(cell=[e.cell.name for e in experiment.entries])
    axes = {AXIS + axis: stored.get(columns.stored_name(axis)) for axis in experiment.axes}
    table = stored.filter(columns.TYPES).assign(**axes)
    table["seed"] = stored.get("cell_seed", stored["seed"])
    places = {key: place for place, key in enumerate(_identities(entries, list(entries)))}
    table["place"] = [places.get(key, -1) for key in _identities(table, list(entries))]
    if len(stale := table.loc[table["place"] < 0, "cell"]):
        raise ValueError(
            f"data/{experiment.name}.zarr holds the cell {stale.iat[0]}, which is not in the "
            "experiment as it is configured now. Run snakemake to bring it up to date."
        )
    table["entry"] = [experiment.entries[place] for place in table["place"]]
    # The steps that one `step` gives at several times may differ in their last digit.
    table["step"] = [float(numbers.setting(step)) for step in table["step"]]
    if "deviation" not in table:  # in an older store, all paths are independent
        kept = table["n_path"] - table["n_lost"]
        table = table.assign(deviation=table["stderr"] * np.sqrt(kept), degrees_of_freedom=kept - 1)
    optional = [*columns.CONVERGENCE_COLUMNS, *columns.RARER_COLUMNS, "guard_bias", "seed_verdict"]
    return columns.completed(table, optional)


def _identities(table: pd.DataFrame, keys: list[str]) -> Iterable[tuple[Any, ...]]:
    return table[keys].astype(object).fillna("").itertuples(index=False, name=None)


def _over_seeds(table: pd.DataFrame) -> pd.DataFrame:
    replicates = columns.groups(table, but=[SEED])
    counts = table[list(columns.SUMMED)].groupby(replicates).transform("sum", min_count=1)
    return _as_pooled(table).assign(**counts)[~replicates.duplicated()].drop(columns=SEED)


def _as_pooled(table: pd.DataFrame) -> pd.DataFrame:
    found = {name: table[f"pooled_{name}"] for name in columns.POOLED if f"pooled_{name}" in table}
    return _widened(table.assign(**found))


def _widened(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(widening=widening(table["degrees_of_freedom"]))


def _curves_of(rows: pd.DataFrame, curves: pd.DataFrame | None) -> pd.DataFrame:
    if curves is None:
        curves = columns.completed(pd.DataFrame({"row": [], "time": []}), columns.CURVE_COLUMNS)
    return _as_pooled(curves[curves["row"].isin(rows.index)])


def split(table: pd.DataFrame, *keys: str) -> list[pd.DataFrame]:
    """The parts of the table that agree on those keys, in the order in which they first occur."""
    if not keys:
        return [table]
    return [part for _, part in table.groupby(list(keys), sort=False, dropna=False)]


def finest(table: pd.DataFrame, source: str | None = None) -> pd.DataFrame:
    """One `n_div` for each ladder: that of the paper's table `source` if run, else the largest."""
    return preferred(table, source, [*SETTING, "integrator"], "n_div")


def preferred(table: pd.DataFrame, source: str | None, within: list[str], key: str) -> pd.DataFrame:
    """The rows with the largest `key`, unless the paper's table `source` has another."""
    marked = table.assign(quoted=table["published_source"] == source)
    quoted = marked.groupby(["case", "t_final", "n_div"])["quoted"].transform("any")
    rank = table[key].rank(method="dense") + len(table) * quoted
    return table[rank == table.assign(rank=rank).groupby(within)["rank"].transform("max")]


def pooled(table: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """For each value of the keys: the mean, the `spread`, and the worst of the flags and verdicts.

    Integrators share their noise, so the standard error of their mean is the mean of theirs.
    """
    groups = table.astype(dict.fromkeys(_VERDICTS, _SEVERITY)).groupby(list(keys), sort=False)
    estimates = groups["estimate"]
    spread = (estimates.max() - estimates.min()).where(estimates.count() > 1).rename("spread")
    found = pd.concat([groups[_AVERAGED].mean(), groups[_FLAGS + _VERDICTS].max(), spread], axis=1)
    first = groups.head(1).drop(columns=found.columns, errors="ignore").reset_index(drop=True)
    return first.join(found.reset_index(drop=True).astype(dict.fromkeys(_VERDICTS, str)))


def cost_and_time(row: Row) -> str:
    return f"{row.cost}, T = {numbers.setting(row.t_final)}"


def has(table: pd.DataFrame, column: str) -> bool:
    return bool(table[column].notna().any())
