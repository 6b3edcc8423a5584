"""Overrides in Hydra's grammar, such as `n_path=1e4 n_div=[100,200] ~integrators.ito`."""

import re
from dataclasses import replace
from itertools import islice
from typing import Any

from rbexp.config import limits
from rbexp.config.node import Action, Node
from rbexp.config.text import fold, shorten

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_OVERRIDE = re.compile(r"(\+{0,2}|~)([\w-]+(?:\.[\w-]+)*)(?:=(.*))?", re.DOTALL)
_GROUP_KEYS = {"manifold": "manifolds", "integrator": "integrators", "cost": "costs"}


def parse_overrides(overrides: str) -> list[Node]:
    """One layer for each override, in order."""
    return [_layer(text) for text in _split(overrides)]


def _split(overrides: str) -> list[str]:
    """Split at the spaces that are outside quotes and brackets, and not beside `=` or `,`."""
    parts, depth = [""], 0
    for token in re.findall(rf"{_QUOTED}|\s*[=,]\s*|\S|\s+", overrides):
        depth += (token in "([{") - (token in ")]}")
        if depth > limits.YAML_DEPTH:
            raise _source(overrides).error(f"nested deeper than {limits.YAML_DEPTH} levels")
        if token.isspace() and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token.strip() or token
    return [part for part in parts if part]


def _source(text: str) -> Node:
    return Node(None, f"override {shorten(text)!r}")


def _layer(text: str) -> Node:
    place = _source(text)
    match = _OVERRIDE.fullmatch(text)
    if match is None or (match[3] is None) != (match[1] == "~"):
        raise place.error("write key=value, +key=value or ~key")
    sign, key, value = match.groups()
    path = key.split(".")
    if len(path) > limits.YAML_DEPTH:
        raise place.error(f"nested deeper than {limits.YAML_DEPTH} levels")
    path[0] = _GROUP_KEYS.get(fold(path[0]), path[0])
    action: Action = "add" if "+" in sign else "change"
    node = Node.of(None if value is None else _value(value, place), place.source, key)
    if sign:
        node = replace(node, action="delete" if sign == "~" else "add")
    elif node.is_mapping and len(path) > 1:
        node = replace(node, action="change")  # as in Hydra, an inner mapping is merged
    for depth in reversed(range(len(path))):
        node = Node({path[depth]: node}, place.source, ".".join(path[:depth]), action)
    return node


def _value(text: str, place: Node) -> Any:
    from hydra.core.override_parser.overrides_parser import OverridesParser  # slow to import
    from hydra.core.override_parser.types import Transformer
    from hydra.errors import HydraException

    # Hydra's grammar takes letters beyond ASCII, as in Itô, only in quotes.
    quoted = re.sub(
        rf"{_QUOTED}|([^\s,:\[\]{{}}'\"]+)",
        lambda word: f"'{word[1]}'" if word[1] and not word[1].isascii() else word[0],
        text,
    )
    try:
        override = OverridesParser.create().parse_override(f"key={quoted}")
        if not override.is_sweep_override():
            return None if text == "None" else override.value()
        values = list(islice(override.sweep_iterator(Transformer.identity), limits.CELLS + 1))
    except HydraException:
        raise place.error(
            "the value is not in Hydra's grammar; close every bracket and put expressions in quotes"
        ) from None
    if len(values) > limits.CELLS:
        raise place.error(f"more values than the limit of {limits.CELLS:,} cells")
    return [getattr(value, "text", value) for value in values]
