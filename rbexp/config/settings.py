"""What one cell simulates, as frozen records of plain data that need neither Hydra nor JAX.

Cells share the lists and mappings inside these records, so nothing may change them.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

from rbexp.config import limits
from rbexp.config.node import Node

_COMPONENTS = ("manifold", "process", "integrator")
_DTYPES = ("float64", "float32")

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
    """The two parts of a cost, either of which may be absent."""

    final: Formula | None = None
    running: Formula | None = None


def _option(read: Callable[[Node], Any], **default: Any) -> Any:
    return field(metadata={"read": read}, **default)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides a cell's numbers, but for its seed. `x0` is None at the origin.

    A field made by `_option` needs no other entry anywhere: it is a run key, can be swept, enters
    the cell's name, and goes to `rbexp.simulate` as the keyword of the same name.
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

    def keywords(self) -> dict[str, Any]:
        """The settings that go to `rbexp.simulate` as they are."""
        return {key: getattr(self, key) for key in (*OPTIONS, "t_final", "n_div", "noise_div")}

    def to_json(self) -> dict[str, Any]:
        """The form that a store holds in its attribute `settings`."""
        data = dict(vars(self))
        data["costs"] = {name: cost._asdict() for name, cost in self.costs.items()}
        return data | {key: data[key].to_json() for key in _COMPONENTS}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        parts: dict[str, Any] = {key: Component.from_json(data[key]) for key in _COMPONENTS}
        parts["costs"] = {name: CostFormulas(**cost) for name, cost in data["costs"].items()}
        return cls(**data | parts)


OPTIONS = {option.name: option for option in fields(Settings) if option.metadata}
