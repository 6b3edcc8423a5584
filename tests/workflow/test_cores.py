"""The numbers do not depend on where or in how many pieces they are computed."""

import json

PROBE = """
import json, threadpoolctl
from rbexp.sde.runner import available_cores

def height(x):
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    with open("threads.json", "w") as file:
        json.dump({"xla": available_cores(), "blas": max(pools, default=1)}, file)
    return x[0]
"""


def test_one_core_keeps_to_one_thread_and_gives_the_numbers_of_two(study, twin):
    overrides = "+costs.probe={final: {_target_: probe.height}}"
    for folder, cores in ((study, 1), (twin, 2)):
        folder.write("probe.py", PROBE)
        folder.snakemake("cells", cores=cores, overrides=overrides)
    study.assert_same_numbers(twin)
    assert json.loads((study.root / "threads.json").read_text()) == {"xla": 1, "blas": 1}
    assert json.loads((twin.root / "threads.json").read_text())["blas"] == 1


def test_a_split_cell_merges_to_the_numbers_of_a_whole_one(study, twin):
    jobs = study.job_counts(study.snakemake("cells", paths_per_job=128))
    assert (jobs["shard"], jobs["merge"]) == (12, 4)
    twin.simulate_directly()
    study.assert_same_numbers(twin)
    assert not list(study.root.glob("data/cells/*/paths_*"))
    for merged, whole in zip(*(sorted(s.numbers().items()) for s in (study, twin)), strict=True):
        assert set(merged[1].attrs) == set(whole[1].attrs)
        assert merged[1].attrs["n_path"] == 300 and merged[1].attrs["seconds_per_step"] > 0
