import re

from rbexp.workflow.dispatch import Dispatcher
from rbexp.workflow.stamps import products, write_stamp

RUN = Dispatcher(workflow, config)
JOBS = RUN.jobs
EXPERIMENTS = JOBS.study.experiments
BEFORE_CELLS = len(EXPERIMENTS)


report: "../report/workflow.rst"


wildcard_constraints:
    experiment="|".join(map(re.escape, EXPERIMENTS)),
    cell=r"[^/]+",
    stage="statistics|report",
    start=r"\d+",
    stop=r"\d+",


onstart:
    RUN.start()


onsuccess:
    RUN.stop()


onerror:
    RUN.stop()


def cell_targets(wildcards):
    stamps = [JOBS.stamp("statistics", name) for name in EXPERIMENTS]
    return stamps + [marker for name in EXPERIMENTS for marker in JOBS.inputs(name)]


def all_targets(wildcards):
    """Snakemake rebuilds a missing intermediate file only if a target names it, so name them all."""
    return [
        *(file for marker, files in products(EXPERIMENTS).items() for file in (marker, *files)),
        *(JOBS.stamp("report", name) for name in EXPERIMENTS),
        *cell_targets(wildcards),
    ]


def request(resource, rule, wildcard):
    """A resource that follows from the size of the job, and grows with each attempt."""
    return lambda wildcards, attempt: JOBS.request(rule, wildcards[wildcard], attempt)[resource]


def cell_priority(wildcards):
    return JOBS.priorities[JOBS.cell(wildcards.cell).name]


def digest(stage):
    return lambda wildcards: JOBS.digests[stage, wildcards.experiment]
