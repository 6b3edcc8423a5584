"""The paper's published values, and the cells whose settings are the paper's.

`data/paper/settings.json` says which problem lies behind each name in the published tables.
"""

import ast
import csv
import json
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbexp.config import syntax
from rbexp.config.settings import CostFormulas, Settings

TABLE_1, TABLE_2, TABLE_3, TEXT = "table 1", "table 2", "table 3", "text"
METHODS = {name: name for name in ("ito", "stratonovich", "geodesic")}
METHODS["geodesic_walk"] = "geodesic"
"""The paper's method for each of its integrators."""


class Published(NamedTuple):
    """A value, the independent paths behind it, and how far rounding may have moved it."""

    manifold: str
    source: str
    value: float
    printed: str
    n_path: int
    rounding: float
    limit: float = np.nan


Key = tuple[str, str, float, int, str | None]
"""The paper's manifold and cost, `T`, `n_div`, and the method if the value is for one only."""


class Paper:
    """The files of `data/paper`. A study without them has no published values."""

    def __init__(self, root: Path) -> None:
        self.folder = root / "data/paper"
        file = self.folder / "settings.json"
        self._problems = json.loads(file.read_text(encoding="utf-8")) if file.is_file() else {}
        self._names: dict[str, list[tuple[str, str]]] = {}

    def values(self, settings: Settings, cost: str) -> list[Published]:
        """What the paper gives for this very cell and cost, the most specific value first."""
        which, timing = method(settings), (settings.t_final, settings.n_div)
        names = self.names(settings, cost) if which and timing in self._timings else []
        keys = [(*name, *timing, each) for name in names for each in (which, None)]
        return [self._values[key] for key in keys if key in self._values]

    def table_one(self, settings: Settings, cost: str) -> list[Published]:
        """Table 1's mean over its methods, which share their paths, for any method and step."""
        methods = dict.fromkeys(METHODS.values())
        keys = [
            (*name, settings.t_final, 700, m)
            for name in self.names(settings, cost)
            for m in methods
        ]
        found = [self._values[key] for key in keys if key in self._values and settings.is_free]
        if not found:
            return []
        mean = float(np.mean([each.value for each in found]))
        return [found[0]._replace(value=mean, printed=f"{mean:.3f}")]

    def printed(self, settings: Settings, cost: str, source: str) -> str | None:
        """The value in one of the paper's tables, as it stands there."""
        return next((v.printed for v in self.values(settings, cost) if v.source == source), None)

    def names(self, settings: Settings, cost: str) -> list[tuple[str, str]]:
        """The paper's names for this manifold, process, start and cost, whatever ours are."""
        parts = settings.formulas(cost)
        if not settings.is_free:
            return []
        key = repr((settings.manifold, settings.process, settings.x0, parts))
        if key not in self._names:
            self._names[key] = [
                (manifold, name)
                for manifold, problem in self._problems.items()
                if settings.x0 is None
                and _same(settings.manifold.to_json(), problem["manifold"])
                and _same(settings.process.to_json(), problem["process"])
                for name, theirs in problem["costs"].items()
                if list(map(_syntax, parts)) == list(map(_syntax, CostFormulas(**theirs)))
            ]
        return self._names[key]

    @cached_property
    def _timings(self) -> set[tuple[float, int]]:
        return {key[2:4] for key in self._values}

    @cached_property
    def _values(self) -> dict[Key, Published]:
        values: dict[Key, Published] = {}
        for name, cost, row in self._table(1):
            key: Key = name, cost, float(row["t_final"]), 700, row["method"]
            value = float(row["value"])
            values[key] = Published(name, TABLE_1, value, f"{value:.3f}", 3000, 0.0005)
        for name, cost, row in self._table(2):
            key = name, cost, float(row["t_final"]), int(row["n_div"]), None
            value = float(row["mean"])
            printed = f"{value:.2f} ({row['range']})"
            values[key] = Published(name, TABLE_2, value, printed, 3000, 0.005)
        for name, cost, row in self._table(3):
            key = name, cost, 40.0, 4000, None
            value, limit = float(row["brownian"]), float(row["sample"])
            values[key] = Published(name, TABLE_3, value, f"{value:.3f}", 1000, 0.0005, limit)
        for name, problem in self._problems.items():
            for quote in problem.get("quoted", []):
                low, high = quote["range"]
                key = name, quote["cost"], quote["t_final"], quote["n_div"], None
                printed, rounding = f"{low:.3f} to {high:.3f}", (high - low) / 2 + 0.0005
                values[key] = Published(name, TEXT, (low + high) / 2, printed, 1000, rounding)
        return values

    def _table(self, number: int) -> list[tuple[str, str, dict[str, str]]]:
        if not self._problems:
            return []
        with (self.folder / f"table{number}.csv").open(encoding="utf-8-sig", newline="") as file:
            return [(row["manifold"], row["cost"], row) for row in csv.DictReader(file)]


def method(settings: Settings) -> str | None:
    """The paper's method, if the cell's integrator is one of the paper's."""
    integrator = settings.integrator
    plain = not integrator.imported and integrator.arguments.get("truncation") is None
    return METHODS.get(integrator.type) if plain else None


def _same(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    def equal(a: Any, b: Any) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=0, atol=1e-5)
        return a == b

    return all(equal(ours.get(key), theirs.get(key)) for key in {*ours, *theirs})


def _syntax(part: Any) -> Any:
    """An expression without its spacing and its way of writing numbers."""
    return _parsed(part) if isinstance(part, str) else part


@cache
def _parsed(text: str) -> str:
    tree = syntax.parse(text.strip(), "eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, int):
            node.value = float(node.value)
    return ast.dump(tree)
