"""The study as Snakemake sees it: what each job waits for, how soon it runs, what it asks for.

The output of a job is a marker, never the store or page that it writes: Snakemake deletes the
outputs of interrupted and failed jobs, and finished work must survive both.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from rbexp.study.model import Cell, ConfigError, Study
from rbexp.study.store import CELLS, cell_store, shard_store
from rbexp.workflow import sizing, stamps

PATHS_PER_JOB = 250_000
# Snakemake spends some milliseconds on each job, and the more the more jobs are waiting.
MAX_CELL_JOBS = 1000

BATCHES = "data/batches"
# Long enough to be worth a place in a queue.
CLUSTER_BATCH_SECONDS = 600
# Short enough to keep every core busy, and for Ctrl-C not to wait long.
LOCAL_BATCH_SECONDS = 3

# What a cluster job asks for: a floor for Python, JAX and compilation, plus a multiple of the
# estimate. Each retry doubles the request.
BASE_MEGABYTES = 1500
BASE_MINUTES = 10
SAFETY = 4

T = TypeVar("T")


class Jobs:
    """The jobs that would finish `study`, given the stores that it has when this is made.

    `on_cluster` is asked once, as late as possible: Snakemake reads the rules before it knows.
    """

    def __init__(
        self,
        study: Study,
        paths_per_job: int = PATHS_PER_JOB,
        max_cell_jobs: int = MAX_CELL_JOBS,
        simulation_resources: dict[str, Any] | None = None,
        on_cluster: Callable[[], bool] = bool,
    ) -> None:
        self.study = study
        self.root = study.root
        self.paths_per_job = paths_per_job
        self.max_cell_jobs = max_cell_jobs
        self.simulation_resources = simulation_resources or {}
        self._on_cluster = on_cluster
        self.digests = stamps.digests(study)
        self.pending = {
            name for name, cell in study.cells.items() if not cell_store(self.root, cell).exists()
        }

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the same jobs, without building any manifold to size them."""
        settled = {"on_cluster": self.on_cluster, "sizes": self.sizes, "_on_cluster": bool}
        return vars(self) | settled

    @cached_property
    def on_cluster(self) -> bool:
        return self._on_cluster()

    @cached_property
    def sizes(self) -> dict[str, sizing.Size]:
        return sizing.sizes(self.study.cells.values(), self.root)

    def cell(self, name: str) -> Cell:
        return _planned("cell", name, self.study.cells)

    def batch(self, name: str) -> list[Cell]:
        return [self.cell(cell) for cell in _planned("batch", name, self.batches)]

    def shards(self, name: str) -> list[range]:
        return sizing.shards(self.cell(name).settings.n_path, self.paths_per_job)

    def marker(self, name: str) -> str:
        return f"{CELLS.as_posix()}/{name}/{'merged' if self._is_split(name) else 'done'}"

    def markers(self, experiment: str) -> list[str]:
        """The marker of each cell, as the rules of rbexp 0.1.0 ask for it."""
        return [self.marker(name) for name in self._cells_of[experiment]]

    def inputs(self, experiment: str) -> list[str]:
        """The markers that exist once all cells of the experiment are stored."""
        markers = []
        for name in self._cells_of[experiment]:
            markers += [self.marker(name)] if name in self.own_job else self.batch_markers(name)
        return list(dict.fromkeys(markers))

    def shard_markers(self, name: str) -> list[str]:
        shards = self.shards(name) if name in self.pending else []
        stores = (shard_store(Path(), self.cell(name), paths) for paths in shards)
        return [store.with_name("done").as_posix() for store in stores]

    def batch_markers(self, name: str) -> list[str]:
        return [f"{BATCHES}/{self._batch_of[name]}"] if name in self._batch_of else []

    def stamp(self, stage: str, experiment: str) -> str:
        return (stamps.folder(stage, experiment) / self.digests[stage, experiment]).as_posix()

    def pages(self) -> list[str]:
        """The pages of the selected experiments, and of those reported earlier."""
        earlier = {page.parent.name for page in self.root.glob("reports/[!.]*/index.html")}
        return [
            f"reports/{name}/index.html" for name in sorted({*self.study.experiments, *earlier})
        ]

    def forget_removed(self) -> None:
        """Drop the markers of whatever was removed by hand, so that it is made again."""
        markers = [self.marker(name) for name in self.pending]
        for marker, products in stamps.products(self.study.experiments).items():
            if not all((self.root / product).exists() for product in products):
                markers.append(marker)
        for name, experiment in self.study.experiments.items():
            if experiment.has_curves and not (self.root / f"reports/{name}/curves.csv").exists():
                markers += list(stamps.products([name]))
        if any((self.root / BATCHES).glob("*")):  # left by a run that did not finish
            markers += [f"{BATCHES}/{name}" for name in self._pack(False) | self._pack(True)]
        for marker in markers:
            (self.root / marker).unlink(missing_ok=True)

    @cached_property
    def own_job(self) -> set[str]:
        """The cells that have a job each: split ones, and those of the smaller experiments."""
        names: set[str] = set()
        for cells in sorted(self._cells_of.values(), key=len):
            if len(names.union(cells)) <= self.max_cell_jobs:
                names.update(cells)
        return names.union(filter(self._is_split, self.study.cells))

    @cached_property
    def batches(self) -> dict[str, list[str]]:
        """The unfinished cells that share a job: on a cluster all that are not split."""
        return self._pack(self.on_cluster)

    @cached_property
    def priorities(self) -> dict[str, int]:
        """Experiment by experiment, so that one is reported while the next is simulated."""
        ranks = enumerate(reversed(self._cells_of.values()))
        return {name: rank for rank, names in ranks for name in names}

    def request(self, rule: str, name: str, attempt: int) -> dict[str, int]:
        """Memory and minutes for the job of `rule` on the batch, cell or experiment `name`."""
        if rule == "batch":
            sizes = [self.sizes[cell.name] for cell in self.batch(name)]
            seconds, megabytes = sizing.total_seconds(sizes), max(s.megabytes for s in sizes)
        elif rule == "shard":
            count = len(self.shards(name))
            seconds, megabytes = (amount / count for amount in self.sizes[name][:2])
        else:  # merging and aggregating read stores, one cell at a time
            names = [name] if rule == "merge" else self._cells_of[name]
            stores = [self.sizes[name].stored_megabytes for name in names]
            seconds, megabytes = 0.1 * len(names) + sum(stores) / 50, max(stores)
        growth = 2 ** (attempt - 1)
        return {
            "mem_mb": growth * math.ceil(BASE_MEGABYTES + SAFETY * megabytes),
            "runtime": growth * math.ceil(BASE_MINUTES + SAFETY * seconds / 60),
        }

    def _pack(self, on_cluster: bool) -> dict[str, list[str]]:
        """The cells of a batch serve the same experiments, so a failure holds up no other."""
        users: dict[str, tuple[str, ...]] = defaultdict(tuple)
        for experiment, names in self._cells_of.items():
            for name in self.pending.intersection(names):
                if not (self._is_split(name) if on_cluster else name in self.own_job):
                    users[name] += (experiment,)
        groups: dict[tuple[str, ...], dict[str, sizing.Size]] = defaultdict(dict)
        for name, experiments in users.items():
            groups[experiments][name] = self.sizes[name]
        total = sum(self.sizes[name].seconds for name in sorted(users))
        local_seconds = max(LOCAL_BATCH_SECONDS, total / MAX_CELL_JOBS)
        seconds = CLUSTER_BATCH_SECONDS if on_cluster else local_seconds
        return dict(batch for cells in groups.values() for batch in sizing.batches(cells, seconds))

    @cached_property
    def _batch_of(self) -> dict[str, str]:
        return {name: batch for batch, names in self.batches.items() for name in names}

    @cached_property
    def _cells_of(self) -> dict[str, list[str]]:
        return {
            name: list(dict.fromkeys(entry.cell.name for entry in experiment.entries))
            for name, experiment in self.study.experiments.items()
        }

    def _is_split(self, name: str) -> bool:
        return self.cell(name).settings.n_path > self.paths_per_job


def _planned(kind: str, name: str, planned: dict[str, T]) -> T:
    if name not in planned:
        raise ConfigError(
            f"No selected experiment has the {kind} {name}; `rbexp plan` lists their cells."
        )
    return planned[name]
