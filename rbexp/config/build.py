"""From a cell's settings to the library's objects."""

import json
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

import rbexp
from rbexp.config import targets
from rbexp.config.expressions import Expression

# The keys whose text is an expression, with its variables.
VARIABLES = {
    "final": ("x",),
    "running": ("x", "t"),
    "constraint": ("x",),
    "metric": ("x", "v"),
    "log_density": ("x",),
    "drift": ("x", "t"),
    "noise": ("x", "t", "dw"),
}
ARRAYS = ("metric", "basis", "origin", "weights")

Settings = dict[str, Any]


def manifold(settings: Settings, root: Path) -> Any:
    if targets.is_target(settings):
        return targets.instantiate(settings, root, call=True)
    held = tuple(targets.instantiate(v, root) for v in settings.values() if targets.is_target(v))
    return _library_manifold(json.dumps(settings), root, tuple(map(id, held)))


@lru_cache(maxsize=256)
def _library_manifold(text: str, root: Path, _held: tuple[int, ...]) -> Any:
    """Built once, or again when the user's functions that it holds have been reloaded."""
    settings = json.loads(text)
    return getattr(rbexp, settings["type"])(**_keywords(settings, root))


def process(settings: Settings, on: Any, root: Path) -> Any:
    return getattr(rbexp, settings["type"])(on, **_keywords(settings, root))


def integrator(settings: Settings, root: Path) -> Any:
    from rbexp.sde.integrators import INTEGRATORS

    if targets.is_target(settings):
        return targets.instantiate(settings, root, call=True)
    return INTEGRATORS[settings["type"]](**_keywords(settings, root))


def cost(settings: Settings, root: Path) -> Any:
    """A `_target_` that is an `rbexp.Cost` gives its part of the same name."""
    parts = _keywords(settings, root)
    return rbexp.Cost(
        **{key: getattr(f, key) if isinstance(f, rbexp.Cost) else f for key, f in parts.items()}
    )


def _keywords(settings: Settings, root: Path) -> dict[str, Any]:
    return {key: _argument(key, value, root) for key, value in settings.items() if key != "type"}


def _argument(key: str, value: Any, root: Path) -> Any:
    if targets.is_target(value):
        return targets.instantiate(value, root)
    if isinstance(value, str) and key in VARIABLES:
        return Expression(value, VARIABLES[key])
    if isinstance(value, list):
        return np.array(value) if key in ARRAYS else tuple(value)
    return value
