"""`_target_`: the user's own Python, imported from beside the Snakefile or from a package."""

import importlib
import pkgutil
import sys
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

Made = TypeVar("Made")

_MOST_MADE = 10_000  # bounds the memory of a long session

_lock = threading.RLock()
_local: dict[str, tuple[Path, Path, bytes]] = {}  # module: its study, its file, its source
_made: dict[tuple[Hashable, Path], Any] = {}


def is_target(value: Any) -> bool:
    return isinstance(value, dict) and "_target_" in value


def locate(dotted: str, root: Path) -> Any:
    """Import the object at a dotted path, with the study's folder first on the module path."""
    with _lock:
        if any(study != root for study, _, _ in _local.values()):
            _forget(root)
        if str(root) in sys.path:
            sys.path.remove(str(root))
        sys.path.insert(0, str(root))  # it stays, for imports inside the user's functions
        importlib.invalidate_caches()
        # Bytecode is matched by size and whole seconds, so it can outlive a quick edit.
        writes_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        before = set(sys.modules)
        try:
            return pkgutil.resolve_name(dotted)
        finally:
            sys.dont_write_bytecode = writes_bytecode
            _remember(set(sys.modules) - before, root)


def _remember(names: set[str], root: Path) -> None:
    for name in names:
        top = name.partition(".")[0]
        if top != "rbexp" and ((root / top).is_dir() or (root / f"{top}.py").is_file()):
            file = Path(getattr(sys.modules.get(name), "__file__", None) or root / top)
            if file.is_relative_to(root):
                _local[name] = (root, file, _source(file))


def refresh(root: Path) -> None:
    """Have the user's modules load anew if they were edited, so that code and cell names agree."""
    with _lock:
        if any(study != root or _source(file) != text for study, file, text in _local.values()):
            _forget(root)


def _forget(root: Path) -> None:
    for name, (study, _, _) in _local.items():
        sys.modules.pop(name, None)
        if study != root and str(study) in sys.path:
            sys.path.remove(str(study))
    _local.clear()
    _made.clear()


def _source(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""


def cached(key: Hashable, root: Path, make: Callable[[], Made]) -> Made:
    """`make()`, made once for each key until the user's modules load anew.

    So cells with equal settings get the same objects, and share compiled kernels.
    """
    with _lock:
        if (key, root) not in _made:
            if len(_made) >= _MOST_MADE:
                _made.clear()
            _made[key, root] = make()
        return _made[key, root]
