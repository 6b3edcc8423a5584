"""The grid of a sweep: its final times, each with its numbers of steps, and the sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from rbexp.config import limits
from rbexp.config.node import Node

_Number = TypeVar("_Number", int, float)
_LARGEST_NOISE_GROWTH = 100


class Timing(NamedTuple):
    t_final: float
    n_div: int
    noise_div: int | None


@dataclass(frozen=True)
class Grid:
    """The keys of a sweep that are numbers or flags. Either `n_div` or `step` is None."""

    t_final: list[float]
    n_div: list[int] | None
    step: list[float] | None
    noise_div: int | None
    n_path: int
    seed: int
    dtype: str
    keep_final: bool

    @property
    def size(self) -> int:
        return len(self.t_final) * len(self.n_div or self.step or [])


def _axis(node: Node, read: Callable[[Node], _Number]) -> list[_Number]:
    values: dict[_Number, None] = {}
    for item in node.items():
        if (value := read(item)) in values:
            raise item.error(f"duplicate value {value:g}")
        values[value] = None
    if not values:
        raise node.error("needs at least one value")
    return list(values)


_READERS: dict[str, Callable[[Node], Any]] = {
    "t_final": lambda node: _axis(node, Node.positive),
    "n_div": lambda node: _axis(node, lambda item: item.count(limits.STEPS)),
    "step": lambda node: _axis(node, Node.positive),
    "noise_div": lambda node: node.count(limits.STEPS),
    "n_path": lambda node: node.count(limits.PATHS),
    "seed": lambda node: node.count(2**64 - 1, least=0),
    "dtype": lambda node: node.choice("dtype", ("float64", "float32")),
    "keep_final": Node.flag,
}
_DEFAULTS = {"seed": 0, "dtype": "float64", "keep_final": True}


def grid_values(fields: dict[str, Node]) -> dict[str, Any]:
    """The grid's keys as plain values; None for one that is not given and has no default."""
    return {
        key: read(fields[key]) if key in fields else _DEFAULTS.get(key)
        for key, read in _READERS.items()
    }


def read_grid(fields: dict[str, Node], experiment: Node) -> Grid:
    values = grid_values(fields)
    for keys in (["t_final"], ["n_div", "step"], ["n_path"]):
        if all(values[key] is None for key in keys):
            raise experiment.error(f"{' or '.join(keys)}: is missing")
    return Grid(**values)


def timings(grid: Grid, fields: dict[str, Node]) -> list[Timing]:
    rows = []
    for t_final in grid.t_final:
        ladder = grid.n_div or [_steps(t_final, step, fields["step"]) for step in grid.step or []]
        noise_div = grid.noise_div and _common_noise(grid.noise_div, ladder, fields["noise_div"])
        rows += [Timing(t_final, n_div, noise_div) for n_div in dict.fromkeys(ladder)]
    return rows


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
