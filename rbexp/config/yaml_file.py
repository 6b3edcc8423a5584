"""YAML files as nodes that know their lines. No tag builds an object."""

import re
from pathlib import Path

import yaml

from rbexp.config import limits
from rbexp.config.errors import ConfigError
from rbexp.config.node import FLAGS, Node, join
from rbexp.config.text import decode, parse_number, read_bytes

_WORDS = {"": None, "~": None, "null": None, "none": None, **FLAGS}
# Numbers of YAML beyond the decimal ones: .inf, 0x1F, 1_00.
_OTHER_NUMBER = re.compile(r"[-+]?(\.(inf|nan)|0x[\da-f]+|0b[01]+|[1-9][\d_]*(\.[\d_]*)?)", re.I)
_UNTAGGED = "untagged"
_STANDARD_TAG = re.compile(rf"{_UNTAGGED}|tag:yaml.org,2002:(str|int|float|bool|null|seq|map)")


class _Loader(yaml.BaseLoader):
    """Leaves plain scalars unresolved: YAML 1.1 would read `010` as 8, and `-.5` as text."""

    def resolve(self, kind: type, value: str, implicit: tuple[bool, bool]) -> str:
        return _UNTAGGED


def read_yaml(path: Path, source: str) -> Node:
    """The mapping in the file at `path`, which errors call `source`."""
    text = decode(read_bytes(path, source, limits.YAML_BYTES), source)
    text = re.sub(r"[ \t]+$", "", text.replace("\N{NO-BREAK SPACE}", " "), flags=re.MULTILINE)
    text = re.sub(r"(?<=\S)\t+", " ", text)
    try:
        tree = yaml.compose(text, _Loader)
    except yaml.YAMLError as error:
        raise _syntax_error(error, text, source) from None
    except RecursionError:
        raise ConfigError(f"{source}: nested deeper than {limits.YAML_DEPTH} levels") from None
    if tree is None:
        return Node({}, source)
    root = _Converter(source).convert(tree, "", tree.start_mark.line, 0)
    return Node(root.mapping(), source)


def _syntax_error(error: yaml.YAMLError, text: str, source: str) -> ConfigError:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return ConfigError(f"{source}: invalid YAML: {str(error).splitlines()[0]}")
    number = error.problem_mark.line
    line = text.split("\n")[number]
    cause = ", ".join(part for part in (error.context, error.problem) if part)
    if "\t" in line:
        cause = "indent with spaces, not tabs"
    elif re.search(r"\w\[|[@*]", line):
        cause += " (put expressions in quotes)"
    return ConfigError(f"{source}:{number + 1}: invalid YAML: {cause}")


class _Converter:
    """Turns PyYAML's tree into nodes, counting them, since aliases can multiply a small file."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.count = 0

    def convert(self, tree: yaml.Node, key: str, line: int, depth: int) -> Node:
        node = Node(None, f"{self.source}:{line + 1}", key)
        self.count += 1
        if self.count > limits.YAML_VALUES:
            raise ConfigError(f"{self.source}: holds more than {limits.YAML_VALUES:,} values")
        if depth > limits.YAML_DEPTH:
            raise ConfigError(f"{node.source}: nested deeper than {limits.YAML_DEPTH} levels")
        if not _STANDARD_TAG.fullmatch(tree.tag):
            raise node.error(f"the YAML tag {tree.tag} is not supported")
        if isinstance(tree, yaml.MappingNode):
            return node.holding(self.mapping(tree, node, depth + 1))
        if isinstance(tree, yaml.SequenceNode):
            items = [
                self.convert(item, key, item.start_mark.line, depth + 1) for item in tree.value
            ]
            return node.holding(items)
        if getattr(tree, "style", None) or tree.tag.endswith(":str"):
            return node.holding(tree.value)
        if (word := tree.value.lower()) in _WORDS:
            spelling = "" if word in ("", "~", "null") else tree.value
            return Node(_WORDS[word], node.source, key, word=spelling)
        number = parse_number(tree.value)
        if number is None and _OTHER_NUMBER.fullmatch(tree.value):
            number = yaml.safe_load(tree.value)
        return node.holding(tree.value if number is None else number)

    def mapping(self, tree: yaml.MappingNode, parent: Node, depth: int) -> dict[str, Node]:
        inherited: dict[str, Node] = {}
        own: dict[str, Node] = {}
        for key, value in tree.value:
            if not isinstance(key, yaml.ScalarNode):
                raise parent.error("a key must be a name (put expressions in quotes)")
            name = key.value.strip()
            path = parent.key if name == "<<" else join(parent.key, name)
            node = self.convert(value, path, key.start_mark.line, depth)
            if name == "<<":
                for merged in node.items():
                    inherited = merged.mapping() | inherited
            elif name in own:
                raise node.error(f"duplicate key; it is also at {own[name].source}")
            else:
                own[name] = node
        return inherited | own
