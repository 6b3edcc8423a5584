"""Which source files decide a cell's numbers, and their digests."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from importlib import metadata
from importlib.machinery import PathFinder
from pathlib import Path

import rbexp

_LIBRARY = Path(rbexp.__file__).parent
_INSTALLED = {"site-packages", "dist-packages"}


class Sources:
    """Follows imports through rbexp and the user's own modules, without running any.

    rbexp's `__init__.py` files are left out: they name every manifold and integrator, and would
    tie each cell to all of them. Of an installed package only a `_target_`'s version counts.
    """

    def __init__(self, root: Path) -> None:
        self._path = [str(root), *sys.path]
        self._file = cache(self._find)
        self._scan = cache(self._read)

    def digests(self, modules: Iterable[str]) -> dict[str, str]:
        """The digest of each module's source, and of all that it imports."""
        found: dict[str, str] = {}
        pending, seen = list(modules), set()
        while pending:
            module = pending.pop()
            if module not in seen and self._tracked(module):
                found[module], imported = self._scan(module)
                pending += imported
            seen.add(module)
        return found

    def of_target(self, dotted: str) -> dict[str, str]:
        """What a `_target_` depends on."""
        modules = list(_prefixes(dotted.replace(":", ".")))
        file = self._file(modules[0])
        if modules[0] == "rbexp" or file is None or not _INSTALLED & set(file.parts):
            return self.digests([*modules, *_library_modules([dotted])])
        return {name: metadata.version(name) for name in _distributions().get(modules[0], [])}

    def own_digest(self, module: str) -> str:
        """The digest of one module, without its imports."""
        return self._scan(module)[0]

    def _tracked(self, module: str) -> bool:
        file = self._file(module)
        if file is None or not file.is_file():
            return False
        if module.partition(".")[0] == "rbexp":
            return file.name != "__init__.py"
        return not _INSTALLED & set(file.parts)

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
        assert file is not None
        source = file.read_bytes().removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")
        package = module if file.name == "__init__.py" else module.rpartition(".")[0]
        imported = _imports(source, package) if file.suffix == ".py" else ()
        modules = [prefix for name in imported for prefix in _prefixes(name)]
        if module.startswith("rbexp."):
            modules = [name for name in modules if name.startswith("rbexp.")]
        else:
            modules += _library_modules(imported)
        return hashlib.sha256(source).hexdigest(), modules


@cache
def _distributions() -> dict[str, list[str]]:
    return dict(metadata.packages_distributions())


def _prefixes(dotted: str) -> Iterator[str]:
    parts = dotted.split(".")
    return (".".join(parts[:end]) for end in range(1, len(parts) + 1))


def _library_modules(imported: Iterable[str]) -> list[str]:
    """Where the public names that a user's module mentions, such as `rbexp.SO`, are defined."""
    names = {name.rpartition(".")[2] for name in imported if name.startswith("rbexp.")}
    public = (getattr(rbexp, name) for name in names & set(rbexp.__all__))
    return [value.__module__ for value in public if hasattr(value, "__module__")]


@lru_cache(maxsize=1024)
def _imports(source: bytes, package: str) -> tuple[str, ...]:
    """The dotted names that a module imports, in functions too; not all of them are modules."""
    try:
        tree = ast.parse(source)
    except SyntaxError:
        return ()  # importing it fails with a better message, if it is ever imported
    names: list[str] = []
    for node in _statements(tree) if package.startswith("rbexp") else ast.walk(tree):
        match node:
            case ast.Import(aliases):
                names += [alias.name for alias in aliases]
            case ast.ImportFrom(module, aliases, level):
                base = package.rsplit(".", level - 1)[0] if level else ""
                names += [".".join(filter(None, (base, module, a.name))) for a in aliases]
            case ast.Attribute(ast.Name("rbexp"), name):
                names.append(f"rbexp.{name}")
    return tuple(names)


def _statements(tree: ast.AST) -> Iterator[ast.AST]:
    """Every statement; several times faster than `ast.walk`, which visits expressions too."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for statement in getattr(tree, field, ()):
            yield statement
            yield from _statements(statement)
