"""A constructor's arguments, read from configuration as its annotations say."""

from pathlib import Path
from typing import Any

import numpy as np

from rbexp.config import build, limits
from rbexp.config.arrays import read_array
from rbexp.config.blame import blame
from rbexp.config.constructors import REQUIRED, Constructor, Key, find_constructor
from rbexp.config.errors import ConfigError
from rbexp.config.factors import of_factors
from rbexp.config.formulas import canonical, trial
from rbexp.config.metrics import read_metric
from rbexp.config.node import FLAGS, Node
from rbexp.config.places import Place
from rbexp.config.settings import Component
from rbexp.config.text import fold, unknown
from rbexp.geometry.fields import POINT, SCALAR, FunctionOf, Kind


def read_arguments(node: Node, made_by: Constructor, root: Path) -> Component:
    """The library's defaults are filled in; those of the user's own code stay in that code."""
    keys, arguments = made_by.keys, {}
    if made_by.imported:
        fields = node.without(["_target_"]).value
        for name, field in fields.items():
            if not (name in keys or name in build.HYDRA_KEYS or made_by.open):
                raise field.error(f"{made_by.name} has an {unknown('key', name, keys)}")
        fields = {name: field for name, field in fields.items() if field.action != "delete"}
        if "_partial_" in fields and not fields["_partial_"].flag():
            del fields["_partial_"]
    else:
        fields = node.holding(node.without(["type", "_target_"]).fields(keys)).given()
        for name, key in keys.items():
            if key.default is REQUIRED and name not in fields:
                raise node.error(f"{made_by.target.__name__} needs the key {name!r}")
            arguments[name] = list(key.default) if key.kind is tuple else key.default

    def dimension() -> int:
        with blame(node, root):
            return build.manifold(
                Component(made_by.name, dict(arguments), made_by.imported), root
            ).dim

    def factor(own: Node) -> dict[str, Any]:
        return read_arguments(own, find_constructor(own, "manifold", root), root).to_json()

    factors = of_factors(node, made_by, factor)
    # A random metric needs the dimension, and so the other arguments.
    for name in sorted(fields, key=lambda k: k in keys and keys[k].kind is Kind.GROUP_METRIC):
        key, field = keys.get(name, Key(None, None)), fields[name]
        if name in factors:
            arguments[name] = factors[name]
        elif field.is_mapping and "_target_" in field.value:
            arguments[name] = read_target(field, root)
        elif key.kind is Kind.GROUP_METRIC and field.value is not None:
            arguments[name] = read_metric(field, root, dimension).tolist()
        elif made_by.imported and (
            field.value is None or not isinstance(key.kind, Kind | FunctionOf)
        ):
            arguments[name] = _as_written(field, key.kind, root)
        else:
            arguments[name] = _read(field, key, root)
    return Component(made_by.name, arguments, made_by.imported)


def read_target(node: Node, root: Path) -> dict[str, Any]:
    """A `_target_` that stands for a function or for any other argument."""
    made_by = find_constructor(node, "argument", root)
    return read_arguments(node, made_by, root).arguments | {"_target_": made_by.name}


def _read(node: Node, key: Key, root: Path) -> Any:
    if isinstance(key.kind, FunctionOf):
        return _expression(node, key.kind)
    if key.kind is Kind.ARRAY:
        return read_array(node, root).tolist()
    if key.kind is tuple:
        if len(node.items()) != len(key.default):
            raise node.expected(f"a list of {len(key.default)} numbers")
        return [item.number() for item in node.items()]
    if key.kind is Kind.COUNT:
        return node.count(limits.COUNT)
    if key.kind is Kind.NAME:
        return fold(node.text())
    if key.kind is Kind.POSITIVE:
        return node.positive()
    return node.flag() if key.kind is bool else _as_written(node, key.kind, root)


def _as_written(node: Node, kind: Any, root: Path) -> Any:
    """Python does not enforce a plain annotation, so here it settles only how a scalar is read."""
    if node.is_mapping:
        if "_target_" in node.value:
            return read_target(node, root)
        return {key: _as_written(node.value[key], None, root) for key in node.plain()}
    if isinstance(node.value, list):
        return [_as_written(item, None, root) for item in node.value]
    if kind is str and node.word.lower() not in ("", "true", "false") and node.word != "None":
        return node.word
    if kind is bool and isinstance(node.value, str) and fold(node.value) in FLAGS:
        return node.flag()
    if kind in (int, float) and isinstance(node.value, str):
        node = node.holding(node.numeric())
    whole = kind is int and isinstance(node.value, float) and node.value.is_integer()
    return int(node.value) if whole else node.value


def _expression(node: Node, function: FunctionOf) -> str:
    def text(part: Node) -> str:
        if part.is_mapping:
            raise part.expected("an expression or a mapping with _target_")
        return (
            f"[{', '.join(map(text, part.value))}]" if isinstance(part.value, list) else part.text()
        )

    try:
        return canonical(text(node), tuple(name for name, _ in function.variables))
    except ConfigError:
        raise
    except ValueError as error:
        raise node.error(str(error)) from None


def try_expressions(
    node: Node,
    made_by: Constructor,
    arguments: dict[str, Any],
    point: Any,
    context: str = "",
    place: Place | None = None,
) -> dict[str, np.ndarray]:
    """The values of the expressions among `arguments` at `point`, once their shapes are checked."""
    values, given = {}, with_defaults(made_by, arguments)
    for name, (function, _) in made_by.keys.items():
        if not (isinstance(function, FunctionOf) and isinstance(arguments.get(name), str)):
            continue
        field = node.fields([name], others=True)[name]
        samples: dict[Any, Any] = {POINT: point, SCALAR: 0}
        samples |= {n: np.ones(given[n]) for _, n in function.variables if isinstance(n, str)}
        try:
            values[name] = trial(
                arguments[name], {k: samples[s] for k, s in function.variables}, place
            )
        except ValueError as error:
            raise field.error(f"{context}{error}") from None
        if function.result and values[name].shape != (shape := np.shape(samples[function.result])):
            wanted = f"an array of shape {shape}" if shape else "a scalar"
            raise field.error(f"{context}must give {wanted}, not shape {values[name].shape}")
    return values


def with_defaults(made_by: Constructor, arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: key.default for name, key in made_by.keys.items()} | arguments
