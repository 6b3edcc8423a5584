"""The work that follows the cells. Each function imports what only it needs."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rbexp.study.model import Experiment
from rbexp.study.store import METADATA, StoreError


def aggregate(experiment: Experiment, root: Path, marker: str) -> None:
    """Write the experiment's store and table, and then into `marker` which store that is."""
    from rbexp.study.aggregate import aggregate

    aggregate(experiment, root)
    Path(marker).write_text(_version(experiment, root))


def draw(function: str, *arguments: Any) -> None:
    from rbexp import report

    getattr(report, function)(*arguments)


def check_fresh(experiment: Experiment, root: Path, marker: str) -> None:
    """A file system that lags may show the new marker beside the store of an earlier run."""
    if _version(experiment, root) != Path(marker).read_text():
        raise StoreError(
            f"The store data/{experiment.name}.zarr is not the one that was written last. "
            "Remove it and run snakemake again."
        )


def patiently(seconds: float, job: Callable[..., Any], *arguments: Any) -> None:
    """Run a job that reads stores from other nodes, again and again while they are on their way."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            job(*arguments)
            return
        except StoreError as error:
            if not seconds:
                raise
            if time.monotonic() > deadline:
                waited = (
                    f"Waited {seconds:g} s; if the file system lags more, raise --latency-wait."
                )
                raise StoreError(f"{waited} {error}") from error
        time.sleep(min(1, seconds / 10))


def _version(experiment: Experiment, root: Path) -> str:
    file = root / "data" / f"{experiment.name}.zarr" / METADATA
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.exists() else "missing"
