"""How a later layer of configuration changes an earlier one, and `${key}` references."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace

from rbexp.config import limits
from rbexp.config.node import Node
from rbexp.config.text import find, fold, unknown

_REFERENCE = re.compile(r"\$\{\s*\.?([\w-]+(?:\.[\w-]+)*)\s*\}")
PROSE = ("title", "description", "label")


def merge(old: Node | None, new: Node) -> Node:
    """`new` in place of `old`, or worked into it if `new` comes from a dotted override."""
    if new.action == "set" or old is None or not new.is_mapping:
        return new
    if isinstance(old.value, list) and all(key.isdecimal() for key in new.value):
        items = list(old.value)
        for key, node in new.value.items():
            if int(key) >= len(items):
                raise node.error(f"index {key} is out of range for a list of {len(items)}")
            items[int(key)] = merge(items[int(key)], node)
        return new.holding(items)
    if not old.is_mapping:
        return new
    fields = old.mapping()
    for written, node in new.value.items():
        key = find(written, fields) or written
        fields[key] = merge(fields.get(key), node)
    return old.holding({key: node for key, node in fields.items() if node.action != "delete"})


def merge_fields(layers: Iterable[Node], reserved: Collection[str] = ()) -> dict[str, Node]:
    """The keys of all layers, later ones winning.

    Keys are matched in any letter case, except for the arguments of a user's `_target_`,
    where `R` and `r` may well differ.
    """
    layers = list(layers)
    exact = any("_target_" in layer.mapping() for layer in layers)
    fields: dict[str, Node] = {}
    for layer in layers:
        known = reserved if exact else [*reserved, *map(fold, layer.mapping())]
        for key, node in layer.fields(known, others=True).items():
            fields[key] = merge(fields.get(key), node)
    return {key: node for key, node in fields.items() if node.action != "delete"}


def interpolate(node: Node, scope: dict[str, Node], trail: tuple[str, ...] = ()) -> Node:
    """`node` with each `${key}` replaced by that key's value in `scope`. There are no resolvers."""
    if node.is_mapping:
        return node.holding({k: interpolate(v, scope, trail) for k, v in node.value.items()})
    if isinstance(node.value, list):
        return node.holding([interpolate(item, scope, trail) for item in node.value])
    if not isinstance(node.value, str) or "${" not in node.value:
        return node
    if "${" in _REFERENCE.sub("", node.value):
        raise node.error("only references such as ${radius} are supported, not resolvers")
    if whole := _REFERENCE.fullmatch(node.value.strip()):
        return replace(_follow(node, whole[1], scope, trail), source=node.source, key=node.key)
    text = node.value
    for reference, key in {m[0]: m[1] for m in _REFERENCE.finditer(text)}.items():
        text = text.replace(reference, _spell(_follow(node, key, scope, trail)))
        if len(text) > limits.EXPRESSION_LENGTH:
            raise node.error(f"longer than the limit of {limits.EXPRESSION_LENGTH:,} characters")
    return node.holding(text)


def _follow(node: Node, key: str, scope: dict[str, Node], trail: tuple[str, ...]) -> Node:
    if key in trail or len(trail) > limits.YAML_DEPTH:
        raise node.error(f"${{{key}}} refers to itself, or through too many other references")
    target = node.holding(scope)
    for part in key.split("."):
        fields = target.value if target.is_mapping else {}
        found = find(part, fields)
        if found is None:
            raise node.error(unknown("reference", part, fields))
        target = fields[found]
    if trail and not isinstance(target.value, str | int | float):
        raise node.error(f"${{{key}}} is inside another reference, so it must be a single value")
    return interpolate(target, scope, (*trail, key))


def _spell(node: Node) -> str:
    """A value as part of an expression, where `${a}**2` must square a negative `a` too."""
    text = str(node.plain())
    return f"({text})" if text.startswith("-") else text
