"""The classes and functions that `type` and `_target_` name, and the keys that they take."""

import inspect
import re
import typing
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, NamedTuple

import rbexp
from rbexp.config import targets
from rbexp.config.blame import blame
from rbexp.config.node import Node
from rbexp.config.text import unknown
from rbexp.geometry.fields import FunctionOf, Kind
from rbexp.sde.integrators import INTEGRATORS

REQUIRED = inspect.Parameter.empty


class Key(NamedTuple):
    """A parameter. `kind` is its annotation's mark, or else a plain type such as `int`, or None."""

    kind: Any
    default: Any


class Constructor(NamedTuple):
    """A class of the library, or the user's own if `imported`. An `open` one takes any key."""

    name: str
    target: Any
    imported: bool
    keys: dict[str, Key]
    open: bool


def base_class(role: str) -> type:
    """The base class of a `role`: manifold, process or integrator."""
    return getattr(rbexp, role.capitalize())


@cache
def library(role: str) -> dict[str, Any]:
    """The library's classes of a role, by their `type`."""
    if role == "integrator":
        return dict(INTEGRATORS)
    if role not in ("manifold", "process"):
        return {"Cost": rbexp.Cost} if role == "cost" else {}
    public = {name: getattr(rbexp, name) for name in dir(rbexp) if name[0].isupper()}
    base = base_class(role)
    return {name: cls for name, cls in public.items() if base in cls.__mro__[1:]}


def constructor(role: str, name: str, imported: bool, root: Path) -> Constructor:
    def make() -> Constructor:
        target = targets.locate(name, root) if imported else library(role)[name]
        try:
            parameters = list(_signature(target).parameters.values())
        except (TypeError, ValueError):
            return Constructor(name, target, imported, {}, True)
        keys = {
            p.name: Key(_kind(p), p.default)
            for p in parameters[role == "process" :]  # a process takes its manifold first
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) or _kind(p) is Kind.MANIFOLDS
        }
        takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
        return Constructor(
            name, target, imported, keys, takes_any or hasattr(target, "__wrapped__")
        )

    return targets.cached((role, name, imported), root, make)


def _signature(target: Any) -> inspect.Signature:
    try:
        return inspect.signature(target, eval_str=True)
    except Exception:  # an annotation in quotes may name what only a type checker imports
        return inspect.signature(target)


def _kind(parameter: inspect.Parameter) -> Any:
    parts = list(_alternatives(parameter.annotation))
    marks = [part for part in parts if isinstance(part, Kind | FunctionOf)]
    if marks:
        return marks[0]
    plain = [part for part in parts if part is not NoneType]
    if plain == [REQUIRED] and isinstance(parameter.default, bool | str):
        return type(parameter.default)
    if isinstance(parameter.default, tuple):
        return tuple
    return plain[0] if plain in ([bool], [int], [float]) or parts == [str] else None


def _alternatives(annotation: Any) -> Iterator[Any]:
    if typing.get_origin(annotation) in (typing.Union, UnionType, typing.Annotated):
        for part in typing.get_args(annotation):
            yield from _alternatives(part)
    else:
        yield annotation


def find_constructor(node: Node, role: str, root: Path) -> Constructor:
    """What the `_target_` or the `type` in this mapping names."""
    keys, classes = node.given(), library(role)
    if "_target_" not in keys:
        if "type" not in keys:
            raise node.error(f"the {role} needs a type, one of {', '.join(classes)}, or a _target_")
        return constructor(role, keys["type"].choice(f"{role} type", classes), False, root)
    path, dotted = keys["_target_"], keys["_target_"].text()
    if not re.fullmatch(r"\w+([.:]\w+)+", dotted):
        raise path.expected("a dotted path such as my_module.my_function")
    with blame(path, root):
        try:
            found = constructor(role, dotted, True, root)
        except AttributeError as error:
            if not inspect.ismodule(error.obj) or error.name not in re.split("[.:]", dotted):
                raise
            public = [name for name in dir(error.obj) if not name.startswith("_")]
            kind = f"name in {error.obj.__name__}:"
            raise path.error(unknown(kind, error.name or "", public)) from None
    name = next((name for name, cls in classes.items() if cls is found.target), None)
    return found if name is None else constructor(role, name, False, root)
