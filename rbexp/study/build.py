"""From a cell to the call that simulates it."""

from pathlib import Path
from typing import Any

import numpy as np

from rbexp.config import build
from rbexp.study.model import Cell


def simulation(cell: Cell, root: Path) -> dict[str, Any]:
    """The keyword arguments of `rbexp.simulate` for a cell of the study at `root`."""
    settings, root = cell.settings.to_json(), root.resolve()
    plain = ("t_final", "n_div", "n_path", "noise_div", "dtype", "keep_final")
    manifold = build.manifold(settings["manifold"], root)
    return {
        "process": build.process(settings["process"], manifold, root),
        "integrator": build.integrator(settings["integrator"], root),
        "costs": {name: build.cost(parts, root) for name, parts in settings["costs"].items()},
        "x0": None if settings["x0"] is None else np.array(settings["x0"]),
        "seed": cell.seed,
        **{key: settings[key] for key in plain},
    }
