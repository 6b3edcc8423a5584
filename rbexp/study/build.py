"""From a cell to the call that simulates it."""

from pathlib import Path
from typing import Any

import numpy as np

from rbexp.config import build
from rbexp.config.places import Place
from rbexp.study.model import Cell, Experiment


def place(cell: Cell, root: Path) -> Place:
    """The cell's manifold and start, for its expressions."""
    return build.place(cell.settings.manifold, cell.settings.x0, root.resolve())


def simulation(cell: Cell, root: Path) -> dict[str, Any]:
    """A cell's keyword arguments of `rbexp.simulate`, or with `x_end` of `simulate_bridge`."""
    settings, root = cell.settings, root.resolve()
    on = place(cell, root)
    return {
        "process": build.process(settings.process, on, root),
        "integrator": build.integrator(settings.integrator, root),
        "costs": {name: build.cost(cost, root, on) for name, cost in settings.costs.items()},
        "x0": None if settings.x0 is None else np.array(settings.x0),
        "region": build.argument(settings.region, root, build.REGION, on),
        **({} if settings.x_end is None else {"x_end": np.array(settings.x_end)}),
        "seed": cell.seed,
        **{key: value for key, value in settings.keywords().items() if key != "keep_values"},
    }


def cloud(experiment: Experiment, cell: Cell, root: Path) -> Any:
    """The function that gives the two coordinates in which a cell's points are drawn."""
    return build.argument(experiment.plot.cloud, root.resolve(), build.CLOUD, place(cell, root))
