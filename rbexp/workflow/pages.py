"""How the rules of rbexp 0.1.0, whose jobs are threads of one process, draw a page.

Matplotlib is not thread-safe, so each page gets a process.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

from rbexp.workflow import tasks
from rbexp.workflow.workers import Worker


def draw(log: Sequence[str], function: str, *arguments: Any) -> None:
    """Call a function of `rbexp.report`."""
    with closing(Worker()) as worker:
        worker.run(None, log, tasks.draw, function, *arguments)
