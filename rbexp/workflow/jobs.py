"""The study as Snakemake sees it: what each job waits for, how soon it runs, what it asks for.

A cell's Snakemake output is an empty marker beside its store, never the store itself: Snakemake
deletes the outputs of interrupted and failed jobs, and a finished store must survive both.
"""

import math
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from rbexp.study import sizing
from rbexp.study.model import Cell, ConfigError, Study
from rbexp.study.run import shard_store
from rbexp.study.store import CELLS, cell_store
from rbexp.workflow import stamps

PATHS_PER_JOB = 250_000

# What a cluster job asks for: a floor for Python, JAX and compilation, plus a multiple of the
# estimate. Each retry doubles the request.
BASE_MEGABYTES = 1500
BASE_MINUTES = 10
SAFETY = 4

T = TypeVar("T")


class Jobs:
    def __init__(self, study: Study, paths_per_job: int = PATHS_PER_JOB) -> None:
        self.study = study
        self.root = study.root
        self.paths_per_job = paths_per_job
        self.digests = stamps.digests(study)

    def cell(self, name: str) -> Cell:
        return _planned("cell", name, self.study.cells)

    def batch(self, name: str) -> list[Cell]:
        return _planned("batch", name, self.batches)

    def shards(self, name: str) -> list[range]:
        return sizing.shards(self.cell(name), self.paths_per_job)

    def marker(self, name: str) -> str:
        return f"{CELLS.as_posix()}/{name}/{'merged' if self._is_split(name) else 'done'}"

    def markers(self, experiment: str) -> list[str]:
        return [self.marker(cell.name) for cell in self._cells_of(experiment)]

    def forget_removed_stores(self) -> None:
        """Drop the marker of each store that was removed by hand, so that it is computed again."""
        for name in self.study.cells:
            if not self._is_stored(name):
                (self.root / self.marker(name)).unlink(missing_ok=True)

    def shard_markers(self, name: str) -> list[str]:
        if self._is_stored(name):
            return []
        stores = (shard_store(Path(), self.cell(name), paths) for paths in self.shards(name))
        return [store.with_name("done").as_posix() for store in stores]

    def batch_markers(self, name: str) -> list[str]:
        return [] if self._is_stored(name) else [f"data/batches/{self._batch_of[name]}"]

    def stamp(self, stage: str, experiment: str) -> str:
        return (stamps.folder(stage, experiment) / self.digests[stage, experiment]).as_posix()

    def pages(self) -> list[str]:
        """The pages of the selected experiments, and of those reported earlier."""
        earlier = {page.parent.name for page in self.root.glob("reports/*/index.html")}
        return [
            f"reports/{name}/index.html" for name in sorted({*self.study.experiments, *earlier})
        ]

    @cached_property
    def batches(self) -> dict[str, list[Cell]]:
        whole = [cell for name, cell in self.study.cells.items() if not self._is_split(name)]
        return sizing.batches(self.study, whole)

    @cached_property
    def priorities(self) -> dict[str, int]:
        """Experiment by experiment, so that one is reported while the next is simulated.

        Within each, one cell of every kernel goes first: threads then compile different kernels
        instead of waiting for the same one.
        """
        priorities: dict[str, int] = {}
        compiled = set()
        for rank, experiment in enumerate(self.study.experiments):
            for cell in self._cells_of(experiment):
                priority = 2 * (len(self.study.experiments) - rank)
                if not self._is_stored(cell.name) and sizing.kernel(cell) not in compiled:
                    compiled.add(sizing.kernel(cell))
                    priority += 1
                priorities.setdefault(cell.name, priority)
        return priorities

    def request(self, rule: str, name: str, attempt: int) -> dict[str, int]:
        """Memory and minutes for the job of `rule` on the batch, cell or experiment `name`."""
        if rule == "batch":
            cells = self.batch(name)
            seconds = sizing.total_seconds(cells, self.root)
            megabytes = max(sizing.size(cell, self.root).megabytes for cell in cells)
        elif rule == "shard":
            size = sizing.size(self.cell(name), self.root, max(map(len, self.shards(name))))
            seconds, megabytes = size.seconds, size.megabytes
        else:  # merging and aggregating read stores, one cell at a time
            cells = [self.cell(name)] if rule == "merge" else self._cells_of(name)
            sizes = [sizing.size(cell, self.root).megabytes for cell in cells]
            seconds, megabytes = 0.1 * len(cells) + sum(sizes) / 50, max(sizes)
        growth = 2 ** (attempt - 1)
        return {
            "mem_mb": growth * math.ceil(BASE_MEGABYTES + SAFETY * megabytes),
            "runtime": growth * math.ceil(BASE_MINUTES + SAFETY * seconds / 60),
        }

    @cached_property
    def _batch_of(self) -> dict[str, str]:
        return {cell.name: batch for batch, cells in self.batches.items() for cell in cells}

    def _cells_of(self, experiment: str) -> list[Cell]:
        entries = self.study.experiments[experiment].entries
        return list({entry.cell.name: entry.cell for entry in entries}.values())

    def _is_split(self, name: str) -> bool:
        return self.cell(name).settings["n_path"] > self.paths_per_job

    def _is_stored(self, name: str) -> bool:
        return cell_store(self.root, self.cell(name)).exists()


def _planned(kind: str, name: str, planned: dict[str, T]) -> T:
    if name not in planned:
        raise ConfigError(
            f"No selected experiment has the {kind} {name}. On a cluster, this happens when the "
            "configuration or the code is edited while jobs wait: run snakemake again."
        )
    return planned[name]
