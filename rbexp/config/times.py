"""The key `times`: when the costs are read along the way, on each cell's own grid of steps."""

from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np

from rbexp.config import limits
from rbexp.config.node import Node
from rbexp.sde.validation import checked_times

_COUNT = "write {count: N} for N evenly spaced times"


def read_times(node: Node) -> list[float] | dict[str, Any] | None:
    """The key as plain data: a list, or a `count` and a `spacing`."""
    if node.is_mapping:
        keys = node.holding(node.fields(("count", "spacing"))).given()
        if "count" not in keys:
            raise node.error(f"needs a count; {_COUNT}")
        spacing = keys.get("spacing", node.holding("linear")).choice("spacing", ("linear", "log"))
        return {"count": keys["count"].count(limits.TIMES), "spacing": spacing}
    if not isinstance(node.value, list):
        raise node.error(f"must be a list of times, such as [0.5, 1]; or {_COUNT}")
    if len(node.value) > limits.TIMES:
        raise node.error(f"has {len(node.value):,} times, past the limit of {limits.TIMES:,}")
    return [item.number() for item in node.value] or None


def cell_times(
    values: dict[str, Any], run: dict[str, Node], t_final: float, n_div: int
) -> list[float] | None:
    """The times of one cell, from the grid's `values`. Paths are kept whole if none are given."""
    times = values["times"]
    if times is None and not values["keep_paths"]:
        return None
    if times is None and n_div > limits.TIMES:
        raise run["keep_paths"].error(
            f"would keep all {n_div:,} steps, past the limit of {limits.TIMES:,}; "
            "choose fewer with times: {count: N}"
        )
    if not isinstance(times, list):
        return _spaced(t_final, n_div, **times or {"count": n_div, "spacing": "linear"})
    try:
        steps, _ = checked_times(times, 0.0, t_final, n_div)
    except ValueError as error:
        raise run["times"].error(
            f"{str(error).removeprefix('times ')} (t_final = {t_final:g}, n_div = {n_div}); "
            f"or {_COUNT}"
        ) from None
    return _of_steps(steps, t_final, n_div)


@lru_cache(maxsize=1024)
def _spaced(t_final: float, n_div: int, count: int, spacing: str) -> list[float]:
    if spacing == "log":
        steps = np.append(0, np.geomspace(n_div, 1, count).round().astype(int))
    else:
        steps = (2 * n_div * np.arange(count + 1) + count) // (2 * count)
    return _of_steps(steps, t_final, n_div)


def _of_steps(steps: np.ndarray, t_final: float, n_div: int) -> list[float]:
    """In exact fractions, so that 0.3 is 0.3 on every grid that has it."""
    above, below = Decimal(repr(t_final)).as_integer_ratio()
    return [above * step / (below * n_div) for step in np.unique(steps).tolist()]
