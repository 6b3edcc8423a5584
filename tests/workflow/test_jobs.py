"""How a study is cut into jobs, without running Snakemake."""

import itertools
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from snakemake.exceptions import WorkflowError

from rbexp.study.model import ConfigError
from rbexp.study.plan import load_study
from rbexp.study.store import cell_store
from rbexp.workflow import batch, sizing
from rbexp.workflow.jobs import Jobs
from rbexp.workflow.scheduling import keep_kernels_together


def jobs_of(study, overrides="", experiments=("tiny",), **options):
    return Jobs(load_study(study.root, experiments, overrides), **options)


@pytest.mark.parametrize(("n_path", "count"), [(100, 1), (101, 2), (1234, 13), (10**9, 1000)])
def test_shards_cover_each_path_once_in_nearly_equal_runs(n_path, count):
    shards = sizing.shards(n_path, paths_per_job=100)
    assert len(shards) == count
    assert [paths.start for paths in shards] + [n_path] == [0] + [paths.stop for paths in shards]
    assert max(map(len, shards)) - min(map(len, shards)) <= 1


def test_batches_are_short_and_never_tie_two_experiments_together(study):
    study.write("conf/experiment/long.yaml", "defaults: [tiny]\nn_div: [8, 1e7, 1.1e7, 1e8]\n")
    jobs = jobs_of(study, experiments=["tiny", "long"], on_cluster=lambda: True)
    batched = [name for names in jobs.batches.values() for name in names]
    assert sorted(batched) == sorted(jobs.study.cells)
    steps = [sorted(cell.settings.n_div for cell in jobs.batch(name)) for name in jobs.batches]
    assert [4, 4] in steps and [8, 8] in steps and steps.count([10**8]) == 2
    for names in jobs.batches.values():
        assert len(names) == 1 or sizing.total_seconds([jobs.sizes[n] for n in names]) < 1.1 * 600


def test_requests_grow_with_the_cell_and_double_on_retry(study):
    def request(overrides, attempt=1):
        jobs = jobs_of(study, overrides, paths_per_job=10**7)
        return jobs.request("shard", next(iter(jobs.study.cells)), attempt)

    small, large = request("n_path=1e3 n_div=1e4"), request("n_path=1e7 n_div=1e4")
    assert large["mem_mb"] - small["mem_mb"] > 1e7 * 3 * 8 / 1e6  # the final states alone
    assert large["runtime"] > 10 * small["runtime"]
    assert request("n_path=1e7 n_div=1e4", attempt=3) == {k: 4 * v for k, v in large.items()}


def test_only_the_larger_experiments_lose_their_job_for_each_cell(study):
    study.write("conf/experiment/wide.yaml", "defaults: [tiny]\nn_div: [4, 8, 16, 32]\n")
    cells = load_study(study.root, ["wide"]).cells.values()
    stored = next(cell for cell in cells if cell.settings.n_div == 32)
    cell_store(study.root, stored).mkdir(parents=True)

    jobs = jobs_of(study, experiments=["wide", "tiny"], max_cell_jobs=7)
    assert jobs.inputs("tiny") == jobs.markers("tiny")
    batches = {f"data/batches/{name}" for name in jobs.batches}
    assert set(jobs.inputs("wide")) == {*jobs.markers("tiny"), *batches}
    batched = [cell for name in jobs.batches for cell in jobs.batch(name)]
    assert sorted(cell.settings.n_div for cell in batched) == [16, 16, 32]
    assert not jobs_of(study, experiments=["wide", "tiny"], max_cell_jobs=8).batches


def test_local_batches_hold_many_tiny_cells_even_if_their_kernel_is_slow_to_compile():
    cells = {f"cell{k}": sizing.Size(0.01, 0, "kernel", 5.0) for k in range(250)}
    assert [len(names) for _, names in sizing.batches(cells, 1.005)] == [100, 100, 50]


def test_the_marker_of_a_batch_whose_stores_were_removed_is_dropped(study):
    jobs = jobs_of(study, max_cell_jobs=0)
    marker = study.root / jobs.inputs("tiny")[0]
    marker.parent.mkdir()
    marker.touch()
    jobs.forget_removed()
    assert not marker.exists()


class Job(NamedTuple):
    kernel: str | None
    priority: int
    number: int = 0


def test_each_core_keeps_to_a_kernel_and_shares_one_only_when_nothing_else_is_left():
    scheduler = SimpleNamespace(job_selector=list, running=set(), resources={"_cores": 2})
    keep_kernels_together(scheduler, lambda job: job.kernel, SimpleNamespace())
    sizes = {"a": (2, 1), "b": (5, 1), "c": (1, 0)}
    ready = [Job(k, priority, n) for k, (count, priority) in sizes.items() for n in range(count)]
    ready.append(Job(None, 9))
    lanes = [[], []]
    for lane in itertools.islice(itertools.cycle(lanes), len(ready)):
        scheduler.running -= set(lane)
        scheduler.resources["_cores"] = 1
        (job,) = scheduler.job_selector(ready)
        ready.remove(job)
        scheduler.running.add(job)
        lane.append(job)
    kernels = [[job.kernel for job in lane] for lane in lanes]
    assert kernels == [[None, "b", "b", "b", "b"], ["a", "a", "c", "b"]]


def test_a_cell_that_fails_or_ends_the_process_does_not_hold_up_its_batch(study, monkeypatch):
    failing, fatal, *others = cells = list(jobs_of(study).study.cells.values())
    finished = []

    def run_cell(cell, root, cores):
        if cell is failing:
            raise MemoryError("too large")
        if cell is fatal:
            raise SystemExit
        finished.append(cell)

    monkeypatch.setattr(batch, "run_cell", run_cell)
    with pytest.raises(WorkflowError, match=f"1 of 3 cells failed:\n{failing.name}: MemoryError"):
        batch.run_batch([failing, *others], study.root, 1)
    assert finished == others

    for attempt in range(2):
        with pytest.raises(SystemExit):
            batch.run_batch(cells, study.root / "elsewhere", 1)
        assert finished == others * (attempt + 1)


def test_a_cell_that_the_config_does_not_have_is_explained(study):
    with pytest.raises(ConfigError, match="No selected experiment has the cell gone"):
        jobs_of(study).cell("gone")
