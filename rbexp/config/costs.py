"""The key `costs`: named costs, written inline or brought in from `conf/cost/`."""

from rbexp.config.catalog import Catalog
from rbexp.config.merge import merge, merge_fields
from rbexp.config.node import Node
from rbexp.config.selection import Choice, Part, Selector, choices
from rbexp.config.text import unknown

COST_KEYS = ("final", "running")


def select_costs(catalog: Catalog, selector: Selector, layers: list[Node]) -> list[Part]:
    """Costs by name. A bare name keeps a cost of an earlier layer, or brings in a cost file."""
    selected: dict[str, Choice] = {}
    bodies: dict[str, Node] = {}
    for layer in layers:
        expanded = layer.holding(_cost_items(catalog, layer, bodies, ()))
        for key, (_, changes) in selector.apply(selected, expanded, "cost").items():
            if changes is not None:
                bodies[key] = merge(bodies.get(key), _cost_body(key, changes))
    return [
        Part(name.value, bodies[key], bodies[key].fields([*COST_KEYS, "description"]))
        for key, (name, _) in selected.items()
    ]


def _cost_items(
    catalog: Catalog, node: Node, earlier: dict[str, Node], trail: tuple[str, ...]
) -> list[Node]:
    items = []
    for key, (name, changes) in choices(node).items():
        if changes is not None:
            items.append(name.holding({name.value: changes}))
        elif key in earlier:
            items.append(name)
        elif key in trail:
            raise name.error("these cost files include each other in a circle")
        elif catalog.find("cost", name.value) is None:
            raise name.error(_unknown_cost(catalog, name.value, earlier))
        else:
            fields = merge_fields(catalog.layers("cost", name), ("costs", *COST_KEYS))
            stem = catalog.find("cost", name.value) or name.value
            file = Node(fields, catalog.file("cost", stem).source)
            if "costs" in fields:
                file.fields(["costs", "description"])
                items += _cost_items(catalog, fields["costs"], {}, (*trail, key))
            else:
                items.append(name.holding({stem: file}))
    return items


def _unknown_cost(catalog: Catalog, name: str, earlier: dict[str, Node]) -> str:
    if any(symbol in name for symbol in "[(*"):
        return f'a cost needs a name, as in costs: {{height: "{name}"}}'
    return unknown("cost", name, [*catalog.names("cost"), *earlier])


def _cost_body(name: str, node: Node) -> Node:
    """A lone expression or `_target_` is short for `{final: ...}`."""
    if node.is_mapping and "_target_" not in node.value:
        return node
    if name == "running":
        raise node.error(
            "is ambiguous, since the keys of `costs` are names; "
            "write name: {final: ..., running: ...}"
        )
    return Node({"final": node}, node.source, node.key)
