"""The default run under Snakemake. RBEXP_RELEASE may name another checkout to compare with."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks import timing

CHECKOUT = Path(__file__).parents[1]
CORES = 2
SNAKEMAKE = ["-m", "snakemake", "--cores", str(CORES)]
RBEXP = ["-c", "from rbexp.cli import main; main()"]
# 9 manifolds x 4 integrators x 4 times x 70 grids.
MANY_CELLS = [
    "--config",
    "experiment=methods",
    f"overrides=n_div={list(range(1, 71))}".replace(" ", ""),
]


class Study:
    """A study as the `rbexp init` of a checkout lays it out, and run with that checkout."""

    def __init__(self, root: Path, checkout: Path) -> None:
        self.root = root
        self.environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        self.seconds(*RBEXP, "init", ".")

    def seconds(self, *arguments: str) -> float:
        """The wall time of Python with these arguments."""
        began = time.perf_counter()
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command, cwd=self.root, env=self.environment, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        return time.perf_counter() - began


@contextlib.contextmanager
def new_study(checkout: Path = CHECKOUT) -> Iterator[Study]:
    """A study in a temporary folder, with an empty cache folder of its own."""
    with tempfile.TemporaryDirectory() as root, tempfile.TemporaryDirectory() as cache:
        study = Study(Path(root), checkout)
        study.environment["XDG_CACHE_HOME"] = cache
        yield study


def times(checkout: Path) -> dict[str, float]:
    """Wall times, each from the start of Python."""
    with new_study(checkout) as study:
        study.seconds("-m", "compileall", "-q", str(checkout.resolve() / "rbexp"))
        return {
            "cold `snakemake --cores 2`": study.seconds(*SNAKEMAKE),
            "the same again, with nothing to do": study.seconds(*SNAKEMAKE),
            "`rbexp plan`": study.seconds(*RBEXP, "plan"),
            "a dry run of 10,080 cells": study.seconds(*SNAKEMAKE, "--dry-run", *MANY_CELLS),
        }


def main() -> None:
    """Print the times, and their ratios to those of the other checkout."""
    table = pd.DataFrame({"seconds": times(CHECKOUT)})
    if release := os.environ.get("RBEXP_RELEASE"):
        if not Path(release, "rbexp").is_dir():
            sys.exit(f"RBEXP_RELEASE must name a checkout of rbexp, and {release} is none")
        table["the release"] = pd.Series(times(Path(release)))
        table["ratio"] = table["the release"] / table["seconds"]
    timing.show("Workflow, two cores", table.reset_index(names="command"))
