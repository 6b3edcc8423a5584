"""Grids of tiny cells from config to page, and how well `rbexp plan` foresees wall times."""

import pandas as pd

from benchmarks import timing
from benchmarks.workflow import CHECKOUT, CORES, SNAKEMAKE, new_study
from rbexp.cli.plan import wall_seconds
from rbexp.study.plan import load_study
from rbexp.workflow.jobs import Jobs

# 200 cells for each seed.
GRID = """
manifolds:
  s2: {costs: {corner: "x[0]"}}
  so3: {costs: {corner: "x[0, 0]"}}
integrators: [ito, geodesic]
t_final: [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
n_div: [4, 6, 8, 12, 16]
n_path: 32
sweep:
  seed: %s
"""
SEEDS = (12, 25, 50)


def measure(experiment: str, text: str | None = None) -> dict[str, float]:
    """A cold run of one experiment, which is a shipped one unless `text` is its YAML."""
    with new_study() as study:
        if text:
            (study.root / f"conf/experiment/{experiment}.yaml").write_text(text)
        jobs = Jobs(load_study(study.root, [experiment]))
        planned = wall_seconds(jobs, CORES)
        seconds = study.seconds(*SNAKEMAKE, "--config", f"experiment={experiment}")
    return {
        "cells": len(jobs.pending),
        "seconds": seconds,
        "`plan` says": planned,
        "`plan` / real": planned / seconds,
    }


def main() -> None:
    """Print the grids' times, and then those of the shipped experiments."""
    grids = pd.DataFrame([measure("grid", GRID % list(range(count))) for count in SEEDS])
    grids.insert(2, "ms per cell", 1000 * grids["seconds"] / grids["cells"])
    timing.show("Tiny cells from config to page, two cores", grids)
    names = sorted(file.stem for file in CHECKOUT.glob("conf/experiment/*.yaml"))
    shipped = pd.DataFrame([{"experiment": name, **measure(name)} for name in names])
    timing.show("The shipped experiments, two cores", shipped)
