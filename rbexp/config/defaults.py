"""Hydra's `defaults` lists. Hydra itself resolves one only through private or global state."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from rbexp.config.interpolation import Namespace
from rbexp.config.node import Action, Node
from rbexp.config.text import unknown


class Default(NamedTuple):
    """Names of a group's files. Their node's action is `set` for an `override`, and else `add`."""

    group: str
    names: Node
    optional: bool


def read_defaults(file: Node, own: str, groups: Collection[str]) -> list[Default | None]:
    """The list of a file of the group `own`, with None for the place of the file itself."""
    listed = file.value["defaults"].items() if "defaults" in file.value else []
    defaults = [
        None if item.value == "_self_" else _default(item, own, groups)
        for item in (Namespace({}).resolve(item) for item in listed)
    ]
    if defaults.count(None) > 1:
        raise file.value["defaults"].error("_self_ is listed twice")
    return defaults if None in defaults else [*defaults, None]


def _default(item: Node, own: str, groups: Collection[str]) -> Default:
    if not item.is_mapping:
        group, _, name = item.text().partition("@")[0].rpartition("/")
        keywords, names = [], item.holding(name)
    elif len(item.value) == 1:
        ((key, names),) = item.value.items()
        *keywords, group = key.partition("@")[0].split() or [""]
    else:
        raise item.expected("a name, or one `group: names`")
    for keyword in keywords:
        item.holding(keyword).choice("keyword", ("optional", "override"))
    group = group.strip("/") or own
    if group not in groups:
        raise item.error(unknown("group", group, groups))
    if "override" in keywords and group == own:
        raise item.error(f"a file of conf/{own}/ can be inherited, but not overridden")
    action: Action = "set" if "override" in keywords else "add"
    return Default(group, replace(names, action=action), "optional" in keywords)
