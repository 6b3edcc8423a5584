"""Crashes, full disks, damage and failing cells cost no finished work."""

import os
import random
import re
import shutil
import signal
import subprocess
import time

import pytest

from rbexp.study.store import open_store

TABLE = "reports/tiny/cells.csv"
LONGER = "n_div=[200,300,400,500,600,700] t_final=[1,2,3] n_path=1000"


def kill_when(study, ready, delay, **config):
    """Start a run, and `kill -9` all of it `delay` seconds after `ready()` comes true."""
    with subprocess.Popen(
        study.command(cores=2, **config),
        cwd=study.root,
        env=study.env,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as process:
        while process.poll() is None and not ready():
            time.sleep(0.002)
        time.sleep(delay)
        assert process.poll() is None, "the run ended before it could be killed"
        os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.system  # for its length alone
@pytest.mark.parametrize("paths_per_job", [1000, 400], ids=["whole", "split"])
def test_after_kill_9_the_run_finishes_with_the_same_numbers(study, twin, paths_per_job):
    config = {"overrides": f"{LONGER} t_final=[1,2,3,4,5,6,7,8]", "paths_per_job": paths_per_job}
    rng = random.Random(paths_per_job)
    finished = {}
    # Each moment is a random delay after a milestone: in the cells, the statistics, the report.
    moments = 4 * [(lambda: len(study.stores()) > len(finished), 0.05)]
    moments += [(lambda: len(study.stores()) == 48, 0.3), ((study.root / TABLE).exists, 1)]
    for milestone, longest in moments:
        kill_when(study, milestone, rng.uniform(0, longest), **config)
        assert finished.items() <= study.stores().items()
        finished = study.stores()
        study.numbers()  # whatever has a store's name is whole
        study.snakemake("--unlock", **config)
    study.snakemake(**config)

    twin.snakemake(TABLE, overrides=config["overrides"])
    study.assert_same_numbers(twin)
    assert study.table().equals(twin.table())
    assert study.stores() == finished
    assert (study.root / "reports/index.html").exists()
    assert not list(study.root.glob("data/**/*.partial"))
    assert not list(study.root.glob("data/cells/*/paths_*/cell.zarr"))


def test_stores_outlive_snakemakes_bookkeeping_and_damage_can_be_mended(study, undisturbed):
    # Stores without markers are what a kill leaves between the rename and the end of the job.
    study.simulate_directly()
    damaged, *sound = study.stores()
    before = study.stores()
    (study.root / "data/cells" / damaged / "cell.zarr/value/c.0.0").unlink()

    output = study.snakemake(TABLE, "--forceall", fails=True)
    assert f"{damaged}/cell.zarr is damaged: value/c.0.0 is missing" in output
    assert not (study.root / TABLE).exists()

    subprocess.run(re.search(r"rm -r .*", output)[0], shell=True, check=True)
    shutil.rmtree(study.root / "data/cells" / sound.pop() / "cell.zarr")  # its marker stays
    study.snakemake(TABLE)
    study.assert_same_numbers(undisturbed)
    assert all(study.stores()[name] == before[name] for name in sound)


def test_a_failing_cell_spares_the_others_and_lost_paths_are_announced(study):
    study.write("conf/experiment/lossy.yaml", "defaults: [tiny]\ncosts: {root: 'sqrt(x[1])'}\n")
    study.simulate_directly()
    broken, *others = study.stores()
    shutil.rmtree(study.root / "data/cells")
    (study.root / "data/cells" / broken / "cell.zarr").mkdir(parents=True)

    targets = (TABLE, "reports/lossy/cells.csv")
    output = study.snakemake(*targets, experiment="tiny,lossy", cores=2, fails=True)
    assert set(others) < set(study.stores()) and broken not in study.stores()
    assert [(study.root / target).exists() for target in targets] == [False, True]
    assert "Traceback" not in output and 'File "' not in output
    assert f"failed; see logs/cells/{broken}.log" in output
    assert "Traceback" in (study.root / f"logs/cells/{broken}.log").read_text(encoding="utf-8")
    lossy = {name: int(run["n_lost"]) for name, run in study.numbers().items() if run["n_lost"]}
    assert len(lossy) == 4
    assert all(f"{name}: {n} of 300 paths were lost" in output for name, n in lossy.items())


def test_a_cell_with_many_shortened_steps_is_announced_once_by_name(study):
    output = study.snakemake("cells", overrides="+manifolds=h3 t_final=8 n_div=4")
    (name,) = (name for name in study.stores() if name.startswith("hyperbolic"))
    (warning,) = (line for line in output.splitlines() if "Warning" in line)
    assert f"{name}: {int(study.numbers()[name]['n_guarded'])} shortened steps" in warning


BREAK = """
import {module}
def fail(*arguments):
    raise OSError("No space left on device")
{module}.{function} = fail
"""


def test_a_failed_table_or_page_leaves_the_last_good_one(study):
    def products():
        files = [*study.root.glob("reports/**/*"), *study.root.glob("data/tiny.zarr/**/*")]
        return {file: file.read_bytes() for file in files if file.is_file()}

    def failing(module, function, rule):
        before = products()
        study.prelude = BREAK.format(module=module, function=function)
        output = study.snakemake("--forcerun", rule, fails=True)
        assert f"rule {rule} failed" in output and "No space left" in output
        assert products() == before

    study.snakemake()
    failing("rbexp.report", "front_page", "front_page")
    failing("rbexp.report", "experiment_report", "experiment_report")
    failing("rbexp.study.aggregate", "aggregate", "aggregate")
    open_store(study.root / "data/tiny.zarr")

    study.prelude = ""
    jobs = study.job_counts(study.snakemake("--dry-run"))
    assert {"aggregate", "experiment_report", "front_page"} <= set(jobs)


def test_a_table_that_was_removed_by_hand_is_written_again(study, undisturbed):
    shutil.copytree(undisturbed.root / "data/cells", study.root / "data/cells")
    study.snakemake(TABLE)
    table = study.table()
    shutil.rmtree(study.root / "reports")
    study.snakemake(TABLE)
    assert study.table().equals(table)


@pytest.mark.system
@pytest.mark.parametrize("kilobytes", [400, 900, 1500])
def test_after_a_full_disk_the_same_command_finishes(study, twin, tmp_path, require, kilobytes):
    require(os.geteuid() == 0 and shutil.which("unshare"), "root, to mount a small disk")
    disk = tmp_path / "disk"
    disk.mkdir()
    # The disk exists in a mount namespace of its own; what fitted on it is then copied back.
    script = f"""
        mount -t tmpfs -o size=64m tmpfs "$0" && cp -a . "$0/study" && home=$PWD && cd "$0/study"
        mount -o remount,size=$(( $(du -sk . | cut -f1) + {kilobytes} ))k "$0"
        "$@"; status=$?
        cp -a . "$home"; exit $status
    """
    on_small_disk = ["unshare", "--mount", "sh", "-c", script, disk]
    output = study.snakemake(TABLE, overrides=LONGER, prefix=on_small_disk, fails=True, cores=2)
    assert "No space left on device" in output
    finished = study.stores()
    assert 0 < len(study.numbers()) < 18

    study.snakemake(TABLE, overrides=LONGER)
    twin.simulate_directly(overrides=LONGER)
    study.assert_same_numbers(twin)
    assert finished.items() <= study.stores().items()
