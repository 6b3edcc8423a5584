"""The cluster profiles: on a private one-node SLURM, and with a stand-in for `qsub`."""

import os
import re
import shutil
from pathlib import Path

import pytest

pytestmark = pytest.mark.system

SANDBOX = Path(__file__).parents[3] / "shared/slurm-sandbox"
IMPATIENT = ["--seconds-between-status-checks", "1"]
SLURM = [
    *("--profile", "profiles/slurm", *IMPATIENT),
    *("--slurm-status-command", "squeue", "--slurm-init-seconds-before-status-checks", "1"),
]
CHOOSY = """
import os

def height(x):
    assert "SLURM_JOB_ID" not in os.environ
    return x[0]
"""


@pytest.fixture
def on_slurm(require):
    """A prefix that runs a command beside the cluster, then lists each job's state and request."""
    require(SANDBOX.exists() and shutil.which("sbatch") and os.geteuid() == 0, "SLURM and root")
    then_list = '"$@"; status=$?; squeue -t all -h -S i -o "JOB %k %T %m %l"; exit $status'
    return [SANDBOX, "sh", "-c", then_list, "sh"]


def submitted(output, rule):
    return re.findall(rf"^JOB rule_{rule}\S* (\w+) (\d+)M (\d+):00$", output, re.MULTILINE)


@pytest.mark.xdist_group("slurm")
def test_slurm_gives_the_numbers_and_table_of_a_local_run(study, twin, on_slurm):
    # Four small cells, and one that is split; the quotes must survive the way to the nodes.
    overrides = f"{study.awkward} +manifolds.s3={{n_path: 900, n_div: 4, t_final: 1}}"
    output = study.snakemake(*SLURM, prefix=on_slurm, overrides=overrides, paths_per_job=500)
    counts = [len(submitted(output, rule)) for rule in ("batch", "shard", "merge", "aggregate")]
    assert counts == [1, 2, 1, 1], output
    assert (study.root / "reports/index.html").exists()

    twin.snakemake("reports/tiny/cells.csv", cores=1, overrides=overrides)
    study.assert_same_numbers(twin)
    assert study.table().equals(twin.table())
    again = study.snakemake(overrides=overrides, paths_per_job=500)
    assert "Nothing to be done" in again


@pytest.mark.xdist_group("slurm")
def test_a_failing_cell_spares_its_batch_and_the_retry_asks_for_more(study, undisturbed, on_slurm):
    study.write("choosy.py", CHOOSY)
    overrides = "+manifolds.s3={n_div: 4, t_final: 1, costs: {c: {_target_: choosy.height}}}"
    retry_once = ("cells", *SLURM, "--retries", "1")
    output = study.snakemake(*retry_once, prefix=on_slurm, overrides=overrides, fails=True)
    study.assert_same_numbers(undisturbed)
    (state, memory, minutes), retry = submitted(output, "batch")
    assert state == "FAILED"
    assert retry == ("FAILED", str(2 * int(memory)), str(2 * int(minutes)))
    (log,) = study.root.glob("logs/batches/*.log")
    assert re.search(r"sphere3-\S+ failed", log.read_text(encoding="utf-8"))


def test_the_generic_profile_submits_with_memory_and_time(study, undisturbed, tmp_path):
    qsub = tmp_path / "bin/qsub"
    qsub.parent.mkdir()
    qsub.write_text(
        '#!/bin/sh\necho "$@" >> submitted\nfor script; do :; done\n'
        'sh "$script" >> qsub.log 2>&1 &\necho $!\n'
    )
    qsub.chmod(0o755)
    study.env["PATH"] = f"{qsub.parent}{os.pathsep}{study.env['PATH']}"
    study.snakemake("cells", "--profile", "profiles/generic", *IMPATIENT)
    (call,) = (study.root / "submitted").read_text(encoding="utf-8").splitlines()
    assert re.match(r"-V -l select=1:ncpus=1:mem=\d+mb -l walltime=\d+:00 ", call)
    study.assert_same_numbers(undisturbed)
