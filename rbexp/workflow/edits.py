"""Keep a process from running other code than the cells were named for.

A job may start hours after the run, on a node or in a worker that imports the code anew. If the
code had been edited meanwhile, its numbers would be stored under the name of the old code.
"""

import sys
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, Self

from rbexp.study.model import ConfigError, Study
from rbexp.study.sources import Sources

PACKAGES = ("jax", "jaxlib")


class Code(NamedTuple):
    """The digest of each module, and the version of each package, that went into the names."""

    root: Path
    modules: dict[str, str]
    versions: dict[str, str]

    @classmethod
    def of(cls, study: Study) -> Self:
        return cls(study.root, study.code, {name: metadata.version(name) for name in PACKAGES})

    def guard(self) -> None:
        """Check what this process has imported, and from now on each module as it is imported."""
        for name, version in self.versions.items():
            if metadata.version(name) != version:
                raise _changed(f"The version of {name}")
        for name in self.modules.keys() & sys.modules.keys():
            self.find_spec(name)
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, *_: Any) -> None:
        """What `import` calls first. It leaves finding the module to the usual finders."""
        if name in self.modules and Sources(self.root).own_digest(name) != self.modules[name]:
            raise _changed(f"The module {name}")


def _changed(what: str) -> ConfigError:
    return ConfigError(
        f"{what} is not what it was when this run started and named its cells. "
        "Finished cells are safe: run snakemake again."
    )
