"""The columns of an experiment's table, with their types. docs/verdicts.md says what each holds.

While a table is worked on, the column of an axis is `axis:<name>`, so that no name of the user's
can clash with one of ours.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from rbexp.study.model import Experiment

KEYS = {"manifold": str, "integrator": str, "n_div": int, "t_final": float, "cost": str}
COLUMNS = {
    "n_path": int,
    "n_lost": int,
    "estimate": float,
    "stderr": float,
    "reference": float,
    "reference_error": float,
    "reference_kind": str,
    "z": float,
    "verdict": str,
    "heavy_tails": bool,
    "n_guarded": int,
    "constraint_error": float,
    "step": float,
    "limit": float,
    "limit_error": float,
    "limit_gap": float,
    "published": float,
    "published_error": float,
    "published_source": str,
    "published_limit": float,
    "published_z": float,
    "published_verdict": str,
    "peer_estimate": float,
    "peer_z": float,
    "peer_verdict": str,
    "seconds_per_path": float,
    "label": str,
    "seed": int,
    "cell": str,
    "deviation": float,
    "degrees_of_freedom": int,
}
RARER_COLUMNS = {"n_inside": int, "effective_samples": float, "effective_paths": float}
"""A table has these only if it has paths that can stop, averages over time, or bridges."""
SUMMED = ("n_path", "n_lost", "n_guarded", *RARER_COLUMNS)
"""These add up over the seeds."""
CURVE_COLUMNS = (
    *("estimate", "stderr", "reference", "reference_error", "reference_kind", "z", "verdict"),
    "degrees_of_freedom",
)
"""What is also given at each time of a curve."""
CONVERGENCE_COLUMNS = {
    "finer_step": float,
    "weak_difference": float,
    "weak_difference_stderr": float,
    "strong_difference": float,
    "strong_difference_stderr": float,
    "bias": float,
    "bias_stderr": float,
    **{
        f"{order}_order{suffix}": kind
        for order in ("weak", "exact", "strong")
        for suffix, kind in (("", float), ("_low", float), ("_high", float), ("_status", str))
    },
}
DIGITS_COLUMNS = {
    "best_estimate": float,
    "total_error": float,
    "best_kind": str,
    "best_z": float,
    "best_verdict": str,
}
"""An experiment has these if it asks for the report `digits`."""
SEED_COLUMNS = {"cell_seed": int, "n_seeds": int, "seed_spread": float, "seed_verdict": str}
POOLED = (
    *CURVE_COLUMNS,
    *("deviation", "heavy_tails", "peer_z", "peer_verdict", "published_verdict", "guard_bias"),
    *CONVERGENCE_COLUMNS,
    *DIGITS_COLUMNS,
)
"""With a seed axis, each of these is also given for all the seeds together, as `pooled_<name>`."""
TYPES = KEYS | COLUMNS | CONVERGENCE_COLUMNS | {"guard_bias": bool} | RARER_COLUMNS
TYPES |= DIGITS_COLUMNS | SEED_COLUMNS
TYPES |= {f"pooled_{name}": TYPES[name] for name in POOLED}
MISSING = {float: np.nan, int: 0, bool: False, str: ""}

AXIS = "axis:"
SEED = f"{AXIS}seed"


def stored_name(axis: str) -> str:
    """The name of an axis in cells.csv and the store: as written, unless that is taken."""
    taken = axis in (*TYPES, "row", "zarr.json", "time", "point", "curve") or axis.startswith(
        "curve_"
    )
    taken = taken and axis not in ("n_path", "seed")
    return f"sweep.{axis}" if taken else axis


def keys_of(experiment: Experiment) -> pd.DataFrame:
    """The keys of each entry. Where an axis does not apply, it is NaN among numbers, else ""."""
    entries = experiment.entries
    table = pd.DataFrame([(e.manifold, e.integrator) for e in entries], columns=list(KEYS)[:2])
    table["n_div"] = [entry.cell.settings.n_div for entry in entries]
    table["t_final"] = [float(entry.cell.settings.t_final) for entry in entries]
    for axis in experiment.axes:
        values = [entry.axes.get(axis) for entry in entries]
        if any(isinstance(value, str) for value in values):
            values = ["" if value is None else str(value) for value in values]
        table[AXIS + axis] = [np.nan if value is None else value for value in values]
    return table


def axes(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if name.startswith(AXIS)]


def keys(table: pd.DataFrame, but: Iterable[str] = ()) -> list[str]:
    """The columns that tell the rows apart, without those that are being compared."""
    return [name for name in (*KEYS, *axes(table)) if name not in but]


def groups(table: pd.DataFrame, but: Iterable[str] = ()) -> pd.Series:
    """One number for all the rows that differ in nothing `but` those keys."""
    return table.groupby(keys(table, but), sort=False, dropna=False).ngroup()


def applies(values: pd.Series) -> pd.Series:
    """Where an axis has a value."""
    return values.notna() & (values != "")


def completed(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The table with each of the named columns present, of its type, and free of nulls in text."""
    kinds = {name: TYPES[name] for name in names}
    found = table.reindex(columns=list(kinds)).astype(object)
    found = found.where(found.notna(), pd.Series({n: MISSING[kinds[n]] for n in kinds}), axis=1)
    return table.drop(columns=list(kinds), errors="ignore").join(found.astype(kinds))
