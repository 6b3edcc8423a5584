"""What each rule does, and in which process."""

import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from rbexp.study.run import merge_shards, run_cell, run_shard, verify
from rbexp.study.store import cell_store
from rbexp.workflow import tasks
from rbexp.workflow.batch import run_batch
from rbexp.workflow.edits import Code
from rbexp.workflow.jobs import BATCHES
from rbexp.workflow.logs import logged
from rbexp.workflow.progress import show_progress
from rbexp.workflow.scheduling import keep_kernels_together
from rbexp.workflow.startup import configure_process, load_jobs
from rbexp.workflow.workers import Workers

Log = Sequence[str]


class Dispatcher:
    """Plans the jobs, and runs them in workers; with one core, or on a node, in this process."""

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        resources = workflow.resource_settings
        self._workflow, self._workers = workflow, Workers()
        self._alone = not workflow.is_main_process or resources.cores == 1
        self._one_at_a_time = threading.Lock()
        weakref.finalize(self, self._workers.close)
        # Workers take two seconds to import JAX, which they do while Snakemake is busy on one core.
        simulates = not (self._alone or workflow.output_settings.dryrun or resources.nodes)
        cores = (resources.cores or 0) * simulates
        configure_process(None)
        self._workers.keep_ready(min(cores, 1))
        self.jobs = load_jobs(workflow, config)
        self._root, self._workers.code = self.jobs.root, Code.of(self.jobs.study)
        if cores:
            kernels = {self.jobs.sizes[name].kernel for name in self.jobs.pending}
            self._workers.keep_ready(min(cores, len(kernels)))

    def start(self) -> None:
        show_progress()
        if not self.jobs.on_cluster:
            keep_kernels_together(self._workflow.scheduler, self._kernel_of, self._workers)

    def stop(self) -> None:
        self._workers.close()
        for name in self.jobs.batches:  # Snakemake keeps temporary files that a target asks for
            (self._root / BATCHES / name).unlink(missing_ok=True)

    def cell(self, log: Log, name: str, threads: int) -> None:
        cell = self.jobs.cell(name)
        store = cell_store(self._root, cell)
        if name not in self.jobs.pending:
            logged(log, verify, store)
        elif self.jobs.on_cluster:  # the cell's batch has done the work
            logged(log, *self._patiently(), verify, store)
        else:
            self._run(log, run_cell, cell, self._root, threads, of=name, threads=threads)

    def batch(self, log: Log, name: str, threads: int) -> None:
        cells = self.jobs.batch(name)
        self._run(log, run_batch, cells, self._root, threads, of=cells[0].name, threads=threads)

    def shard(self, log: Log, name: str, start: str, stop: str, threads: int) -> None:
        cell, paths = self.jobs.cell(name), range(int(start), int(stop))
        self._run(log, run_shard, cell, self._root, paths, threads, of=name, threads=threads)

    def merge(self, log: Log, name: str) -> None:
        cell, shards = self.jobs.cell(name), self.jobs.shards(name)
        self._run(log, *self._patiently(), merge_shards, cell, self._root, shards)

    def aggregate(self, log: Log, name: str, marker: str) -> None:
        experiment = self.jobs.study.experiments[name]
        self._run(log, *self._patiently(), tasks.aggregate, experiment, self._root, str(marker))

    def experiment_report(self, log: Log, name: str, aggregated: str) -> None:
        experiment = self.jobs.study.experiments[name]
        if self.jobs.on_cluster:
            logged(log, *self._patiently(), tasks.check_fresh, experiment, self._root, aggregated)
        self._run(log, *self._patiently(), tasks.draw, "experiment_report", experiment, self._root)

    def front_page(self, log: Log) -> None:
        self._run(log, tasks.draw, "front_page", self._root, list(self.jobs.study.experiments))

    def _patiently(self) -> tuple[Callable[..., None], float]:
        lag = self._workflow.execution_settings.latency_wait if self.jobs.on_cluster else 0
        return tasks.patiently, lag

    def _run(self, log: Log, *job: Any, of: str | None = None, threads: int = 1) -> None:
        """Call `job`, a function and its arguments. It simulates the cell `of`, if any."""
        if self._alone:
            with self._one_at_a_time:
                logged(log, *job)
        else:
            self._workers.run(of and self.jobs.sizes[of].kernel, threads, log, *job)

    def _kernel_of(self, job: Any) -> str | None:
        if job.name not in ("cell", "shard", "batch"):
            return None
        name = job.wildcards[0]
        cell = self.jobs.batch(name)[0] if job.name == "batch" else self.jobs.cell(name)
        return self.jobs.sizes[cell.name].kernel
