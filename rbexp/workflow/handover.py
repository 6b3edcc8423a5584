"""Pass the planned jobs to the Snakemake that starts on a node.

Snakemake would repeat `--config` there, through one or two shells that mangle quotes and `$`, and
every node would then repeat the checks of every cell. Instead it is given the name of a file.
"""

import hashlib
import os
import pickle
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from rbexp.study.model import ConfigError
from rbexp.workflow.edits import Code
from rbexp.workflow.jobs import Jobs

KEY = "planned"
FOLDER = Path(".snakemake/rbexp")
# The node's `--latency-wait` is not known yet while the rules are read. The profiles set this much.
WAIT_SECONDS = 60


class Handover:
    """Stands in for the arguments of `--config`, and writes the file if they are ever needed."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs, self._code = jobs, Code.of(jobs.study)

    def __iter__(self) -> Iterator[str]:
        yield f"{KEY}={self._name}"

    @cached_property
    def _name(self) -> str:
        content = pickle.dumps((self._jobs, self._code))
        file = self._jobs.root / FOLDER / f"{hashlib.sha256(content).hexdigest()[:16]}.pickle"
        file.parent.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(f".{os.getpid()}.partial")
        partial.write_bytes(content)
        return partial.replace(file).name


def receive(name: str) -> Jobs:
    """The jobs that the first Snakemake planned. From now on, only its code can be imported."""
    file, deadline = FOLDER / name, time.monotonic() + WAIT_SECONDS
    while not file.exists():
        if time.monotonic() > deadline:
            raise ConfigError(f"This node does not see the plan of the run, {file.absolute()}")
        time.sleep(1)
    jobs, code = pickle.loads(file.read_bytes())
    code.guard()
    return jobs
