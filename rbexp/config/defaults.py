"""Hydra's `defaults` lists, resolved by Hydra over the files of a catalog.

Hydra decides which files take part and in what order. Their contents stay nodes, so that an
error can name its file and line, and no OmegaConf resolver ever sees them.
"""

from typing import TYPE_CHECKING, Any

from hydra._internal.config_repository import ConfigRepository
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.defaults_list import create_defaults_list
from hydra.core.object_type import ObjectType
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from rbexp.config.errors import ConfigError
from rbexp.config.node import Node
from rbexp.config.text import unknown

if TYPE_CHECKING:
    from rbexp.config.catalog import Catalog

_PARTS = ("manifold", "integrator", "cost")


class _Source(ConfigSource):
    """Shows Hydra the `defaults` list of each file, and nothing else of it."""

    def __init__(self, catalog: "Catalog", group: str) -> None:
        super().__init__("rbexp", "rbexp://conf")
        self.catalog = catalog
        self.groups = (group, *_PARTS) if group == "experiment" else (group,)

    @staticmethod
    def scheme() -> str:
        return "rbexp"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return config_path in self.groups

    def is_config(self, config_path: str) -> bool:
        return True  # `locate` refuses a wrong name, with a suggestion

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        return self.catalog.names(config_path) if self.is_group(config_path) else []

    def locate(self, config_path: str) -> tuple[str, str]:
        group, _, name = config_path.rpartition("/")
        group = group.removeprefix("experiment/")
        if group not in self.groups:
            raise ValueError(unknown("group", group, self.groups))
        found = self.catalog.find(group, name)
        if found is None:
            raise ValueError(unknown(group, name, self.catalog.names(group)))
        return group, found

    def load_config(self, config_path: str) -> ConfigResult:
        group, name = self.locate(config_path)
        node = self.catalog.file(group, name).value.get("defaults")
        defaults: Any = []
        if node is not None and group == self.groups[0]:
            defaults = [item.plain() for item in node.items()]
            if "${" in str(defaults):
                raise node.error("interpolation is not supported here")
        if "_self_" not in defaults:
            defaults.append("_self_")
        config = OmegaConf.create({"defaults": defaults})
        return ConfigResult(self.provider, self.path, config, {"package": None})


def expand_defaults(catalog: "Catalog", group: str, name: str) -> list[Node]:
    """The layers of a file, the weakest first.

    Files of its own group are inherited. In an experiment, `- /manifold: [so3, s2]` and the
    like add to its `manifolds`, `integrators` and `costs`.
    """
    node: Node = catalog.file(group, name).value["defaults"]
    source = _Source(catalog, group)
    repository = ConfigRepository(ConfigSearchPathImpl())
    repository.sources = [source]
    try:
        resolved = create_defaults_list(
            repository, f"{group}/{name}", [], prepend_hydra=False, skip_missing=False
        )
    except ConfigError:
        raise
    except RecursionError:
        raise node.error("these files include each other in a circle") from None
    except (HydraException, ValueError) as error:
        raise node.error(" ".join(str(error).split())) from None
    layers = []
    for default in resolved.defaults:
        part, found = source.locate(default.config_path or "")
        if part == group:
            file = catalog.file(part, found)
            layers.append(file.holding({k: v for k, v in file.value.items() if k != "defaults"}))
        else:
            layers.append(
                Node({f"{part}s": Node(found, node.source, node.key, "add")}, node.source)
            )
    return layers
