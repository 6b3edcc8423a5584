"""What one cell simulates, as frozen records of plain data that need neither Hydra nor JAX.

Cells share the lists and mappings inside these records, so nothing may change them.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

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


@dataclass(frozen=True)
class Settings:
    """All that decides a cell's numbers, but for its seed. `x0` is None at the origin."""

    manifold: Component
    process: Component
    x0: list[Any] | None
    costs: dict[str, CostFormulas]
    integrator: Component
    n_path: int
    dtype: str
    keep_final: bool
    t_final: float
    n_div: int
    noise_div: int | None

    def to_json(self) -> dict[str, Any]:
        """The form that a store holds in its attribute `settings`."""
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        data["costs"] = {name: cost._asdict() for name, cost in self.costs.items()}
        return data | {key: data[key].to_json() for key in _COMPONENTS}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        parts: dict[str, Any] = {key: Component.from_json(data[key]) for key in _COMPONENTS}
        parts["costs"] = {name: CostFormulas(**cost) for name, cost in data["costs"].items()}
        return cls(**data | parts)

    def __getitem__(self, key: str) -> Any:
        """For code that still reads settings as nested dicts."""
        return self.to_json()[key]


_COMPONENTS = ("manifold", "process", "integrator")
