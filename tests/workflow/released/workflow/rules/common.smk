import re

from rbexp.study.run import merge_shards, run_cell, run_shard
from rbexp.workflow.batch import run_batch
from rbexp.workflow.logs import logged
from rbexp.workflow.pages import draw
from rbexp.workflow.progress import show_progress
from rbexp.workflow.stamps import write_stamp
from rbexp.workflow.startup import load_jobs

JOBS = load_jobs(workflow, config)
ROOT = JOBS.root
EXPERIMENTS = JOBS.study.experiments
BEFORE_CELLS = 2 * len(EXPERIMENTS) + 2


report: "../report/workflow.rst"


wildcard_constraints:
    experiment="|".join(map(re.escape, EXPERIMENTS)),
    cell=r"[^/]+",
    start=r"\d+",
    stop=r"\d+",


onstart:
    show_progress()


def cell_targets():
    stamps = [JOBS.stamp("statistics", name) for name in EXPERIMENTS]
    return stamps + [JOBS.marker(name) for name in JOBS.study.cells]


def all_targets():
    """Snakemake rebuilds a missing intermediate file only if a target names it, so name them all."""
    items = ["cells.csv", "index.html", "tables", "figures"]
    return [
        "reports/index.html",
        *expand("reports/{experiment}/{item}", experiment=EXPERIMENTS, item=items),
        *expand("data/{experiment}.zarr/zarr.json", experiment=EXPERIMENTS),
        *(JOBS.stamp("report", name) for name in EXPERIMENTS),
        *cell_targets(),
    ]


def request(resource, rule, wildcard):
    """A resource that follows from the size of the job, and grows with each attempt."""
    return lambda wildcards, attempt: JOBS.request(rule, wildcards[wildcard], attempt)[resource]


def batch_on_cluster(wildcards):
    return JOBS.batch_markers(wildcards.cell) if workflow.non_local_exec else []


def shard_paths(wildcards):
    return range(int(wildcards.start), int(wildcards.stop))


def aggregate_experiment(name):
    # Imported here so that a run with nothing to do does not wait for SciPy.
    from rbexp.study.aggregate import aggregate

    aggregate(EXPERIMENTS[name], ROOT)
