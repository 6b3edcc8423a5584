"""Rough time and memory of cells, and from those the shards and batches that make up jobs.

`python -m benchmarks grid` compares the times with those of real runs.
"""

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from rbexp.study.model import Cell, Experiment

MAX_SHARDS = 1000

# Seconds on one core.
START_SECONDS = 4.5  # Python, Snakemake, JAX, and checking the configuration
CELL_SECONDS = 0.012  # a call of `simulate`, and writing its store
JOB_SECONDS = 0.006  # Snakemake's bookkeeping
NORMAL_SECONDS = 2e-9  # drawing one number of the finer noise that coupled cells share
BRIDGE_FACTOR = 3  # a guided step over a free one
STOPPING_SECONDS = 1e-8  # testing whether one step has left a region
READING_SECONDS = 2e-9  # one entry of a point or of a cost, on one path at one of the `times`
PAGE_SECONDS = 1.5  # for each page, and again for each of its extra reports
PROBLEM_SECONDS = 0.3  # the exact values and sample paths of one manifold
ROW_SECONDS = 0.003  # reading a cell's store, and its part in the statistics and tables
TIME_SECONDS = 3e-4  # the reference and the verdict of one point of a curve
# Compiling takes as long as so many steps, until a kernel is so large that XLA takes it.
COMPILE_STEPS, LONGEST_COMPILE_SECONDS = 2e6, 3.0

# A store has about 35 files and folders, each of which takes a block of 4 kB.
STORE_MEGABYTES = 0.14


class Size(NamedTuple):
    """The paths of a cell: seconds on one core, compilation aside, and megabytes of results."""

    seconds: float
    megabytes: float
    kernel: str  # equal for cells that share a compiled kernel
    compile_seconds: float
    stored_megabytes: float = 0.0


def sizes(cells: Iterable[Cell], root: Path) -> dict[str, Size]:
    """The size of each cell, from the prices that its manifold, process and integrator state.

    Nothing tells when paths will leave a region, so they are priced as if none did.
    """
    from rbexp.study.build import simulation  # imports JAX, which a misspelt name need not wait for
    from rbexp.study.condensed import KEPT_PATHS

    found, prices = {}, {}
    for cell in cells:
        s = cell.settings
        parts = (s.manifold, s.process, s.integrator, s.costs, s.region, s.dtype, s.keep_final)
        kernel = _digest(repr([*parts, s.noise_div is None, s.x_end is None]))
        if kernel not in prices:
            call = simulation(cell, root)
            step_seconds = 1e-9 * call["integrator"].step_price(call["process"])
            step_seconds += STOPPING_SECONDS * (s.region is not None)
            step_seconds *= 1 if s.x_end is None else BRIDGE_FACTOR
            prices[kernel] = step_seconds, math.prod(call["process"].manifold.shape)
        step_seconds, entries = prices[kernel]
        # A Sobol normal takes twice as long as a plain one, but the finer noise is seldom needed.
        draws = s.n_div if s.sampling == "sobol" else s.noise_div or 0
        path_seconds = step_seconds * s.n_div + NORMAL_SECONDS * entries * draws
        values, times = sum(math.prod(cost.shape) for cost in s.costs.values()), len(s.times or ())
        path_seconds += READING_SECONDS * times * (entries + values)
        numbers = 4 + values + entries * (s.keep_final + s.keep_paths * times)
        numbers += not s.is_free
        numbers += values * any(cost.average for cost in s.costs.values())
        seconds = CELL_SECONDS + s.n_path * path_seconds
        compiling = min(COMPILE_STEPS * step_seconds, LONGEST_COMPILE_SECONDS)
        stored = s.n_path if s.keep_values else min(s.n_path, KEPT_PATHS)
        made, kept = (count * numbers * 8e-6 for count in (s.n_path, stored))
        found[cell.name] = Size(seconds, made, kernel, compiling, kept)
    return found


def total_seconds(cells: list[Size]) -> float:
    """The time that one process needs for these cells, compilation included."""
    compilation = sum({cell.kernel: cell.compile_seconds for cell in cells}.values())
    return compilation + sum(cell.seconds for cell in cells)


def report_seconds(experiment: Experiment) -> float:
    """The time for an experiment's statistics and page."""
    problems = len({(entry.manifold, entry.label) for entry in experiment.entries})
    pages = PAGE_SECONDS * (1 + len(experiment.reports))
    points = sum(
        len(entry.cell.settings.times or ()) * math.prod(cost.shape)
        for entry in experiment.entries
        for cost in entry.cell.settings.costs.values()
    )
    rows = ROW_SECONDS * len(experiment.entries) + TIME_SECONDS * points
    return pages + PROBLEM_SECONDS * problems + rows


def shards(n_path: int, paths_per_job: int) -> list[range]:
    """A cell's paths in nearly equal runs; a single run for a cell that needs no splitting."""
    count = min(math.ceil(n_path / paths_per_job), MAX_SHARDS)
    edges = [n_path * index // count for index in range(count + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def batches(cells: dict[str, Size], seconds: float) -> Iterator[tuple[str, list[str]]]:
    """Pack cells into named batches of about `seconds`, those of one kernel side by side."""
    packed: list[list[str]] = []
    used, last_kernel = math.inf, None
    for name, size in sorted(cells.items(), key=lambda item: (item[1].kernel, item[0])):
        if used + size.seconds > seconds:
            packed.append([])
            used, last_kernel = 0.0, size.kernel  # no packing can save the first compilation
        used += size.seconds + size.compile_seconds * (size.kernel != last_kernel)
        last_kernel = size.kernel
        packed[-1].append(name)
    return ((_digest(" ".join(batch)), batch) for batch in packed)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
