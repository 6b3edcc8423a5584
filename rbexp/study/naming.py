"""A cell's folder name and seed, which depend on its settings and never on their names."""

import hashlib
import json
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib

from rbexp.config import build, targets
from rbexp.config.constructors import constructor
from rbexp.config.settings import Settings
from rbexp.geometry.fields import Kind
from rbexp.study.model import Cell
from rbexp.study.sources import Sources

# Between the settings and the library, these decide numbers too. What they import does not.
_BUILDERS = (
    "study.build",
    "study.condensed",
    "config.build",
    "config.constructors",
    "config.expressions",
)


class Namer:
    """Names the cells of one loading of a study."""

    def __init__(self, root: Path) -> None:
        self.root, self.sources = root, Sources(root)
        builders = [self.sources.own_digest(f"rbexp.{module}") for module in _BUILDERS]
        versions = [jax.__version__, jaxlib.__version__]
        self._shared = _digest([self.sources.digests(["rbexp.sde.simulate"]), builders, versions])
        self._of_modules = cache(lambda modules: _digest(self.sources.digests(modules)))
        self._of_target = cache(lambda dotted: _digest(self.sources.of_target(dotted)))
        # By the identity of the parts, which cells share. The settings keep those alive.
        self._families: dict[tuple[int, ...], tuple[Settings, str, str, str]] = {}

    def cell(self, settings: Settings, seed: int) -> Cell:
        """The cell of these settings and of the `seed` that the user wrote.

        Its own seed leaves out the integrator, the costs, the times, the region and the end point,
        so that these share their noise, and the size and type of the sample, so that more paths
        extend it. With coupled noise it leaves out `n_div`. It has 52 bits, and so survives JSON
        and spreadsheets.
        """
        parts = (
            settings.manifold,
            settings.process,
            settings.x0,
            settings.costs,
            settings.integrator,
            settings.region,
            settings.x_end,
        )
        key = tuple(map(id, parts))
        if key not in self._families:
            self._families[key] = self._family(settings)
        _, stem, sample, code = self._families[key]
        steps = settings.noise_div or settings.n_div
        own_seed = int(_hash(f"{seed} {sample} {settings.t_final.hex()} {steps}")[:13], 16)
        t_final = f"{settings.t_final:g}".replace("+", "")
        whole = _hash(f"{code} {own_seed} {settings.keywords()}")[:12]
        return Cell(f"{stem}-T{t_final}-n{settings.n_div}-{whole}", own_seed, settings)

    def of_targets(self, data: Any) -> str:
        """A digest of the code behind every `_target_` in plain `data`."""
        return _digest({dotted: self._of_target(dotted) for dotted in _targets(data)})

    def _family(self, settings: Settings) -> tuple[Settings, str, str, str]:
        """The readable start of a name, the digest behind the seed, and that of all the rest."""
        data = {k: v for k, v in settings.to_json().items() if k not in settings.keywords()}
        process = build.process(
            settings.process, build.place(settings.manifold, settings.x0, self.root), self.root
        )
        built = *process.manifold._parts, process, build.integrator(settings.integrator, self.root)
        modules = frozenset(cls.__module__ for part in built for cls in type(part).__mro__)
        modules |= set() if settings.x_end is None else {"rbexp.sde.bridges.simulate"}
        code = _digest([self._shared, data, self.of_targets(data), self._of_modules(modules)])
        space = settings.manifold
        keys = constructor("manifold", space.type, space.imported, self.root).keys
        sizes = [space.arguments.get(name) for name, key in keys.items() if key.kind is Kind.COUNT]
        size = "x".join(str(size) for size in sizes[:3] if isinstance(size, int))
        stem = f"{_word(space.type)}{size}-{_word(settings.integrator.type)}"
        return settings, stem, _digest([data["manifold"], data["process"], data["x0"]]), code


def _digest(value: Any) -> str:
    """A hash of plain data that ignores the order of keys and tells no `2` from `2.0`."""
    return _hash(json.dumps(_normal(value), sort_keys=True))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _normal(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _normal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_normal(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _targets(value: Any) -> Iterator[str]:
    if targets.is_target(value):
        yield value["_target_"]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _targets(item)


def _word(dotted: str) -> str:
    return re.sub(r"[^a-z0-9_]", "", re.split("[.:]", dotted)[-1].lower())[:30] or "own"
