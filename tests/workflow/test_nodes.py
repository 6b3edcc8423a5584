"""What a node is given and what the login node does, with a shell script for a scheduler."""

import pytest

from rbexp.study.plan import load_study
from rbexp.study.store import StoreError
from rbexp.workflow import tasks

# The job's stores stay out of sight until the login node has looked for one.
LAGGING = """
ON_NODE=1 sh "$1" >> node.log 2>&1
for store in data/cells/*/cell.zarr; do mv "$store" "$store.hidden"; done
(
  until ls logs/cells/*.log; do sleep 0.05; done
  sleep 0.3
  for store in data/cells/*/cell.zarr.hidden; do mv "$store" "${store%.hidden}"; done
) > /dev/null 2>&1 &
echo 1
"""
PLAIN = """
ON_NODE=1 sh "$1" >> node.log 2>&1
echo 1
"""
CHOOSY = """
import os

def height(x):
    if "ON_NODE" in os.environ:
        raise FileNotFoundError("/scratch/weights.npy")
    return x[0]
"""


def submit(study, script, **options):
    study.write("submit.sh", script)
    cluster = ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", "sh submit.sh"]
    impatient = ["--jobs", "1", "--seconds-between-status-checks", "1", "--latency-wait", "20"]
    return study.snakemake("cells", *cluster, *impatient, **options)


@pytest.mark.slow
def test_overrides_reach_the_node_whole_and_the_login_node_waits_for_its_stores(study):
    submit(study, LAGGING, overrides=study.awkward)
    planned = load_study(study.root, ["tiny"], study.awkward).cells
    assert set(study.numbers()) == set(planned)
    (batch,) = study.root.glob("logs/batches/*.log")
    for name in planned:
        assert f"{name}: 12 paths" in batch.read_text(encoding="utf-8")
        assert "paths" not in (study.root / f"logs/cells/{name}.log").read_text(encoding="utf-8")


@pytest.mark.parametrize("released", [False, pytest.param(True, marks=pytest.mark.system)])
def test_a_cost_that_fails_only_on_the_node_spares_its_batch_and_is_logged(study, released):
    if released:
        study.take_released_files()
    study.write("choosy.py", CHOOSY)
    overrides = "+manifolds.s3={costs: {height: {_target_: choosy.height}}}"
    submit(study, PLAIN, overrides=overrides, fails=True)
    assert [name.split("-")[0] for name in study.stores()] == 4 * ["sphere2"]
    (log,) = study.root.glob("logs/batches/*.log")
    text = log.read_text(encoding="utf-8")
    assert "4 of 8 cells failed" in text and "/scratch/weights.npy" in text


def test_a_page_waits_for_the_store_that_its_aggregate_wrote(study):
    study.simulate_directly()
    experiment = load_study(study.root, ["tiny"]).experiments["tiny"]
    marker, metadata = study.root / "marker", study.root / "data/tiny.zarr/zarr.json"
    tasks.aggregate(experiment, study.root, marker)
    tasks.check_fresh(experiment, study.root, marker)
    metadata.write_bytes(metadata.read_bytes().replace(b'"created": "2', b'"created": "1'))
    with pytest.raises(StoreError, match="Waited 0.1 s.*--latency-wait.*not the one"):
        tasks.patiently(0.1, tasks.check_fresh, experiment, study.root, marker)
