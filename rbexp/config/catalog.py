"""The files of `conf/`: found by name in any letter case, read once, and only when used."""

import unicodedata
from contextlib import suppress
from pathlib import Path

from rbexp.config.defaults import read_defaults
from rbexp.config.errors import ConfigError
from rbexp.config.interpolation import mentioned
from rbexp.config.node import Node
from rbexp.config.text import find, fold, unknown
from rbexp.config.yaml_file import read_yaml

GROUPS = ("experiment", "manifold", "integrator", "cost")


class Catalog:
    """The config groups of the study at `root`."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._paths = {group: self._scan(group) for group in GROUPS}
        self._files: dict[Path, Node] = {}
        self._layers: dict[tuple[str, str], list[Node]] = {}

    def _scan(self, group: str) -> dict[str, Path]:
        paths: dict[str, Path] = {}
        spellings: dict[str, Path] = {}
        for path in sorted((self.root / "conf" / group).glob("*")):
            if path.suffix.lower() not in (".yaml", ".yml") or path.name.startswith((".", "~")):
                continue
            if (first := spellings.setdefault(fold(path.stem), path)) != path:
                raise ConfigError(
                    f"conf/{group}: duplicate name: {first.name} and {path.name}; rename one"
                )
            paths[unicodedata.normalize("NFC", path.stem)] = path
        return paths

    def names(self, group: str) -> list[str]:
        return list(self._paths[group])

    def find(self, group: str, name: str) -> str | None:
        """The name of the group's file that `name` spells, if any."""
        return find(name.removesuffix(".yaml"), self._paths[group])

    def main(self) -> Node:
        """The contents of `conf/config.yaml`."""
        path = self.root / "conf" / "config.yaml"
        if not path.is_file():
            raise ConfigError(f"no conf/config.yaml in {self.root}; `rbexp init` lays out a study")
        return self._read(path)

    def file(self, group: str, name: str) -> Node:
        return self._read(self._paths[group][name])

    def _read(self, path: Path) -> Node:
        if path not in self._files:
            node = read_yaml(path, path.relative_to(self.root).as_posix())
            self._files[path] = node.holding(node.fields(["defaults"], others=True))
        return self._files[path]

    def layers(self, group: str, name: Node) -> list[Node]:
        """A named file and those that its `defaults` list brings in, the weakest first."""
        key = group, self._found(group, name)
        if key not in self._layers:
            self._layers[key] = self.expand(self.file(*key), group, (key[1],))
        return self._layers[key]

    def _found(self, group: str, name: Node) -> str:
        found = self.find(group, name.text())
        if found is None:
            raise name.error(unknown(group, name.text(), self.names(group)))
        return found

    def expand(self, file: Node, group: str = "", trail: tuple[str, ...] = ()) -> list[Node]:
        """The layers of a file of `group`, or of `conf/config.yaml`.

        Files of its own group are inherited. In an experiment, `- /manifold: [so3, s2]` and the
        like add to a selection, and with `override` replace it.
        """
        allowed = {"": GROUPS[2:], "experiment": GROUPS}.get(group, (group,))
        layers = []
        for default in read_defaults(file, group, allowed):
            if default is None:
                layers.append(file.without(["defaults"]))
                continue
            names = [
                name.holding(self._found(default.group, name))
                for name in default.names.items()
                if not default.optional or self.find(default.group, name.text())
            ]
            if default.group != group:
                if names or default.names.value is None:
                    layers.append(file.holding({f"{default.group}s": default.names.holding(names)}))
                continue
            for name in names:
                if name.value in trail:
                    raise name.error("these files include each other in a circle")
                layers += self.expand(self.file(group, name.value), group, (*trail, name.value))
        return layers

    def mentions(self, name: str) -> bool:
        """Whether any readable file refers to `name`."""
        for path in (path for paths in self._paths.values() for path in paths.values()):
            with suppress(ConfigError):
                if name in mentioned([self._read(path)]):
                    return True
        return False


def describe(root: Path) -> dict[str, dict[str, str]]:
    """For each config group, its names with a one-line description of each."""
    catalog = Catalog(root)
    catalog.main()
    return {
        group: {name: _summary(catalog.file(group, name)) for name in catalog.names(group)}
        for group in GROUPS
    }


def _summary(file: Node) -> str:
    keys = ("title", "description", "label")
    fields = file.fields(keys, others=True)
    texts = (fields[key].text() for key in keys if key in fields and fields[key].value)
    return " ".join(next(texts, "").split())
