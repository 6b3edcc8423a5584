"""The default run under Snakemake, against a plain loop over its cells."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks import timing

PLAIN_LOOP = """
from pathlib import Path
import rbexp
from rbexp.study.build import simulation
from rbexp.study.plan import load_study
for cell in load_study(Path.cwd()).cells.values():
    rbexp.simulate(**simulation(cell, Path.cwd()), progress=False)
"""
# 9 manifolds x 4 integrators x 4 times x 70 grids.
MANY_CELLS = [
    "--config",
    "experiment=methods",
    f"overrides=n_div={list(range(1, 71))}".replace(" ", ""),
]


def main() -> None:
    """Print wall times, each from the start of Python."""
    snakemake = [sys.executable, "-m", "snakemake", "--cores", "2"]
    commands = {
        "cold `snakemake --cores 2`": snakemake,
        "the same again, with nothing to do": snakemake,
        "a plain loop of `simulate` over its cells": [sys.executable, "-c", PLAIN_LOOP],
        "a dry run of 10,080 cells": [*snakemake, "--dry-run", *MANY_CELLS],
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder) / "study"
        init = [Path(sys.executable).with_name("rbexp"), "init", study]
        subprocess.run(init, check=True, stdout=subprocess.DEVNULL)
        for name, command in commands.items():
            began = time.perf_counter()
            done = subprocess.run(command, cwd=study, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"{name} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
            rows.append((name, time.perf_counter() - began))
    timing.show("Workflow, two cores", pd.DataFrame(rows, columns=["command", "seconds"]))
