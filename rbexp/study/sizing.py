"""Rough time and memory of cells, and from those the shards and batches that make up jobs."""

import hashlib
import itertools
import json
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from rbexp.study.build import simulation
from rbexp.study.model import Cell, Study

COMPILE_SECONDS = 3
BATCH_SECONDS = 600
MAX_SHARDS = 1000

# Time of a step, in units of the Ito step on a built-in manifold of the same shape.
STEP_FACTORS = {"ito": 1, "geodesic": 1.5, "geodesic_walk": 1.5, "stratonovich": 2}
OTHER_STEP_FACTOR = 3
AUTODIFF_FACTOR = 5


@dataclass(frozen=True)
class Size:
    """Seconds on one core, compilation aside, and the megabytes of the results."""

    seconds: float
    megabytes: float


_shapes: dict[str, tuple[int, ...]] = {}


def size(cell: Cell, root: Path, n_path: int | None = None) -> Size:
    """The size of a cell, or of `n_path` of its paths; good to a factor of a few."""
    settings = cell.settings
    n_path = n_path or settings["n_path"]
    manifold = json.dumps(settings["manifold"])
    if manifold not in _shapes:
        _shapes[manifold] = simulation(cell, root)["process"].manifold.shape
    shape = _shapes[manifold]
    entries = math.prod(shape)
    products = entries * shape[-1] if len(shape) > 1 else entries
    step_ns = (20 + 4 * entries + products) * STEP_FACTORS.get(
        settings["integrator"]["type"], OTHER_STEP_FACTOR
    )
    if settings["manifold"]["type"] == "LevelSet" or "_target_" in settings["manifold"]:
        step_ns *= AUTODIFF_FACTOR
    path_ns = step_ns * settings["n_div"] + 3 * entries * (settings["noise_div"] or 0)
    numbers = 4 + len(settings["costs"]) + entries * settings["keep_final"]
    return Size(seconds=n_path * path_ns * 1e-9, megabytes=n_path * numbers * 8e-6)


def kernel(cell: Cell) -> str:
    """Equal for cells that share one compiled kernel."""
    parts = ("manifold", "process", "integrator", "costs", "dtype", "keep_final")
    return json.dumps([cell.settings[part] for part in parts])


def shards(cell: Cell, paths_per_job: int) -> list[range]:
    """A cell's paths in nearly equal runs; a single run for a cell that needs no splitting."""
    n_path = cell.settings["n_path"]
    count = min(math.ceil(n_path / paths_per_job), MAX_SHARDS)
    edges = [n_path * index // count for index in range(count + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def batches(study: Study, cells: list[Cell]) -> dict[str, list[Cell]]:
    """Pack cells into named batches of about BATCH_SECONDS, those of one kernel side by side.

    The cells of a batch serve the same experiments, so a failure holds up no other experiment.
    """
    users: dict[str, dict[str, None]] = defaultdict(dict)
    for experiment in study.experiments.values():
        for entry in experiment.entries:
            users[entry.cell.name][experiment.name] = None
    packed: list[list[Cell]] = []
    seconds, last_users, last_kernel = 0.0, None, None
    for cell in sorted(cells, key=lambda cell: (list(users[cell.name]), kernel(cell), cell.name)):
        own = size(cell, study.root).seconds
        if users[cell.name] != last_users or seconds + own > BATCH_SECONDS:
            packed.append([])
            seconds, last_users, last_kernel = 0.0, users[cell.name], None
        seconds += own + COMPILE_SECONDS * (kernel(cell) != last_kernel)
        last_kernel = kernel(cell)
        packed[-1].append(cell)
    return {_batch_name(batch): batch for batch in packed}


def total_seconds(cells: list[Cell], root: Path) -> float:
    """The time that one process needs for these cells, compilation included."""
    compilation = COMPILE_SECONDS * len({kernel(cell) for cell in cells})
    return compilation + sum(size(cell, root).seconds for cell in cells)


def _batch_name(cells: list[Cell]) -> str:
    return hashlib.sha256(" ".join(cell.name for cell in cells).encode()).hexdigest()[:12]
