"""The numbers do not depend on where or in how many pieces they are computed."""

import json
import shutil

import pytest

PROBE = """
import json, jax.numpy as jnp, threadpoolctl
from rbexp.sde.runner import available_cores

THIRD = jnp.array(1 / 3)

def height(x):
    assert THIRD.dtype == "float64"
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    with open("threads.json", "w") as file:
        json.dump({"xla": available_cores(), "blas": max(pools, default=1)}, file)
    return x[0]
"""


@pytest.mark.slow
def test_a_job_keeps_to_one_thread_and_one_core_gives_the_numbers_of_two(study, twin):
    overrides = "+costs.probe={final: {_target_: probe.height}}"
    # The workers of the second run are new processes even if Snakemake is a fork.
    for folder, cores, prefix in ((study, 1, ()), (twin, 2, None)):
        folder.write("probe.py", PROBE)
        folder.snakemake("cells", cores=cores, overrides=overrides, prefix=prefix)
    study.assert_same_numbers(twin)
    for folder in (study, twin):
        assert json.loads((folder.root / "threads.json").read_text()) == {"xla": 1, "blas": 1}


def test_a_split_cell_merges_to_the_numbers_of_a_whole_one(study, undisturbed):
    jobs = study.job_counts(study.snakemake("cells", paths_per_job=128))
    assert (jobs["shard"], jobs["merge"]) == (12, 4)
    study.assert_same_numbers(undisturbed)
    assert not list(study.root.glob("data/cells/*/paths_*"))
    wholes = undisturbed.numbers()
    for name, merged in study.numbers().items():
        assert set(merged.attrs) == set(wholes[name].attrs)
        assert merged.attrs["engine"] == "native" and merged.attrs["engine_reason"]
        assert merged.attrs["n_path"] == 300 and merged.attrs["seconds_per_step"] > 0


def test_a_large_grid_runs_in_batches_and_a_new_value_runs_only_its_cells(study, undisturbed):
    table = "reports/tiny/cells.csv"
    jobs = study.job_counts(study.snakemake(table, max_cell_jobs=3))
    assert jobs["batch"] >= 1 and "cell" not in jobs
    study.assert_same_numbers(undisturbed)
    assert "Nothing to be done" in study.snakemake(table, max_cell_jobs=3)

    removed, *kept = stores = study.stores()
    shutil.rmtree(study.root / "data/cells" / removed)
    study.snakemake(table, "cells", max_cell_jobs=3, overrides="n_div=[4,8,16]")
    assert len(study.table()) == len(study.stores()) == 6
    assert all(study.stores()[name] == stores[name] for name in kept)
    assert not list(study.root.glob("data/batches/*"))
