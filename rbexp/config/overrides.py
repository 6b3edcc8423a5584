"""Overrides in Hydra's grammar, such as `n_path=1e4 seed=1,2,3 ~integrators.ito`."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Context, Decimal
from itertools import islice
from typing import Any

from rbexp.config import limits
from rbexp.config.catalog import Catalog
from rbexp.config.grid import RUN_KEYS
from rbexp.config.node import Action, Node
from rbexp.config.text import find, fold, shorten

SELECTIONS = ("manifolds", "integrators", "costs")
_LISTS = (*SELECTIONS, "n_div", "step", "times", "reports")
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_OVERRIDE = re.compile(r"(\+{0,2}|~)([\w-]+(?:\.[\w-]+)*)(?:=(.*))?", re.DOTALL)
_SPACED_DIGITS = 12  # so that geomspace(1, 100, 3) holds 10 itself, and gives the cell of 10


def parse_overrides(overrides: str, catalog: Catalog) -> list[Node]:
    """One layer for each override, in order."""
    return [_layer(text, catalog) for text in _split(overrides)]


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


def _layer(text: str, catalog: Catalog) -> Node:
    place = _source(text)
    match = _OVERRIDE.fullmatch(text)
    if match is None or (match[3] is None and match[1] != "~"):
        raise place.error("write key=value, +key=value or ~key")
    sign, key, written = match.groups()
    path = path_of(key, place)
    names = catalog.names(path[-1][:-1]) if path[-1] in SELECTIONS else []
    value, swept = (None, False) if written is None else parse_value(written, place, names)
    node = Node.of(value, place.source, key)
    if sign == "~" and written is not None:
        if path[-1] not in SELECTIONS:
            raise place.error("write ~key, without a value")
        gone = {name.text(): replace(name, value=None, action="delete") for name in node.items()}
        return layer_of(path, replace(node, value=gone, action="change"))
    if swept and not is_list(path) and path[0] != "sweep":
        return place.holding({"sweep": node.holding({sign + key: node})})
    return layer_of(path, node, sign)


def path_of(key: str, place: Node) -> list[str]:
    """The parts of a dotted key, with run keys in their own spelling."""
    path = key.split(".")
    if not re.fullmatch(r"[\w-]+(\.[\w-]+)*", key) or len(path) > limits.YAML_DEPTH:
        raise place.error(f"{shorten(key)!r} is not a key such as seed or manifolds.s2.radius")
    known = (*RUN_KEYS, *_LISTS, "sweep")
    path[0] = find(f"{fold(path[0])}s", SELECTIONS) or find(path[0], known) or path[0]
    return path


def run_key(path: list[str]) -> str | None:
    """The run key that a path sets, for all manifolds or for one."""
    rest = path[2:] if path[0] == "manifolds" else path
    return find(rest[0], RUN_KEYS) if len(rest) == 1 else None


def is_list(path: list[str]) -> bool:
    """Whether a key takes a list, so that several values make that list and no further axis."""
    return (run_key(path) or ".".join(path)) in _LISTS or path[0] == "plot"


def layer_of(path: list[str], node: Node, sign: str = "") -> Node:
    """The layer that sets the key at `path` to `node`; with `+` adds to it, with `~` deletes it."""
    if sign in ("+", "~"):
        node = replace(node, action="add" if sign == "+" else "delete")
    elif node.is_mapping and len(path) > 1:
        node = replace(node, action="change")
    action: Action = "add" if "+" in sign else "change"
    for depth in reversed(range(len(path))):
        node = Node({path[depth]: node}, node.source, ".".join(path[:depth]), action)
    return node


def parse_value(text: str, place: Node, names: list[str]) -> tuple[Any, bool]:
    """A value, or the list of a sweep's values, and which it is. `glob` picks from `names`."""
    from hydra.core.override_parser import overrides_parser, types  # slow to import
    from hydra.errors import HydraException

    parser = overrides_parser.OverridesParser.create()
    for name, point in _SPACINGS.items():
        parser.functions.register(name, _spaced(point, types.ChoiceSweep))
    # Hydra's grammar takes letters beyond ASCII, as in Itô, only in quotes.
    quoted = re.sub(
        rf"{_QUOTED}|([^\s,:\[\]{{}}'\"]+)",
        lambda word: f"'{word[1]}'" if word[1] and not word[1].isascii() else word[0],
        text,
    )

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(plain, value))
        return value.text if isinstance(value, types.QuotedString) else value

    try:
        override = parser.parse_override(f"key={quoted}")
        if not override.is_sweep_override():
            return None if text == "None" else override.value(), False
        if isinstance(pattern := override.value(), types.Glob):
            return pattern.filter(names), True
        values = list(islice(override.sweep_iterator(), limits.CELLS + 1))
    except HydraException as error:
        cause = (
            "the value is not in Hydra's grammar; close every bracket and put expressions in quotes"
        )
        if re.search("while evaluating(?!.*Unknown function)|Can only enumerate", str(error)):
            cause = str(error).partition("\n")[0]
        raise place.error(cause) from None
    if len(values) > limits.CELLS:
        raise place.error(f"more values than the limit of {limits.CELLS:,} cells")
    return [None if value == "None" else plain(value) for value in values], True


# NumPy's functions of these names, as point k of n + 1. Decimals are alike on every machine.
_SPACINGS: dict[str, Callable[..., Decimal]] = {
    "linspace": lambda a, b, k, n: (a * (n - k) + b * k) / n,
    "geomspace": lambda a, b, k, n: a * ((b / a).ln() * k / n).exp(),
    "logspace": lambda a, b, k, n: 10 ** ((a * (n - k) + b * k) / n),
}


def _spaced(point: Callable[..., Decimal], sweep: type) -> Callable[..., Any]:
    def spaced(start: Any, stop: Any, num: Any) -> Any:
        if type(num) is not int or not 2 <= num <= limits.CELLS:
            raise ValueError(f"the number of values must be from 2 to {limits.CELLS:,}")
        try:
            ends = Decimal(str(start)), Decimal(str(stop))
            points = [point(*ends, k, num - 1) for k in range(num)]
        except ArithmeticError:
            raise ValueError("the ends must be numbers; for geomspace, of one sign") from None
        return sweep(list=list(map(float, map(Context(_SPACED_DIGITS).plus, points))))

    return spaced
