"""The run keys that are numbers or flags: final times, numbers of steps, the seed and options."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

from rbexp.config import limits
from rbexp.config.node import Node
from rbexp.config.settings import OPTIONS
from rbexp.config.times import cell_times, read_times

_Number = TypeVar("_Number", int, float)
_LARGEST_NOISE_GROWTH = 100  # noise finer than this many times what was asked for is a mistake


def _ladder(node: Node, read: Callable[[Node], _Number]) -> list[_Number]:
    values: dict[_Number, None] = {}
    for item in node.items():
        if (value := read(item)) in values:
            raise item.error(f"duplicate value {value:g}")
        values[value] = None
    if not values:
        raise node.error("needs at least one value")
    return list(values)


_READERS: dict[str, Callable[[Node], Any]] = {
    "t_final": lambda node: _ladder(node, Node.positive),
    "n_div": lambda node: _ladder(node, lambda item: item.count(limits.STEPS)),
    "step": lambda node: _ladder(node, Node.positive),
    "noise_div": lambda node: node.count(limits.STEPS),
    "times": read_times,
    "seed": lambda node: node.count(2**64 - 1, least=0),
    **{name: option.metadata["read"] for name, option in OPTIONS.items()},
}
_DEFAULTS = {name: o.default for name, o in OPTIONS.items() if o.default is not dataclasses.MISSING}
_REQUIRED = [["t_final"], ["n_div", "step"], *([name] for name in OPTIONS if name not in _DEFAULTS)]
GRID_KEYS = tuple(_READERS)
RUN_KEYS = (*GRID_KEYS, "process", "x0", "x_end", "region", "costs", "integrators")
#: The keys of an experiment as a whole, which no manifold or axis can change.
WHOLE_KEYS = ("title", "description", "reports", "plot", "sweep")


def grid_values(run: dict[str, Node]) -> dict[str, Any]:
    """The grid's keys as plain values; None for one that is not given and has no default."""
    given = {
        k: read(run[k]) for k, read in _READERS.items() if k in run and run[k].value is not None
    }
    return dict.fromkeys(_READERS) | {"seed": 0} | _DEFAULTS | given


def read_grid(run: dict[str, Node], experiment: Node) -> list[tuple[int, dict[str, Any]]]:
    """For each final time and number of steps, the seed and the keywords of `Settings`."""
    values = grid_values(run)
    for keys in _REQUIRED:
        if all(values[key] is None for key in keys):
            raise experiment.error(f"{' or '.join(keys)}: is missing")
    check_cells(len(values["t_final"]) * len(values["n_div"] or values["step"]), experiment)
    rows = []
    for t_final in values["t_final"]:
        ladder = values["n_div"] or [_steps(t_final, step, run["step"]) for step in values["step"]]
        noise = values["noise_div"] and _common_noise(values["noise_div"], ladder, run["noise_div"])
        shared = {name: values[name] for name in OPTIONS} | {"t_final": t_final, "noise_div": noise}
        for n_div in dict.fromkeys(ladder):
            times = cell_times(values, run, t_final, n_div)
            rows.append((values["seed"], shared | {"n_div": n_div, "times": times}))
    return rows


def check_cells(count: int, experiment: Node) -> None:
    if count > limits.CELLS:
        raise experiment.error(f"the grid is past the limit of {limits.CELLS:,} cells")


def _steps(t_final: float, step: float, node: Node) -> int:
    """The fewest steps that are no longer than `step`, rounding errors aside."""
    ratio = t_final / step
    if ratio > limits.STEPS:
        raise node.error(f"gives {ratio:.3g} steps, past the limit of {limits.STEPS:,}")
    return max(math.ceil(ratio * (1 - 1e-12)), 1)


def _common_noise(noise_div: int, ladder: list[int], node: Node) -> int:
    """`noise_div`, raised if need be to the next multiple of every `n_div`."""
    limit = min(limits.STEPS, _LARGEST_NOISE_GROWTH * max(noise_div, *ladder))
    unit = 1
    for n_div in ladder:
        if (unit := math.lcm(unit, n_div)) > limit:
            raise node.error(
                f"coupled noise needs a common multiple of every n_div, and none is below "
                f"{limit:,}; choose n_div that divide each other, or set noise_div=null"
            )
    return math.ceil(noise_div / unit) * unit
