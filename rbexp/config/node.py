"""A configuration value that remembers where it was written, and can be read as a type."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

from rbexp.config.errors import ConfigError
from rbexp.config.text import find, fold, parse_number, shorten, unknown

Action = Literal["set", "change", "add", "delete"]
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True, slots=True)
class Node:
    """A scalar, a list of nodes or a mapping to nodes, from a file's line or an override.

    `action` is what the node does to an earlier value of its key. Files always `set`; the
    overrides `a.b=1`, `+a.b=1` and `~a.b` `change`, `add` to and `delete` from the mapping `a`.
    """

    value: Any
    source: str
    key: str = ""
    action: Action = "set"

    @classmethod
    def of(cls, value: Any, source: str, key: str = "") -> "Node":
        """Wrap plain data."""
        if isinstance(value, dict):
            value = {str(k): cls.of(v, source, join(key, str(k))) for k, v in value.items()}
        elif isinstance(value, list):
            value = [cls.of(item, source, key) for item in value]
        return cls(value, source, key)

    def holding(self, value: Any) -> "Node":
        return replace(self, value=value)

    def error(self, cause: str) -> ConfigError:
        return ConfigError(": ".join(part for part in (self.source, self.key, cause) if part))

    def expected(self, what: str) -> ConfigError:
        found = "empty" if self.value is None else shorten(repr(self.plain()))
        return self.error(f"must be {what}, not {found}")

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.value, dict)

    def plain(self) -> Any:
        if self.is_mapping:
            return {key: node.plain() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value

    def items(self) -> list["Node"]:
        """The items of a list; a lone value is a list of one."""
        if isinstance(self.value, list):
            return self.value
        return [] if self.value is None else [self]

    def mapping(self) -> dict[str, "Node"]:
        if self.value is not None and not self.is_mapping:
            raise self.expected("a mapping of keys to values")
        return dict(self.value or {})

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
        value = self.scalar()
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
        if word not in _FLAGS:
            raise self.expected("true or false")
        return _FLAGS[word]

    def number(self) -> float:
        return float(self._numeric("a number")) + 0.0  # the sum turns -0.0 into 0.0

    def positive(self) -> float:
        if self._numeric("a positive number") <= 0:
            raise self.expected("a positive number")
        return self.number()

    def count(self, limit: int, least: int = 1) -> int:
        what = "a positive whole number" if least == 1 else f"a whole number from {least} up"
        value = self._numeric(what)
        if value != int(value) or value < least:
            raise self.expected(what)
        if value > limit:
            raise self.error(f"{shorten(str(value))} is past the limit of {limit:,}")
        return int(value)

    def _numeric(self, what: str) -> int | float:
        value = self.scalar()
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
    return f"{parent}.{key}" if parent else key
