"""From settings to the library's objects. Equal settings give the same object."""

import inspect
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import rbexp
from rbexp.config import targets
from rbexp.config.constructors import Constructor, constructor
from rbexp.config.expressions import Expression
from rbexp.config.places import Place
from rbexp.config.settings import Component, CostFormulas
from rbexp.geometry.fields import POINT, SCALAR, FunctionOf, Kind

HYDRA_KEYS = ("_args_", "_partial_", "_recursive_", "_convert_")
REGION = FunctionOf(SCALAR, x=POINT)
CLOUD = FunctionOf(None, x=POINT)


def manifold(settings: Component, root: Path) -> Any:
    return _component("manifold", settings, root)


def place(on: Component, x0: Any, root: Path) -> Place:
    """What the expressions of a cell on this manifold, with this start, can refer to."""
    return Place(manifold(on, root), x0)


def process(settings: Component, on: Place, root: Path) -> Any:
    return _component("process", settings, root, on)


def integrator(settings: Component, root: Path) -> Any:
    return _component("integrator", settings, root)


def _component(role: str, settings: Component, root: Path, on: Place | None = None) -> Any:
    def make() -> Any:
        made_by = constructor(role, settings.type, settings.imported, root)
        first, keywords = _arguments(made_by, settings.arguments, root, on)
        if not (callable(made_by.target) or first or keywords):
            return made_by.target
        return made_by.target(*([on.manifold] if on else []), *first, **keywords)

    return targets.cached((role, settings.key, on), root, make)


def cost(settings: CostFormulas, root: Path, on: Place) -> Any:
    """A `_target_` that is an `rbexp.Cost` gives its part of the same name."""

    def make() -> Any:
        made_by = constructor("cost", "Cost", False, root)
        parts = _arguments(made_by, settings.arguments(), root, on)[1]
        return rbexp.Cost(
            **{key: getattr(f, key) if isinstance(f, rbexp.Cost) else f for key, f in parts.items()}
        )

    return targets.cached(("cost", repr(settings), on), root, make)


def argument(value: Any, root: Path, kind: Any = None, on: Place | None = None) -> Any:
    """An argument as Python takes it, with every `_target_` in it instantiated."""
    if kind is Kind.MANIFOLDS:
        return [argument(item, root, Kind.MANIFOLD) for item in value]
    if kind is Kind.MANIFOLD and value is not None:
        return manifold(Component.from_json(value), root)
    if targets.is_target(value):
        key = "argument", json.dumps(value, sort_keys=True)
        return targets.cached(key, root, lambda: _instantiate(value, root))
    if isinstance(kind, FunctionOf) and isinstance(value, str):
        return Expression(value, tuple(name for name, _ in kind.variables), on)
    if isinstance(value, dict):
        return {key: argument(item, root) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    return np.array(value) if isinstance(kind, Kind) else [argument(item, root) for item in value]


def _arguments(
    made_by: Constructor, spec: dict[str, Any], root: Path, on: Place | None = None
) -> tuple[list[Any], dict[str, Any]]:
    """The positional and the keyword arguments."""
    values = {name: value for name, value in spec.items() if name != "_target_"}
    if spec.get("_recursive_", True):
        kinds = {name: key.kind for name, key in made_by.keys.items()}
        values = {
            name: argument(value, root, kinds.get(name), on) for name, value in values.items()
        }
    first = values.get("_args_") or []
    for name, key in made_by.keys.items():
        if key.kind is Kind.MANIFOLDS:
            first = [*first, *values.pop(name, ())]
    return first, {k: v for k, v in values.items() if k not in HYDRA_KEYS}


def _instantiate(spec: dict[str, Any], root: Path) -> Any:
    """Call the target with its arguments, or bind them if it still needs others, such as `x`."""
    made_by = constructor("argument", spec["_target_"], True, root)
    target, (first, keywords) = made_by.target, _arguments(made_by, spec, root)
    if spec.get("_partial_") or not callable(target) or _needs_more(target, first, keywords):
        return partial(target, *first, **keywords) if first or keywords else target
    return target(*first, **keywords)


def _needs_more(target: Any, first: list[Any], keywords: dict[str, Any]) -> bool:
    if inspect.isclass(target):
        return False
    try:
        parameters = list(inspect.signature(target).parameters.values())[len(first) :]
    except ValueError:
        return not first
    return any(
        p.default is p.empty and p.kind != p.VAR_KEYWORD and p.name not in keywords
        for p in parameters
    )
