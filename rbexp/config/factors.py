"""The keys that hold a product's factors: which layers of configuration go to which factor."""

from collections.abc import Callable
from typing import Any

from rbexp.config.constructors import Constructor
from rbexp.config.node import Node
from rbexp.config.text import find
from rbexp.geometry.fields import Kind

#: The key that names a factor's file. As a keyword of Python, it can be no constructor's.
FROM = "from"
_HEADS = (FROM, "type", "_target_")


def factor_keys(made_by: Constructor) -> dict[str, Kind]:
    """The keys that hold a manifold, or a list of them."""
    kinds = (Kind.MANIFOLD, Kind.MANIFOLDS)
    return {name: key.kind for name, key in made_by.keys.items() if key.kind in kinds}


def of_factors(node: Node, made_by: Constructor, function: Callable[[Node], Any]) -> dict[str, Any]:
    """For each such key among a manifold's arguments, `function` of its factor, or of each."""
    given = node.given()
    return {
        name: list(map(function, given[name].items()))
        if kind is Kind.MANIFOLDS
        else function(given[name])
        for name, kind in factor_keys(made_by).items()
        if name in given
    }


def in_force(layers: list[Node]) -> list[Node]:
    """The layers from the last one that gives a whole factor, or a whole list, anew.

    A type or a file without other keys only changes what is there, so that it can be swept.
    """

    def is_whole(node: Node) -> bool:
        if not node.is_mapping:
            return True
        return len(node.value) > 1 and any(find(head, node.value) for head in _HEADS)

    return layers[max((k for k, node in enumerate(layers) if is_whole(node)), default=0) :]


def by_position(layers: list[Node]) -> list[list[Node]]:
    """The layers of each factor of a list, from the list and the changes such as `0: {n: 3}`."""
    first, *changes = layers
    if not isinstance(first.value, list) or not first.value:
        raise first.expected("a list of manifolds, such as [so3, {type: Euclidean, n: 3}]")
    found = [[item] for item in first.value]
    for change in changes:
        for key, node in change.value.items():
            if not key.isdecimal() or int(key) >= len(found):
                raise node.error(f"the factors are numbered from 0 to {len(found) - 1}")
            found[int(key)].append(node)
        found = [own for own in found if own[-1].action != "delete"]
    return found


def file_and_changes(layers: list[Node]) -> tuple[Node | None, list[Node]]:
    """The name of a factor's file, if it has one, and the keys that were written for it."""
    name, changes = None, list[Node]()
    for layer in in_force(layers):
        if isinstance(layer.value, str):
            name = layer
        elif layer.is_mapping:
            fields = layer.fields([FROM], others=True)
            if name is None and FROM in fields:
                changes.clear()  # they described another manifold, and were no changes to a file
            name = fields.pop(FROM, name)
            changes.append(layer.holding(fields))
        else:
            raise layer.expected("the name of a manifold's file, or keys such as {type: SO, n: 3}")
    return name, changes
