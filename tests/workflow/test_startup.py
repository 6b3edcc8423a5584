"""From Snakemake's `--config`, profiles and Python API to the jobs."""

import re

import pytest

from rbexp.workflow import startup

API = """
from pathlib import Path
from snakemake.api import SnakemakeApi
from snakemake.settings import types

with SnakemakeApi() as api:
    workflow = api.workflow(
        resource_settings=types.ResourceSettings(cores=1),
        config_settings=types.ConfigSettings(config={config!r}),
        snakefile=Path("Snakefile"),
    )
    dag = workflow.dag(types.DAGSettings(targets={{"cells"}}))
    dag.execute_workflow(execution_settings=types.ExecutionSettings(use_threads=True))
"""


@pytest.mark.parametrize("value", ["a,b", "a b", " a, b", ["a", "b"]])
def test_several_experiments_can_be_named(value):
    assert startup.experiment_names(value) == ["a", "b"]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"experiments": "tiny"}, "Did you mean experiment="),
        ({"n_path": 10}, 'Did you mean overrides="n_path=10"'),
        ({"paths_per_job": 0.5}, "paths_per_job: must be a positive whole"),
        ({"max_cell_jobs": -1}, "max_cell_jobs: must be a whole"),
        ({"simulation_resources": "gpu"}, "simulation_resources: must be like"),
    ],
)
def test_a_mistake_in_snakemakes_config_is_explained(study, config, message):
    assert message in study.snakemake(fails=True, **config)


@pytest.mark.parametrize("name", ["2024_01", "1.10"])
def test_a_name_that_looks_like_a_number_is_a_name(study, name):
    study.write(f"conf/experiment/{name}.yaml", "defaults: [tiny]\n")
    assert f"reports/{name}/cells.csv" in study.snakemake("--dry-run", experiment=name)


def test_the_python_api_takes_overrides_as_they_are(study):
    study.write("conf/experiment/2024_01.yaml", "defaults: [tiny]\n")
    study.fork(API.format(config={"experiment": "2024_01", "overrides": study.awkward}))
    runs = study.numbers().values()
    assert [(run.attrs["n_div"], *run["cost"].values) for run in runs] == 2 * [
        (12, "height", "side")
    ]


def test_set_resources_adds_to_the_gpu_profiles_request(study):
    profile = ("--profile", "profiles/gpu", "--set-resources", "shard:runtime=240")
    output = study.snakemake("cells", "--dry-run", *profile, paths_per_job=200)
    requests = re.findall(r"^rule shard:.*?resources: ([^\n]*)", output, re.DOTALL | re.MULTILINE)
    assert len(requests) == 8
    for request in requests:
        assert {"gpu=1", "slurm_partition=gpu", "runtime=240"} <= set(request.split(", "))
