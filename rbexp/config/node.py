"""A configuration value that remembers where it was written, and can be read as a type."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from rbexp.config.errors import ConfigError
from rbexp.config.text import find, fold, parse_number, shorten, unknown

Action = Literal["set", "change", "add", "delete"]
MISSING = "???"  # Hydra's mark of a value that a later layer must give
FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True, slots=True)
class Node:
    """A scalar, a list of nodes or a mapping to nodes, from a file's line or an override.

    `action` is what the node does to an earlier value of its key. Files always `set`; the
    overrides `a.b=1`, `+a.b=1` and `~a.b` `change`, `add` to and `delete` from the mapping `a`.
    `axis` names the axis that gave a value, and `word` is the spelling of one such as `no` or
    `none`, which is text where text is expected.
    """

    value: Any
    source: str
    key: str = ""
    action: Action = "set"
    axis: str = ""
    word: str = ""

    @classmethod
    def of(cls, value: Any, source: str, key: str = "") -> "Node":
        """Wrap plain data."""
        if isinstance(value, dict):
            value = {str(k): cls.of(v, source, join(key, str(k))) for k, v in value.items()}
        elif isinstance(value, list):
            value = [cls.of(item, source, key) for item in value]
        return cls(value, source, key)

    def holding(self, value: Any) -> "Node":
        return Node(value, self.source, self.key, self.action, self.axis)

    def error(self, cause: str) -> ConfigError:
        return ConfigError(": ".join(part for part in (self.source, self.key, cause) if part))

    def expected(self, what: str) -> ConfigError:
        found = "empty" if self.value is None else shorten(repr(self.plain()))
        return self.error(f"must be {what}, not {found}")

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.value, dict)

    @property
    def is_override(self) -> bool:
        return self.source.startswith("override")

    def plain(self) -> Any:
        if self.is_mapping:
            return {
                key: node.plain() for key, node in self.value.items() if node.action != "delete"
            }
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value

    def leaves(self) -> Iterator["Node"]:
        """The scalars and empty containers within."""
        if not (self.value and isinstance(self.value, list | dict)):
            yield self
            return
        for node in self.value.values() if isinstance(self.value, dict) else self.value:
            yield from node.leaves()

    def items(self) -> list["Node"]:
        """The items of a list; a lone value is a list of one."""
        if isinstance(self.value, list):
            return self.value
        return [] if self.value is None else [self]

    def mapping(self) -> dict[str, "Node"]:
        if self.value is not None and not self.is_mapping:
            raise self.expected("a mapping of keys to values")
        return dict(self.value or {})

    def without(self, keys: Collection[str]) -> "Node":
        return self.holding({key: node for key, node in self.mapping().items() if key not in keys})

    def given(self) -> dict[str, "Node"]:
        """The mapping without its empty values, which stand for the defaults."""
        return {key: node for key, node in self.mapping().items() if node.value is not None}

    def flattened(self) -> dict[str, "Node"]:
        """The mapping, with nested mappings spelled out as dotted keys."""
        found: dict[str, Node] = {}
        for key, node in self.mapping().items():
            inner = node.flattened() if node.is_mapping else {"": node}
            found |= {join(key, rest): leaf for rest, leaf in inner.items()}
        return found

    def fields(self, known: Collection[str], others: bool = False) -> dict[str, "Node"]:
        """The mapping with its keys spelled as in `known`; other keys need `others`."""
        fields: dict[str, Node] = {}
        for written, node in self.mapping().items():
            key = find(written, known)
            if key is None and not others:
                raise node.error(unknown("key", written, known))
            if key in fields:
                raise node.error(f"duplicate key; {key!r} is also at {fields[key].source}")
            fields[key or written] = node
        return fields

    def scalar(self) -> Any:
        """The value itself, or the only item of a list."""
        items = self.items()
        return items[0].value if len(items) == 1 else self.value

    def text(self) -> str:
        value = self.word or self.scalar()
        if value is None or isinstance(value, list | dict) or not str(value).strip():
            raise self.expected("text")
        return str(value).strip()

    def choice(self, kind: str, known: Collection[str]) -> str:
        name = find(self.text(), known)
        if name is None:
            raise self.error(unknown(kind, self.text(), known))
        return name

    def flag(self) -> bool:
        word = fold(str(self.scalar()))
        if word not in FLAGS:
            raise self.expected("true or false")
        return FLAGS[word]

    def number(self) -> float:
        return float(self.numeric()) + 0.0  # the sum turns -0.0 into 0.0

    def positive(self) -> float:
        if self.numeric("a positive number") <= 0:
            raise self.expected("a positive number")
        return self.number()

    def count(self, limit: int, least: int = 1) -> int:
        what = "a positive whole number" if least == 1 else f"a whole number from {least} up"
        value = self.numeric(what)
        if value != int(value) or value < least:
            raise self.expected(what)
        if value > limit:
            raise self.error(f"{shorten(str(value))} is past the limit of {limit:,}")
        return int(value)

    def numeric(self, what: str = "a number") -> int | float:
        value = self.scalar()
        if isinstance(value, list) and value:
            what += " (several values go under `sweep:`)"
        if isinstance(value, str):
            if "," in value:
                what += " (no commas inside a number; a list is written [1, 2])"
            value = parse_number(value)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self.expected(what)
        if abs(value) > 1e300 or math.isnan(value):
            raise self.expected("a finite number")
        return value


def join(parent: str, key: str) -> str:
    return f"{parent}.{key}" if parent and key else parent or key
