"""The key `costs`: named costs, written inline or brought in from `conf/cost/`."""

import re

from rbexp.config.catalog import Catalog
from rbexp.config.merge import merge, merge_fields
from rbexp.config.node import Node
from rbexp.config.selection import Selected, Selector, choices
from rbexp.config.settings import CostFormulas
from rbexp.config.text import fold, unknown

ARGUMENTS = tuple(name for name in CostFormulas._fields if name != "shape")
COST_KEYS = (*ARGUMENTS, "exact", "description")


def select_costs(
    catalog: Catalog, selector: Selector, layers: list[Node]
) -> tuple[dict[str, Node], list[Node]]:
    """The costs by name, and all that were written on the way.

    A bare name keeps a cost of an earlier layer, or brings in a cost file.
    """
    selected: dict[str, Selected] = {}
    bodies: dict[str, Node] = {}
    written = []
    for layer in layers:
        written.append(layer.holding(_items(catalog, layer, bodies, ())))
        for key, (_, changes) in selector.apply(selected, written[-1], "cost").items():
            if changes is None:
                continue
            if meant := _lacks_its_name(key, changes):
                raise changes.error(
                    f"is ambiguous, since the keys of `costs` are names; write name: {meant}"
                )
            bodies[key] = _merged(bodies[key], changes) if key in bodies else changes
    return {name.value: bodies[key] for key, (name, _) in selected.items()}, written


def _lacks_its_name(key: str, cost: Node) -> str:
    """The form that was meant, if this is no cost but a key of one whose name was left out."""
    if key == fold("running") and is_short(cost):
        return "{final: ..., running: ...}"
    # A function of the point is a cost that happens to have this name.
    if key == fold("burn_in") and not (cost.is_mapping or re.search(r"\bx\b", str(cost.value))):
        return "{average: ..., burn_in: ...}"
    return ""


def is_short(cost: Node) -> bool:
    """Whether a cost is a lone expression or `_target_`, which is short for `{final: ...}`."""
    return not cost.is_mapping or "_target_" in cost.value


def _merged(old: Node, new: Node) -> Node:
    """A cost that a file writes again replaces the old one, but for arguments of a `_target_`."""
    if is_short(new):
        return merge(old, new) if new.action != "set" and is_short(old) else new
    parts = new.fields(COST_KEYS, others=True)
    if is_short(old):
        if not set(parts) & set(COST_KEYS) - set(old.value if old.is_mapping else ()):
            return merge(old, new)
        deeper = old.value.replace("${.", "${..") if isinstance(old.value, str) else old.value
        old = old.holding({"final": old.holding(deeper)})
    if new.action != "set":
        return merge(old, new)
    earlier = old.fields(COST_KEYS, others=True)
    return new.holding(
        {
            key: part if is_short(part) else merge(earlier.get(key), part)
            for key, part in parts.items()
        }
    )


def _items(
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
        elif (stem := catalog.find("cost", name.value)) is None:
            if any(symbol in name.value for symbol in "[(*"):
                raise name.error(f'a cost needs a name, as in costs: {{height: "{name.value}"}}')
            raise name.error(unknown("cost", name.value, [*catalog.names("cost"), *earlier]))
        else:
            fields: dict[str, Node] = {}
            for layer in catalog.layers("cost", name):
                keys = layer.fields(("costs", *COST_KEYS), others=True)
                fields = merge_fields([fields, keys]) | {k: keys[k] for k in keys if k == "costs"}
            file = Node(fields, catalog.file("cost", stem).source)
            if "costs" in fields:
                file.fields(["costs", "description"])
                items += _items(catalog, fields["costs"], {}, (*trail, key))
            else:
                items.append(name.holding({stem: file}))
    return items
