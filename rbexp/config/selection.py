"""The keys `manifolds`, `integrators` and `costs`: names, each with optional changes."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from rbexp.config.node import Node
from rbexp.config.text import fold, unknown


@dataclass(frozen=True)
class Part:
    """A named manifold, integrator or cost with its merged keys. `node` is where it is defined."""

    name: str
    node: Node
    fields: dict[str, Node]


class Choice(NamedTuple):
    """One name of a selection, and what was written under it."""

    name: Node
    changes: Node | None


def choices(node: Node) -> dict[str, Choice]:
    """Read `a`, `[a, b]`, `{a: changes}` or `[a, {b: changes}]`, keyed by folded name."""
    found: dict[str, Choice] = {}
    for item in node.items():
        if item.is_mapping:
            listed = [Choice(value.holding(key), value) for key, value in item.value.items()]
        else:
            listed = [Choice(item, None)]
        for name, changes in listed:
            text = unicodedata.normalize("NFC", name.text())
            if re.search(r"[\x00-\x1f]", text):
                raise name.expected("a name on one line")
            if fold(text) in found:
                raise name.error(f"duplicate name {text!r}")
            if changes is not None and changes.value is None and changes.action != "delete":
                changes = None
            found[fold(text)] = Choice(name.holding(text), changes)
    return found


class Selector:
    """Follows selections through their layers, noting overrides that name nothing.

    `integrators.retractive.retraction=cayley` need not fit every experiment of a run, but must
    fit one.
    """

    def __init__(self) -> None:
        self._matched: set[tuple[str, str]] = set()
        self._missed: dict[tuple[str, str], tuple[Node, str, set[str]]] = {}

    def apply(self, selected: dict[str, Choice], node: Node, kind: str) -> dict[str, Choice]:
        """Change `selected` as `node` says; returns the choices of `node` that took effect."""
        listed = choices(node)
        if node.action in ("set", "delete"):
            selected.clear()
        for key, choice in list(listed.items()):
            mark = (node.source, key)
            if node.action == "change" and key not in selected:
                known = self._missed.setdefault(mark, (choice.name, kind, set()))[2]
                known.update(other.name.value for other in selected.values())
                del listed[key]
                continue
            self._matched.add(mark)
            if choice.changes is not None and choice.changes.action == "delete":
                del selected[key], listed[key]
            else:
                selected.setdefault(key, choice)
        return listed

    def select(self, layers: Iterable[Node], kind: str) -> dict[str, tuple[Node, list[Node]]]:
        """The names left after all layers, each with all the changes made to it on the way."""
        selected: dict[str, Choice] = {}
        changes: dict[str, list[Node]] = {}
        for layer in layers:
            for key, choice in self.apply(selected, layer, kind).items():
                if choice.changes is not None:
                    changes.setdefault(key, []).append(choice.changes)
        return {key: (choice.name, changes.get(key, [])) for key, choice in selected.items()}

    def check_all_matched(self) -> None:
        for mark, (name, kind, known) in self._missed.items():
            if mark not in self._matched:
                cause = unknown(kind, name.value, known)
                raise name.error(f"{cause} (an override that adds one starts with +)")
