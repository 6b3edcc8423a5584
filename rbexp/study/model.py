"""What a study is made of: plain, frozen records that need neither Hydra nor JAX."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rbexp.config.errors import ConfigError
from rbexp.config.plot import Plot
from rbexp.config.settings import Formula, Settings

__all__ = ["Cell", "ConfigError", "Entry", "Experiment", "Study"]


@dataclass(frozen=True)
class Cell:
    """One process, integrator, `n_div` and `T`, with all its costs on the same paths.

    `name` is the cell's folder: a readable part, then a hash of all that decides its numbers.
    """

    name: str
    seed: int
    settings: Settings


@dataclass(frozen=True)
class Entry:
    """A cell as one experiment names it: manifold `so3`, label `SO(3)`, integrator `ito`.

    `axes` holds its value on each of the experiment's `axes` that applies to it. Anything but a
    number is shown as short text, which differs from that of the axis's other values. `exact` holds
    the exact values that the user gave, by cost; they decide no number of the cell.
    """

    manifold: str
    label: str
    integrator: str
    cell: Cell
    axes: dict[str, int | float | str] = field(default_factory=dict)
    exact: dict[str, Formula] = field(default_factory=dict)


@dataclass(frozen=True)
class Experiment:
    """A grid of cells, the resolved `config` that gave it, and its extra report pages.

    `axes` names, as they were written, the axes beyond manifold, integrator, n_div and t_final.
    Each tuple in `linked` holds axes that move together. `code` is a digest of the user's code
    behind the exact values and the plot.
    """

    name: str
    title: str
    description: str
    reports: tuple[str, ...]
    config: dict[str, Any]
    entries: tuple[Entry, ...]
    axes: tuple[str, ...] = ()
    linked: tuple[tuple[str, ...], ...] = ()
    plot: Plot = Plot()
    code: str = ""

    @property
    def has_curves(self) -> bool:
        return any(
            entry.cell.settings.times and entry.cell.settings.costs for entry in self.entries
        )


@dataclass(frozen=True)
class Study:
    """The selected experiments of the study at `root`, and their distinct cells by name.

    `code` holds the digest of each module that has entered the names.
    """

    root: Path
    experiments: dict[str, Experiment]
    cells: dict[str, Cell]
    code: dict[str, str] = field(default_factory=dict)
