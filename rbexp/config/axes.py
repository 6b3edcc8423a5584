"""The key `sweep`: axes, each of which stands for one override with several values."""

import hashlib
import json
import re
from dataclasses import replace
from typing import NamedTuple

from rbexp.config.grid import WHOLE_KEYS
from rbexp.config.interpolation import Namespace, is_literal
from rbexp.config.merge import merge_fields
from rbexp.config.node import Node
from rbexp.config.overrides import is_list, layer_of, parse_value, path_of, run_key
from rbexp.config.text import find, parse_number, shorten

Shown = int | float | str

COMMAS = "; commas make an axis, and one list needs [ ]"
# What every experiment's table has a column for, by the key that sets it.
_COLUMNS = {"integrators": "integrator", "costs": "cost"} | {
    key: key for key in ("t_final", "n_div", "step")
}
_SHOWN_LENGTH = 40


class Axis(NamedTuple):
    """A swept key, with each value as a layer and as it is shown.

    `own_column` is false if the table has the column anyway, as for `t_final`.
    """

    name: str
    path: list[str]
    node: Node
    layers: list[Node]
    shown: list[Shown]
    own_column: bool


#: Axes that move together; most groups have one.
Group = tuple[Axis, ...]


def with_axes(layers: list[Node]) -> list[Node | Group]:
    """The layers, each followed by the axes that it has the last word on."""
    scope = Namespace(merge_fields(layer.value for layer in layers))
    steps: list[Node | list[tuple[str, Node]]] = []
    latest: dict[str, Node] = {}
    for layer in layers:
        steps.append(layer)
        sweep = layer.value.get("sweep", Node({}, ""))
        if sweep.value is None:
            latest.clear()
        for members in _members(sweep):
            steps.append(members)
            latest |= {_name(key, node): node for key, node in members}
    found: list[Node | Group] = []
    for step in steps:
        if isinstance(step, Node):
            found.append(step)
            continue
        live = [(k, v) for k, v in step if latest.get(_name(k, v)) is v and v.value is not None]
        group = tuple(_axis(key, node, scope) for key, node in live)
        if len(group) == 1 and is_list(group[0].path):
            key, node = live[0]
            found.append(layer_of(group[0].path, _values(node, scope), _sign(key)))
        elif group:
            found.append(_checked(group))
    return found


def _members(sweep: Node) -> list[list[tuple[str, Node]]]:
    """The keys of a `sweep` with their values, in the groups in which they move."""
    groups = []
    for key, node in sweep.mapping().items():
        if key.endswith(")"):
            raise node.error("YAML has cut a value at its commas; give the axis a line of its own")
        if "," in key:
            raise node.error("axes that move in step are written together: {n: [4, 6], p: [2, 3]}")
        if find(key, ["together"]):
            groups += [list(item.flattened().items()) for item in node.items()]
        else:
            groups += [[member] for member in sweep.holding({key: node}).flattened().items()]
    return groups


def _sign(key: str) -> str:
    return key[: len(key) - len(key.lstrip("+"))]


def _name(key: str, node: Node) -> str:
    return ".".join(path_of(key.lstrip("+"), node))


def _values(node: Node, scope: Namespace) -> Node:
    """A list, from a list, a reference to one, or text such as `range(1, 5)`."""
    if isinstance(node.value, str) and not is_literal(node):
        node = scope.resolve(node)
    if isinstance(node.value, str):
        text = re.sub(r"\b(np|numpy)\.(?=\w+space\()", "", node.value)
        node = Node.of(parse_value(text, node, [])[0], node.source, node.key)
    if not node.items():
        raise node.error("needs at least one value")
    return node.holding(node.items())


def _axis(key: str, node: Node, scope: Namespace) -> Axis:
    path = path_of(key.lstrip("+"), node)
    if find(path[0], WHOLE_KEYS):
        raise node.error("belongs to the whole experiment, and cannot be swept")
    column = _COLUMNS.get(run_key(path) or "")
    name, values = column or ".".join(path), _values(node, scope).items()
    layers = [layer_of(path, _tagged(value, name), _sign(key)) for value in values]
    return Axis(name, path, node, layers, list(map(_shown, values)), column is None)


def _tagged(node: Node, axis: str) -> Node:
    """`node`, marked so that it can be told after merging whether the axis took effect."""
    if node.value and node.is_mapping:
        return node.holding({key: _tagged(item, axis) for key, item in node.value.items()})
    if node.value and isinstance(node.value, list):
        return node.holding([_tagged(item, axis) for item in node.value])
    return replace(node, axis=axis)


def _shown(node: Node) -> Shown:
    value = node.word or node.plain()
    number = parse_number(value) if isinstance(value, str) else value
    if isinstance(number, int | float) and not isinstance(number, bool):
        return int(number) if abs(number) < 2**53 and number == int(number) else number
    text = json.dumps(value, ensure_ascii=False).replace('"', "")
    if len(text) <= _SHOWN_LENGTH:
        return text
    return f"{shorten(text, _SHOWN_LENGTH - 7)} {hashlib.sha256(text.encode()).hexdigest()[:6]}"


def _checked(group: Group) -> Group:
    first = group[0]
    for axis in group:
        if axis.path == ["manifolds"]:
            raise axis.node.error("cannot move with another axis; write that key under each name")
        if len(axis.shown) != len(first.shown):
            counts = f"{len(axis.shown)} values, and {first.name} has {len(first.shown)}"
            raise axis.node.error(f"has {counts}; axes that move together need equally many")
    seen = set()
    for row in zip(*(axis.shown for axis in group), strict=True):
        if row in seen:
            hint = COMMAS if first.node.is_override else ""
            raise first.node.error(f"duplicate value {', '.join(map(str, row))}{hint}")
        seen.add(row)
    return group
