"""From a cell to the call that simulates it."""

from pathlib import Path
from typing import Any

import numpy as np

from rbexp.config import build
from rbexp.study.model import Cell


def simulation(cell: Cell, root: Path) -> dict[str, Any]:
    """The keyword arguments of `rbexp.simulate` for a cell of the study at `root`."""
    settings, root = cell.settings, root.resolve()
    return {
        "process": build.process(settings.process, settings.manifold, root),
        "integrator": build.integrator(settings.integrator, root),
        "costs": {name: build.cost(cost, root) for name, cost in settings.costs.items()},
        "x0": None if settings.x0 is None else np.array(settings.x0),
        "seed": cell.seed,
        **settings.keywords(),
    }
