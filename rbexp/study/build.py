"""From a cell to the call that simulates it."""

from pathlib import Path
from typing import Any

import numpy as np

from rbexp.config import build
from rbexp.study.model import Cell, Experiment


def simulation(cell: Cell, root: Path) -> dict[str, Any]:
    """The keyword arguments of `rbexp.simulate` for a cell of the study at `root`."""
    settings, root = cell.settings, root.resolve()
    return {
        "process": build.process(settings.process, settings.manifold, root),
        "integrator": build.integrator(settings.integrator, root),
        "costs": {name: build.cost(cost, root) for name, cost in settings.costs.items()},
        "x0": None if settings.x0 is None else np.array(settings.x0),
        "region": build.argument(settings.region, root, build.REGION),
        "seed": cell.seed,
        **settings.keywords(),
    }


def cloud(experiment: Experiment, cell: Cell, root: Path) -> Any:
    """The function that gives the two coordinates in which a cell's points are drawn."""
    return build.argument(experiment.plot.cloud, root.resolve(), build.CLOUD)
