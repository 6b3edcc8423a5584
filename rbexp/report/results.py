"""An experiment's rows as the pages use them: grouped, thinned to one `n_div`, and pooled."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from rbexp.analysis.aggregate import CONVERGENCE_COLUMNS, MISSING, read_table
from rbexp.report import numbers
from rbexp.study.model import Experiment

Row = SimpleNamespace
"""The columns of cells.csv as attributes, and the `entry` of the row's cell."""

SETTING = ("manifold", "cost", "t_final")
"""The rows of one setting estimate the same number."""
SEVERITY = (
    *("disagrees", "differs", "lost paths", "unresolved", "heavy tails", "step bias"),
    *("agrees", "no reference", ""),
)
USUAL_ORDER = ("ito", "stratonovich", "geodesic", "geodesic_walk", "retractive", "weak2")
RUNNING_PART = "running part only"
_AVERAGED = (
    *("estimate", "stderr", "reference", "reference_error", "limit", "limit_error", "limit_gap"),
    *("published", "published_error", "published_limit"),
)


class Results:
    """The rows of an experiment's store, and the store's attributes."""

    def __init__(self, experiment: Experiment, root: Path) -> None:
        table = read_table(root, experiment.name)
        self.experiment, self.root, self.attrs = experiment, root, table.attrs
        entries = {(e.manifold, e.integrator, e.cell.name): e for e in experiment.entries}
        blank = {name: MISSING[kind] for name, kind in CONVERGENCE_COLUMNS.items()}
        columns = {name: table[name].tolist() for name in table}
        self.rows = [
            Row(**blank | dict(zip(columns, values, strict=True)))
            for values in zip(*columns.values(), strict=True)
        ]
        uses = Counter({row.manifold: row.label for row in self.rows}.values())
        for row in self.rows:
            if (key := (row.manifold, row.integrator, row.cell)) not in entries:
                raise ValueError(
                    f"data/{experiment.name}.zarr holds the cell {row.cell}, which is not in the "
                    "experiment as it is configured now. Run snakemake to bring it up to date."
                )
            row.entry = entries[key]
            if uses[row.label] > 1:
                row.label = f"{row.label} [{row.manifold}]"
        names = distinct(self.rows, "integrator")
        # In one order for all experiments, so that an integrator tends to keep its colour.
        self.integrators: list[str] = [name for name in USUAL_ORDER if name in names]
        self.integrators += [name for name in names if name not in USUAL_ORDER]
        self.cells = [rows[0] for rows in grouped(self.rows, "cell").values()]


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    groups, key = defaultdict(list), attrgetter(*keys)
    for row in rows:
        groups[key(row)].append(row)
    return dict(groups)


def distinct(rows: Iterable[Row], *keys: str) -> list[Any]:
    return list(grouped(rows, *keys))


def by_setting(rows: Iterable[Row]) -> list[list[Row]]:
    """Manifold by manifold, then cost by cost, with `T` rising."""
    return [
        same_time
        for manifold in grouped(rows, "manifold").values()
        for cost in grouped(manifold, "cost").values()
        for _, same_time in sorted(grouped(cost, "t_final").items())
    ]


def best(groups: Iterable[Sequence[Row]], rank: Callable[[Row], Any]) -> list[Row]:
    """The rows of each group that have its highest `rank`."""
    return [
        row for rows in groups for top in [max(map(rank, rows))] for row in rows if rank(row) == top
    ]


def finest(rows: Iterable[Row], source: str = "") -> list[Row]:
    """One `n_div` for each setting: that of the paper's table `source` if run, else the largest."""
    settings = grouped(rows, *SETTING).values()
    quoted = {
        (row.manifold, row.t_final, row.n_div)
        for rows in settings
        for row in rows
        if source and row.published_source == source
    }
    return best(settings, lambda row: ((row.manifold, row.t_final, row.n_div) in quoted, row.n_div))


def pooled(rows: Sequence[Row]) -> Row:
    """The mean over integrators, with their `spread` and the worst of their flags and verdicts.

    Integrators share their noise, so the mean's standard error is the mean of theirs.
    """
    pool = Row(**vars(rows[0]))
    for name in _AVERAGED:
        values = _finite(rows, name)
        setattr(pool, name, sum(values) / len(values) if values else math.nan)
    for name in ("n_lost", "n_guarded", "heavy_tails", "published_source", "reference_kind"):
        setattr(pool, name, max(getattr(row, name) for row in rows))
    for name in ("verdict", "published_verdict", "peer_verdict"):
        setattr(pool, name, min((getattr(row, name) for row in rows), key=SEVERITY.index))
    estimates = _finite(rows, "estimate")
    pool.spread = max(estimates) - min(estimates) if len(estimates) > 1 else math.nan
    return pool


def cost_and_time(row: Row) -> str:
    return f"{row.cost}, T = {numbers.setting(row.t_final)}"


def has(rows: Iterable[Row], column: str) -> bool:
    return any(math.isfinite(getattr(row, column)) for row in rows)


def _finite(rows: Iterable[Row], column: str) -> list[float]:
    return [value for row in rows if math.isfinite(value := getattr(row, column))]
