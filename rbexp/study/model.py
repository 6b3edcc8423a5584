"""What a study is made of: plain, frozen records that need neither Hydra nor JAX."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


class ConfigError(ValueError):
    """A mistake in the configuration. The message says where, which key and why."""


@dataclass(frozen=True)
class Cell:
    """One process, integrator, `n_div` and `T`, with all its costs on the same paths.

    `name` is the cell's folder: a readable part, then a hash of all that decides its numbers.

    `settings` is JSON-plain and self-contained, and must not be changed (cells share its parts):

    - `manifold`: `{"type": "SO", ...}` with every constructor argument, defaults included;
    - `process`: `{"type": "BrownianMotion", "diffusion": 0.5}` and the like;
    - `integrator`: `{"type": "ito", ...}` with its options;
    - `costs`: `{name: {"final": f, "running": g}}`, each an expression, a
      `{"_target_": ...}` mapping or None;
    - `x0`, `t_final`, `n_div`, `n_path`, `noise_div`, `dtype`, `keep_final`.

    The user's own manifold or integrator has its dotted path as both `type` and `_target_`.
    """

    name: str
    seed: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """A cell as one experiment names it: manifold `so3`, label `SO(3)`, integrator `ito`."""

    manifold: str
    label: str
    integrator: str
    cell: Cell


@dataclass(frozen=True)
class Experiment:
    """A grid of cells, the resolved `config` that gave it, and its extra report pages."""

    name: str
    title: str
    description: str
    reports: tuple[str, ...]
    config: dict[str, Any]
    entries: tuple[Entry, ...]


@dataclass(frozen=True)
class Study:
    """The selected experiments of the study at `root`, and their distinct cells by name."""

    root: Path
    experiments: dict[str, Experiment]
    cells: dict[str, Cell]
