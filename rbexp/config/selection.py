"""The keys `manifolds`, `integrators` and `costs`: names, each with optional changes."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rbexp.config.node import Node
from rbexp.config.text import fold, unknown


class Selected(NamedTuple):
    """One name of a selection, and what was written under it."""

    name: Node
    changes: Node | None


def choices(node: Node) -> dict[str, Selected]:
    """Read `a`, `[a, b]`, `{a: changes}` or `[a, {b: changes}]`, keyed by folded name."""
    found: dict[str, Selected] = {}
    for item in node.items():
        if item.is_mapping:
            listed = [Selected(value.holding(key), value) for key, value in item.value.items()]
        else:
            listed = [Selected(item, None)]
        for name, changes in listed:
            text = unicodedata.normalize("NFC", name.text())
            if re.search(r"[\x00-\x1f]", text):
                raise name.expected("a name on one line")
            if fold(text) in found:
                raise name.error(f"duplicate name {text!r}")
            if changes is not None and changes.value is None and changes.action != "delete":
                changes = None
            found[fold(text)] = Selected(name.holding(text), changes)
    return found


class Selector:
    """Follows selections through their layers, and notes what was written to no effect.

    `integrators.retractive.retraction=cayley` need not fit every experiment of a run, but must
    fit one; so too a name of the user's own, and an axis.
    """

    def __init__(self) -> None:
        #: Whether an override has taken a name out, and with it perhaps what a file refers to.
        self.narrowed = False
        self._used: set[tuple[str, str]] = set()
        self._unused: dict[tuple[str, str], tuple[Node, Callable[..., str], set[str]]] = {}

    def used(self, node: Node, name: str) -> None:
        self._used.add((node.source, name))

    def unused(
        self, node: Node, name: str, cause: Callable[..., str], known: Iterable[str] = ()
    ) -> None:
        """`cause(name, known)` is the error if nothing uses `name`, or empty if that is fine."""
        self._unused.setdefault((node.source, name), (node, cause, set()))[2].update(known)

    def check_all_used(self) -> None:
        for mark, (node, cause, known) in self._unused.items():
            if mark not in self._used and (message := cause(mark[1], known)):
                raise node.error(message)

    def apply(self, selected: dict[str, Selected], node: Node, kind: str) -> dict[str, Selected]:
        """Change `selected` as `node` says; returns the choices of `node` that took effect."""

        def absent(name: str, known: set[str]) -> str:
            return f"{unknown(kind, name, known)} (a key that adds one starts with +)"

        listed, before = choices(node), set(selected)
        if node.action in ("set", "delete"):
            selected.clear()
        for key, (name, changes) in list(listed.items()):
            if node.action == "change" and key not in selected:
                self.unused(name, name.value, absent, (c.name.value for c in selected.values()))
                del listed[key]
                continue
            self.used(name, name.value)
            if changes is not None and changes.action == "delete":
                del selected[key], listed[key]
            else:
                selected.setdefault(key, listed[key])
        self.narrowed |= node.is_override and not before <= set(selected)
        return listed

    def select(self, layers: Iterable[Node], kind: str) -> dict[str, tuple[Node, list[Node]]]:
        """The names left after all layers, each with all the changes made to it on the way."""
        selected: dict[str, Selected] = {}
        changes: dict[str, list[Node]] = {}
        for layer in layers:
            for key, choice in self.apply(selected, layer, kind).items():
                if choice.changes is not None:
                    changes.setdefault(key, []).append(choice.changes)
        return {key: (choice.name, changes.get(key, [])) for key, choice in selected.items()}
