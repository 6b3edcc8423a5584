"""The processes that run the jobs."""

import os
import signal
import warnings

import pytest
from snakemake.exceptions import WorkflowError

from rbexp.study.plan import load_study
from rbexp.study.run import run_cell
from rbexp.workflow import workers
from rbexp.workflow.edits import Code


def test_a_worker_refuses_edited_code_outlives_ctrl_c_and_crashes_alone(study, monkeypatch):
    shown = []
    monkeypatch.setattr(workers.console, "warning", shown.append)
    study.write("mine.py", "def height(x):\n    return x[0]\n")
    plan = load_study(study.root, ["tiny"], "+manifolds.s3={costs: {c: {_target_: mine.height}}}")
    plain, *_, own = plan.cells.values()
    log = [str(study.root / "job.log")]
    pool = workers.Workers()
    pool.code = Code.of(plan)

    def run(*job):
        pool.run(None, 1, log, *job)

    study.write("mine.py", "def height(x):\n    return x[1]\n")
    with pytest.raises(WorkflowError, match="module mine is not what it was"):
        run(run_cell, own, study.root)
    run(signal.raise_signal, signal.SIGINT)
    run(run_cell, plain, study.root)
    assert list(study.stores()) == [plain.name]

    study.write("mine.py", "def height(x):\n    return x[0]  # as before\n")
    run(run_cell, own, study.root)
    assert own.name in study.stores()

    run(warnings.warn, "the start was moved")
    assert "the start was moved" in (study.root / "job.log").read_text()
    assert shown == ["Warning: the start was moved"]

    with pytest.raises(WorkflowError, match="ended by SIGKILL, perhaps for want of memory"):
        run(signal.raise_signal, signal.SIGKILL)
    assert "SIGKILL" in (study.root / "job.log").read_text()
    run(os.mkdir, study.root / "next")
    assert (study.root / "next").is_dir()
    pool.close()


@pytest.mark.parametrize(
    ("modules", "versions", "message"),
    [
        ({"rbexp.study.run": "other"}, {}, "module rbexp.study.run"),
        ({}, {"jax": "0.1"}, "version of jax"),
    ],
)
def test_a_process_that_has_loaded_other_code_refuses_to_work(tmp_path, modules, versions, message):
    with pytest.raises(ValueError, match=message):
        Code(tmp_path, modules, versions).guard()


def test_a_job_goes_to_the_worker_that_has_its_kernel(monkeypatch):
    ran = []

    class Worker:
        alive = True

        def __init__(self, threads=1):
            self.threads, self.kernels = threads, []

        def run(self, code):
            ran.append(self)

    monkeypatch.setattr(workers, "Worker", Worker)
    pool = workers.Workers()
    pool.keep_ready(2)
    for kernel, wanted in [("a", ""), ("b", "a"), ("b", ""), ("a", ""), ("c", "b"), ("b", "")]:
        pool.wanted = {*wanted}
        pool.run(kernel, 1)
    pool.run("a", 4)
    first, second, *_, wide = ran
    assert ran[:-1] == [first, second, second, first, first, second]
    assert len({first, second, wide}) == 3 and wide.threads == 4
