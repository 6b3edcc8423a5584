"""`_target_`: the user's own Python, imported from beside the Snakefile or from a package."""

import importlib
import inspect
import json
import pkgutil
import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

RESERVED = ("type", "_target_", "_partial_")

_lock = threading.RLock()
_local: dict[str, tuple[Path, Path, bytes]] = {}  # module: its study, its file, its source
_instances: dict[tuple[str, Path, bool], Any] = {}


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
    _instances.clear()


def _source(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""


def arguments(spec: dict[str, Any], root: Path) -> dict[str, Any]:
    """The keyword arguments written beside a `_target_`, nested targets instantiated."""

    def built(value: Any) -> Any:
        if is_target(value):
            return instantiate(value, root)
        if isinstance(value, dict):
            return {key: built(item) for key, item in value.items()}
        return [built(item) for item in value] if isinstance(value, list) else value

    return {key: built(value) for key, value in spec.items() if key not in RESERVED}


def instantiate(spec: dict[str, Any], root: Path, call: bool = False) -> Any:
    """Call the target with its arguments, or bind them if it still needs others, such as `x`.

    Equal specifications give the same object, so that cells share compiled kernels.
    """
    key = (json.dumps(spec, sort_keys=True), root, call)
    with _lock:
        if key not in _instances:
            _instances[key] = _instantiate(spec, root, call)
        return _instances[key]


def _instantiate(spec: dict[str, Any], root: Path, call: bool) -> Any:
    target, keywords = locate(spec["_target_"], root), arguments(spec, root)
    if not callable(target) and not keywords:
        return target
    if call or not (spec.get("_partial_") or _needs_more(target, keywords)):
        return target(**keywords)
    return partial(target, **keywords) if keywords else target


def _needs_more(target: Any, keywords: dict[str, Any]) -> bool:
    if inspect.isclass(target):
        return False
    try:
        parameters = inspect.signature(target).parameters.values()
    except ValueError:
        return True
    return any(
        p.default is p.empty and p.kind != p.VAR_KEYWORD and p.name not in keywords
        for p in parameters
    )
