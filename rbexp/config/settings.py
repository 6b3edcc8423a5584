"""What one cell simulates, as frozen records of plain data that need neither Hydra nor JAX.

Cells share the lists and mappings inside these records, so nothing may change them.
"""

import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

from rbexp.config import limits
from rbexp.config.node import Node

_COMPONENTS = ("manifold", "process", "integrator")
_DTYPES = ("float64", "float32")
_SAMPLINGS = ("random", "sobol")
#: What a bridge reports beside its costs, as if it were one of them.
DENSITY = "log_density"

#: An expression, or a `{"_target_": ...}` mapping that names the user's own function.
Formula = str | dict[str, Any]


@dataclass(frozen=True)
class Component:
    """A manifold, process or integrator: its class, and the arguments of the constructor.

    For one of the library's, `type` is a name such as "SO" or "ito", and `arguments` include the
    defaults. For the user's own, `imported` is true and `type` is the path of its `_target_`.
    """

    type: str
    arguments: dict[str, Any]
    imported: bool = False

    @cached_property
    def key(self) -> str:
        """Text that is equal for equal components."""
        return json.dumps(self.to_json(), sort_keys=True)

    def to_json(self) -> dict[str, Any]:
        target = {"_target_": self.type} if self.imported else {}
        return {"type": self.type, **self.arguments, **target}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        name = data.get("_target_", data["type"])
        own = {k: v for k, v in data.items() if not (k in ("type", "_target_") and v == name)}
        return cls(name, own, "_target_" in data)


class CostFormulas(NamedTuple):
    """The arguments of an `rbexp.Cost`, None where one is not given, and the shape of its value."""

    final: Formula | None = None
    running: Formula | None = None
    average: Formula | None = None
    burn_in: float | None = None
    shape: tuple[int, ...] = ()

    def arguments(self) -> dict[str, Any]:
        """Those that are given."""
        return {k: v for k, v in self._asdict().items() if v is not None and k != "shape"}

    @property
    def final_part(self) -> "CostFormulas":
        """The cost without what it gathers along the path."""
        return CostFormulas(self.final, shape=self.shape)

    @property
    def is_final(self) -> bool:
        """Whether it depends on the last point alone."""
        return self.final is not None and self == self.final_part

    def to_json(self) -> dict[str, Any]:
        shape = {"shape": list(self.shape)} if self.shape else {}
        return {"final": None, "running": None} | self.arguments() | shape

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        return cls(**data)._replace(shape=tuple(data.get("shape", ())))


def _option(read: Callable[[Node], Any], **default: Any) -> Any:
    return field(metadata={"read": read}, **default)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a cell's numbers, but for its seed. `x0` is None at the origin.

    A field made by `_option` needs no other entry anywhere: it is a run key, can be swept, enters
    the cell's name, and goes to `rbexp.simulate` as the keyword of the same name. Only
    `keep_values` concerns the store instead.
    """

    manifold: Component
    process: Component
    x0: list[Any] | None
    costs: dict[str, CostFormulas]
    integrator: Component
    n_path: int = _option(lambda node: node.count(limits.PATHS))
    dtype: str = _option(lambda node: node.choice("dtype", _DTYPES), default="float64")
    keep_final: bool = _option(Node.flag, default=True)
    t_final: float
    n_div: int
    noise_div: int | None
    times: list[float] | None = None
    keep_paths: bool = _option(Node.flag, default=False)
    sampling: str = _option(lambda node: node.choice("sampling", _SAMPLINGS), default="random")
    keep_values: bool = _option(Node.flag, default=True)
    region: Formula | None = None
    x_end: list[Any] | None = None

    @property
    def is_free(self) -> bool:
        """Whether the paths have the law of the process itself, with nothing to stop or guide."""
        return self.region is None and self.x_end is None

    def cost_of(self, entry: str) -> str:
        """The name of the cost that has this entry: `cov` for `cov[0, 1]`."""
        is_whole = entry in self.costs and not self.costs[entry].shape
        return entry if is_whole else entry.rpartition("[")[0]

    def formulas(self, entry: str) -> CostFormulas:
        """Those of the cost that has this entry; none for what a run reports besides its costs."""
        return self.costs.get(self.cost_of(entry), CostFormulas())

    def keywords(self) -> dict[str, Any]:
        """The settings that are plain values."""
        keys = (*OPTIONS, "t_final", "n_div", "noise_div", "times")
        return {key: getattr(self, key) for key in keys}

    def to_json(self) -> dict[str, Any]:
        """The form that a store holds in its attribute `settings`."""
        data = {k: v for k, v in vars(self).items() if k not in _UNUSED or v != _UNUSED[k]}
        data["costs"] = {name: cost.to_json() for name, cost in self.costs.items()}
        return data | {key: data[key].to_json() for key in _COMPONENTS}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        parts: dict[str, Any] = {key: Component.from_json(data[key]) for key in _COMPONENTS}
        parts["costs"] = {k: CostFormulas.from_json(cost) for k, cost in data["costs"].items()}
        return cls(**data | parts)


OPTIONS = {option.name: option for option in fields(Settings) if option.metadata}
# The fields after `noise_div` are stored only where they are used, so older stores read the same.
_LATER = itertools.dropwhile(lambda option: option.name != "times", fields(Settings))
_UNUSED = {option.name: option.default for option in _LATER}
