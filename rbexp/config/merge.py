"""How a later layer of configuration changes an earlier one."""

from collections.abc import Iterable

from rbexp.config.node import MISSING, Node
from rbexp.config.text import find


def merge(old: Node | None, new: Node, exact: bool = False) -> Node:
    """As in OmegaConf, mappings merge key by key and anything else replaces what was there.

    Keys match in any letter case unless `exact`, as for a `_target_`, where `R` and `r` may well
    differ. A deleted key stays, without a value, so that its spelling is still checked.
    """
    if old is None or not new.is_mapping:
        return old if old is not None and new.value == MISSING else new
    if isinstance(old.value, list) and new.action != "set" and all(map(str.isdecimal, new.value)):
        items = list(old.value)
        for key, node in new.value.items():
            if int(key) >= len(items):
                raise node.error(f"index {key} is out of range for a list of {len(items)}")
            items[int(key)] = merge(items[int(key)], node, exact)
        return new.holding([item for item in items if item.action != "delete"])
    if not old.is_mapping:
        return new
    named = {node.value["_target_"].text() for node in (old, new) if "_target_" in node.given()}
    if len(named) == 2 and new.action == "set":
        return new  # the arguments of one function are not those of another
    fields, exact = old.mapping(), exact or bool(named)
    for written, node in new.value.items():
        key = written if exact else find(written, old.value) or written
        fields[key] = merge(fields.get(key), node, exact)
    return old.holding(fields)


def merge_fields(layers: Iterable[dict[str, Node]], exact: bool = False) -> dict[str, Node]:
    """The keys of all layers, later ones winning."""
    fields: dict[str, Node] = {}
    for layer in layers:
        for key, node in layer.items():
            fields[key] = merge(fields.get(key), node, exact)
    return fields
