"""A cell's folder name and seed, which depend on its settings and never on their names."""

import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

import jax
import jaxlib

from rbexp.config import targets
from rbexp.config.grid import Grid, Timing
from rbexp.study.sources import Sources


def digest(value: Any) -> str:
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


def code_digest(sources: Sources, settings: Any, *objects: object) -> str:
    """A hash of `settings`, of the code of their `_target_`s, and of the code of `objects`."""
    modules = {cls.__module__ for value in objects for cls in type(value).__mro__}
    own = {dotted: sources.of_target(dotted) for dotted in _targets(settings)}
    return digest([settings, own, sources.digests(modules)])


def _targets(value: Any) -> Iterator[str]:
    if targets.is_target(value):
        yield value["_target_"]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _targets(item)


def shared_code_digest(sources: Sources) -> str:
    """A hash of the code that every cell runs."""
    study = [
        "rbexp.study.build",
        *(f"rbexp.config.{m}" for m in ("build", "expressions", "targets")),
    ]
    return digest(
        [
            sources.digests(["rbexp.sde.simulate"]),
            [sources.own_digest(module) for module in study],
            [jax.__version__, jaxlib.__version__],
        ]
    )


def cell_seed(problem: str, grid: Grid, timing: Timing) -> int:
    """The seed, from the digest of the manifold, process and start.

    It leaves out the integrator and the costs, so that methods share their noise, and the size
    and type of the sample, so that more paths extend it. With coupled noise it leaves out
    `n_div`. It has 52 bits, and so survives JSON and spreadsheets' floats.
    """
    steps = timing.noise_div or timing.n_div
    return int(_hash(f"{grid.seed} {problem} {timing.t_final.hex()} {steps}")[:13], 16)


def stem(manifold: dict[str, Any], integrator: dict[str, Any]) -> str:
    """The readable start of a name, such as `stiefel5x3-ito`."""
    sizes = [str(manifold[key]) for key in ("dim", "n", "p") if type(manifold.get(key)) is int]
    return f"{_word(manifold['type'])}{'x'.join(sizes)}-{_word(integrator['type'])}"


def _word(dotted: str) -> str:
    return re.sub(r"[^a-z0-9_]", "", re.split("[.:]", dotted)[-1].lower())[:30] or "own"


def cell_name(start: str, code: str, seed: int, grid: Grid, timing: Timing) -> str:
    """`code` is the digest of all else that decides the cell's numbers."""
    rest = [seed, timing.t_final.hex(), *timing[1:], grid.n_path, grid.dtype, grid.keep_final]
    t_final = f"{timing.t_final:g}".replace("+", "")
    return f"{start}-T{t_final}-n{timing.n_div}-{_hash(f'{code} {rest}')[:12]}"
