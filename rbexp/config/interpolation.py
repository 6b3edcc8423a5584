"""`${...}`, which OmegaConf resolves, and what a value refers to through it."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache, reduce
from typing import Any

from omegaconf import Container, OmegaConf
from omegaconf.errors import GrammarParseError, InterpolationKeyError, OmegaConfBaseException

from rbexp.config.node import MISSING, Node
from rbexp.config.text import find, unknown

_NESTED = reduce(lambda inner, _: rf"(?:[^{{}}]|\{{{inner}\}})*", range(5), "[^{}]*")
_INTERPOLATION = re.compile(rf"(?<!\\)\$\{{{_NESTED}\}}")
_WORD = re.compile(r"[\w-]+")
_OPERAND = "rbexp.operand"


def _plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if isinstance(value, Container) else value


def _operand(value: Any) -> str:
    """A value as part of an expression, where `${a}**2` must square a negative `a` too."""
    text = str(_plain(value))
    return f"({text})" if text.startswith("-") else text


@lru_cache(maxsize=4096)
def _words(text: str) -> frozenset[str]:
    return frozenset(_WORD.findall(" ".join(_INTERPOLATION.findall(text))))


def mentioned(nodes: Iterable[Node]) -> set[str]:
    """The names that stand inside any `${...}` of these nodes."""
    leaves = (leaf.value for node in nodes for leaf in node.leaves())
    return {word for text in leaves if isinstance(text, str) for word in _words(text)}


def is_literal(node: Node) -> bool:
    texts = (leaf.value for leaf in node.leaves() if isinstance(leaf.value, str))
    return not any("${" in text or text == MISSING for text in texts)


class Namespace:
    """The keys that references can reach.

    A reference may spell one of `known` in any letter case. `manifold` is the name of the manifold
    whose keys these are, so that `${manifolds.s2.radius}` and `${manifold.radius}` reach them too.
    """

    def __init__(self, keys: dict[str, Node], known: Collection[str] = (), manifold: str = ""):
        self.keys, self.known, self.manifold = keys, known, manifold

    def reached(self, nodes: Iterable[Node]) -> dict[str, Node]:
        """The keys that these nodes refer to, directly or not."""
        found: dict[str, Node] = {}
        while names := (set(map(self._spelled, mentioned(nodes))) & set(self.keys)) - set(found):
            nodes = [self.keys[name] for name in names]
            found |= {name: self.keys[name] for name in names}
        return found

    def resolve(self, node: Node, *path: str) -> Node:
        """`node` without references. Relative ones start from `path`, its place among the keys."""
        if is_literal(node):
            return node
        path = path or ("",)
        tree = {path[0]: self.keys.get(path[0], node)}
        tree |= self.reached(list(tree.values()))
        if not OmegaConf.has_resolver(_OPERAND):
            OmegaConf.register_new_resolver(_OPERAND, _operand, replace=True)
        try:
            config = OmegaConf.create(self._prepared(node.holding(tree).plain()))
        except GrammarParseError as error:
            key = str(error.full_key).partition("[")[0]
            culprit = node.holding(tree).flattened().get(key, node)
            raise culprit.error("holds a ${...} that is not in OmegaConf's grammar") from None
        return self._resolved(node, reduce(lambda c, key: c[key], path[:-1], config), path[-1])

    def _resolved(self, node: Node, parent: Any, key: str | int) -> Node:
        if is_literal(node):
            return node
        if node.is_mapping:
            return node.holding(
                {k: self._resolved(v, parent[key], k) for k, v in node.value.items()}
            )
        if isinstance(node.value, list):
            return node.holding(
                [self._resolved(v, parent[key], k) for k, v in enumerate(node.value)]
            )
        if node.value == MISSING:
            raise node.error(f"is {MISSING}, so a later file or an override must give it")
        try:
            return Node.of(_plain(parent[key]), node.source, node.key)
        except (OmegaConfBaseException, RecursionError) as error:
            cause = str(error).partition("\n")[0]
            if isinstance(error, InterpolationKeyError) and (name := re.search("'(.*)'", cause)):
                written = re.search(rf"\.+{re.escape(name[1])}\b", node.value) or [name[1]]
                known = [*self.keys, *node.holding(self.keys).flattened()]
                cause = unknown("reference", written[0], known)
            elif "ecursi" in cause:
                cause = f"{node.value} refers to itself"
            raise node.error(cause) from None

    def _spelled(self, word: str) -> str:
        return word if word in self.keys else find(word, self.known) or word

    def _prepared(self, value: Any) -> Any:
        """`value` with its references as OmegaConf must see them."""
        if isinstance(value, dict):
            return {key: self._prepared(item) for key, item in value.items()}
        if not isinstance(value, str):
            return list(map(self._prepared, value)) if isinstance(value, list) else value
        # A power has a key `manifold` of its own, and there `${manifold.radius}` reads that.
        short = "" if "manifold" in self.keys else r"|manifold\."
        own = rf"(?:manifolds\.{re.escape(self.manifold)}\.{short})?"
        value = re.sub(
            rf"(?<!\\)(\$\{{\s*){own}([\w-]+)(?=\s*[.\[}}])",
            lambda match: match[1] + self._spelled(match[2]),
            value,
        )
        if _INTERPOLATION.fullmatch(value.strip()):
            return value.strip()
        return _INTERPOLATION.sub(lambda match: f"${{{_OPERAND}:{match[0]}}}", value)
