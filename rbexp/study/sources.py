"""Which source files decide a cell's numbers, and their digests."""

import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from importlib.machinery import PathFinder
from pathlib import Path

import rbexp
from rbexp.study.meaning import meaning

_LIBRARY = Path(rbexp.__file__).parent
_INSTALLED = {"site-packages", "dist-packages"}
# These name every manifold and integrator, and would tie each cell to all of them.
_REGISTRIES = ("rbexp", "rbexp.sde.integrators")


class Sources:
    """Follows imports through rbexp and the user's own modules, without running any.

    Of an installed package only a `_target_`'s version counts. `seen` holds the digest of every
    module that was asked about, and the versions of such packages.
    """

    def __init__(self, root: Path) -> None:
        self._path = [str(root), *sys.path]
        self._file = cache(self._find)
        self._scan = cache(self._read)
        self.seen: dict[str, str] = {}

    def digests(self, modules: Iterable[str]) -> dict[str, str]:
        """The digest of each module's source, and of all that it imports."""
        found: dict[str, str] = {}
        pending, visited = list(modules), set(_REGISTRIES)
        while pending:
            module = pending.pop()
            if module not in visited and self._tracked(module):
                found[module], imported = self._scan(module)
                pending += imported
            visited.add(module)
        return found

    def of_target(self, dotted: str) -> dict[str, str]:
        """What a `_target_` depends on."""
        modules = list(_prefixes(dotted.replace(":", ".")))
        if not self._installed(modules[0]):
            return self.digests([*modules, *_library_modules([dotted])])
        return {modules[0]: self.own_digest(modules[0])}

    def own_digest(self, module: str) -> str:
        """The digest of one module, without its imports."""
        return self._scan(module)[0]

    def _tracked(self, module: str) -> bool:
        file = self._file(module)
        return bool(file and file.is_file() and not self._installed(module))

    def _installed(self, module: str) -> bool:
        file = self._file(module)
        return module.partition(".")[0] != "rbexp" and bool(file and _INSTALLED & set(file.parts))

    def _find(self, module: str) -> Path | None:
        """A module's file, or the folder of a package without `__init__.py`."""
        parent, _, name = module.rpartition(".")
        if module == "rbexp":
            return _LIBRARY / "__init__.py"
        if not parent:
            if module in sys.stdlib_module_names:
                return None
            spec = PathFinder.find_spec(name, self._path)
            places = [spec.origin, *(spec.submodule_search_locations or [])] if spec else []
            places.append(getattr(sys.modules.get(name), "__file__", None))
            return next((Path(place) for place in places if place), None)
        folder = self._file(parent)
        if folder is not None and folder.name == "__init__.py":
            folder = folder.parent
        if folder is None or not folder.is_dir():
            return None
        candidates = (folder / name / "__init__.py", folder / f"{name}.py", folder / name)
        return next((path for path in candidates if path.exists()), None)

    def _read(self, module: str) -> tuple[str, list[str]]:
        file = self._file(module)
        if file is None:
            return "missing", []
        if self._installed(module):
            versions = map(metadata.version, sorted(_distributions().get(module, [])))
            digest, imported = " ".join(versions), list[str]()
        else:
            digest, imported = meaning(file.read_bytes())
        self.seen[module] = digest
        package = module if file.name == "__init__.py" else module.rpartition(".")[0]
        imported = [_absolute(name, package) for name in imported]
        modules = [prefix for name in imported for prefix in _prefixes(name)]
        if module.startswith("rbexp."):
            return digest, [name for name in modules if name.startswith("rbexp.")]
        return digest, modules + _library_modules(imported)


def _absolute(name: str, package: str) -> str:
    level = len(name) - len(name.lstrip("."))
    return f"{package.rsplit('.', level - 1)[0]}.{name[level:]}".lstrip(".") if level else name


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


def _prefixes(dotted: str) -> Iterator[str]:
    parts = dotted.split(".")
    return (".".join(parts[:end]) for end in range(1, len(parts) + 1))


def _library_modules(imported: Iterable[str]) -> list[str]:
    """Where the public names that a user's module mentions, such as `rbexp.SO`, are defined."""
    names = {name.rpartition(".")[2] for name in imported if name.startswith("rbexp.")}
    public = (getattr(rbexp, name) for name in names & set(dir(rbexp)))
    return [value.__module__ for value in public if hasattr(value, "__module__")]
