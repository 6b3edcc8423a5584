"""How a study is cut into jobs, without running Snakemake."""

from types import SimpleNamespace

import pytest
from snakemake.exceptions import WorkflowError

from rbexp.study import sizing
from rbexp.study.model import ConfigError
from rbexp.study.plan import load_study
from rbexp.study.store import cell_store
from rbexp.workflow import batch, startup
from rbexp.workflow.jobs import Jobs


def jobs_of(study, overrides="", experiments=("tiny",), **options):
    return Jobs(load_study(study.root, experiments, overrides), **options)


@pytest.mark.parametrize(("n_path", "count"), [(100, 1), (101, 2), (1234, 13), (10**9, 1000)])
def test_shards_cover_each_path_once_in_nearly_equal_runs(n_path, count):
    shards = sizing.shards(SimpleNamespace(settings={"n_path": n_path}), paths_per_job=100)
    assert len(shards) == count
    assert [paths.start for paths in shards] + [n_path] == [0] + [paths.stop for paths in shards]
    assert max(map(len, shards)) - min(map(len, shards)) <= 1


def test_batches_are_short_and_never_tie_two_experiments_together(study):
    study.write("conf/experiment/long.yaml", "defaults: [tiny]\nn_div: [8, 1e7, 1.1e7, 1e8]\n")
    jobs = jobs_of(study, experiments=["tiny", "long"])
    batched = [cell.name for cells in jobs.batches.values() for cell in cells]
    assert sorted(batched) == sorted(jobs.study.cells)
    steps = [sorted(cell.settings["n_div"] for cell in cells) for cells in jobs.batches.values()]
    assert [4, 4] in steps and [8, 8] in steps and steps.count([10**8]) == 2
    for cells in jobs.batches.values():
        assert len(cells) == 1 or sizing.total_seconds(cells, study.root) < 1.1 * 600


def test_requests_grow_with_the_cell_and_double_on_retry(study):
    def request(overrides, attempt=1):
        jobs = jobs_of(study, overrides, paths_per_job=10**7)
        return jobs.request("shard", next(iter(jobs.study.cells)), attempt)

    small, large = request("n_path=1e3 n_div=1e4"), request("n_path=1e7 n_div=1e4")
    assert large["mem_mb"] - small["mem_mb"] > 1e7 * 3 * 8 / 1e6  # the final states alone
    assert large["runtime"] > 10 * small["runtime"]
    assert request("n_path=1e7 n_div=1e4", attempt=3) == {k: 4 * v for k, v in large.items()}


def test_one_unfinished_cell_of_each_kernel_goes_first(study):
    jobs = jobs_of(study, "integrators=[ito,geodesic,stratonovich]")
    stored = next(iter(jobs.study.cells.values()))
    cell_store(study.root, stored).mkdir(parents=True)
    top = max(jobs.priorities.values())
    first = [jobs.cell(name) for name, priority in jobs.priorities.items() if priority == top]
    kinds = sorted(cell.settings["integrator"]["type"] for cell in first)
    assert kinds == ["geodesic", "ito", "stratonovich"] and stored not in first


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


@pytest.mark.parametrize("value", ["a,b", "a b", " a, b", ["a", "b"]])
def test_several_experiments_can_be_named(value):
    assert startup.experiment_names(value) == ["a", "b"]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"experiments": "tiny"}, "Did you mean experiment="),
        ({"n_path": 10}, 'Did you mean overrides="n_path=10"'),
        ({"experiment": "tiny", "paths_per_job": 0.5}, "paths_per_job: must be a positive whole"),
    ],
)
def test_a_mistake_in_snakemakes_config_is_explained(study, monkeypatch, config, message):
    monkeypatch.chdir(study.root)
    monkeypatch.setattr(startup, "configure_process", lambda cores: None)
    workflow = SimpleNamespace(
        is_main_process=False, config_settings=SimpleNamespace(config_args=[])
    )
    with pytest.raises(SystemExit, match=message):
        startup.load_jobs(workflow, config)


def test_a_cell_that_the_config_no_longer_has_is_explained(study):
    with pytest.raises(ConfigError, match="edited while jobs wait"):
        jobs_of(study).cell("gone")
