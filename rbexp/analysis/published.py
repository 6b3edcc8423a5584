"""Set the paper's values beside the rows whose settings are the paper's.

`data/paper/settings.json` says which problem lies behind each name in the published tables.
"""

import ast
import csv
import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbexp.analysis import verdicts
from rbexp.analysis.comparisons import grouped, unusable
from rbexp.analysis.rows import Row
from rbexp.analysis.verdicts import Comparison

DIFFERS = "differs"
MIN_CLIPPED = 500
"""The fewest paths whose clipped mean is close enough to normal."""
METHODS = {
    "ito": "ito",
    "stratonovich": "stratonovich",
    "geodesic": "geodesic",
    "geodesic_walk": "geodesic",
}


class Published(NamedTuple):
    """A value, the independent paths behind it, and how far rounding may have moved it."""

    source: str
    value: float
    n_path: int
    rounding: float
    limit: float = np.nan


Key = tuple[str, str, float, int, str | None]
"""The paper's manifold and cost, `T`, `n_div`, and the method if the value is for one only."""


def compare_with_paper(rows: list[Row], folder: Path) -> None:
    if not (folder / "settings.json").is_file():
        return
    problems = json.loads((folder / "settings.json").read_text(encoding="utf-8"))
    values = _published_values(folder, problems)
    pairs = []
    for group in grouped(rows, lambda row: (row.entry.manifold, row.cost)):
        names = paper_names(group[0].settings, group[0].cost, problems)
        for row in group:
            integrator, timing = row.settings["integrator"], ("t_final", "n_div")
            method = METHODS.get(integrator["type"])
            if method is None or integrator.get("truncation") is not None:
                continue
            t_final, n_div = (row.settings[key] for key in timing)
            keys = [(*name, t_final, n_div, which) for name in names for which in (method, None)]
            if found := next((values[key] for key in keys if key in values), None):
                pairs.append((row, found))
    limit = verdicts.threshold(len(pairs))
    for row, published in pairs:
        _compare(row, published, limit)


def paper_names(
    settings: dict[str, Any], cost: str, problems: dict[str, Any]
) -> list[tuple[str, str]]:
    """The paper's names for this manifold, process, start and cost, whatever ours are."""
    return [
        (manifold, name)
        for manifold, problem in problems.items()
        if settings["x0"] is None
        and _same(settings["manifold"], problem["manifold"])
        and _same(settings["process"], problem["process"])
        for name, parts in problem["costs"].items()
        if all(
            _syntax(settings["costs"][cost][part]) == _syntax(parts.get(part))
            for part in ("final", "running")
        )
    ]


def _compare(row: Row, published: Published, limit: float) -> None:
    """The paper gives no errors: its paths are taken to have the spread of ours."""
    sample = row.sample
    scale = np.sqrt(sample.size / published.n_path)
    comparison = Comparison(sample, published.value, scale * sample.stderr, published.rounding)
    # A long tail can move their mean one way only, so the other way is tested without the tail.
    shortfall = np.sign(sample.skewness) * (sample.clipped_mean - published.value)
    noise = sample.clipped_stderr * np.hypot(1, scale)
    trusted = sample.size >= MIN_CLIPPED and not row.columns["n_lost"]
    if shortfall - published.rounding > limit * noise and trusted:
        verdict = DIFFERS
    elif reason := unusable(row):
        verdict = reason
    elif np.isnan(sample.stderr):
        verdict = verdicts.UNRESOLVED
    else:
        verdict = DIFFERS if verdicts.is_significant(comparison, limit) else verdicts.AGREES
    row.columns.update(
        published=published.value,
        published_error=comparison.error,
        published_source=published.source,
        published_limit=published.limit,
        published_z=comparison.z,
        published_verdict=verdict,
    )


def _published_values(folder: Path, problems: dict[str, Any]) -> dict[Key, Published]:
    def table(number: int) -> list[dict[str, str]]:
        with (folder / f"table{number}.csv").open(encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    values: dict[Key, Published] = {}
    key: Key
    for row in table(1):
        key = row["manifold"], row["cost"], float(row["t_final"]), 700, row["method"]
        values[key] = Published("table 1", float(row["value"]), 3000, 0.0005)
    for row in table(2):
        key = row["manifold"], row["cost"], float(row["t_final"]), int(row["n_div"]), None
        values[key] = Published("table 2", float(row["mean"]), 3000, 0.005)
    for row in table(3):
        key = row["manifold"], row["cost"], 40.0, 4000, None
        values[key] = Published(
            "table 3", float(row["brownian"]), 1000, 0.0005, float(row["sample"])
        )
    for manifold, problem in problems.items():
        for quote in problem.get("quoted", []):
            low, high = quote["range"]
            key = manifold, quote["cost"], quote["t_final"], quote["n_div"], None
            values[key] = Published("text", (low + high) / 2, 1000, (high - low) / 2 + 0.0005)
    return values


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
    tree = ast.parse(text.strip(), mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, int):
            node.value = float(node.value)
    return ast.dump(tree)
