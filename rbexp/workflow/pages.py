"""Draw a report page in a process of its own.

Matplotlib is not thread-safe, and in a thread it would hold the GIL against the running cells.
"""

import itertools
import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError

_CHILD = """
import pickle, sys
from rbexp import report
function, arguments = pickle.load(sys.stdin.buffer)
getattr(report, function)(*arguments)
"""


def draw(log: Sequence[str], function: str, *arguments: Any) -> None:
    """Call a function of `rbexp.report`, with its output in the job's log."""
    with open(log[0], "ab") as output:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps((function, arguments)),
            stdout=output,
            stderr=subprocess.STDOUT,
            env=os.environ | {"PJRT_NPROC": "1"},
        )
    if child.returncode:
        printed = Path(log[0]).read_text(errors="replace").splitlines()
        unindented = itertools.takewhile(lambda line: not line.startswith("    "), printed[::-1])
        raise WorkflowError("\n".join(list(unindented)[::-1]) or f"exit code {child.returncode}")
