"""One log file per job, even where jobs are threads of one process."""

import logging
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger as console

import rbexp
from rbexp.study.model import ConfigError
from rbexp.study.store import StoreError

logger = logging.getLogger("rbexp")
_show_elsewhere = warnings.showwarning


class _JobLog(logging.FileHandler):
    """Takes the records of the thread that made it, and repeats warnings on the console."""

    def __init__(self, path: str) -> None:
        super().__init__(path, encoding="utf-8")
        self.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        self.thread = threading.get_ident()
        self.addFilter(lambda record: record.thread == self.thread)

    def emit(self, record: logging.LogRecord) -> None:
        super().emit(record)
        if record.levelno == logging.WARNING:
            console.warning(f"Warning: {record.getMessage()}")

    def handleError(self, record: logging.LogRecord) -> None:
        """On a full disk, let the store say so instead of printing a traceback per line."""


def logged(log: Sequence[str], job: Callable[..., Any], *arguments: Any) -> None:
    """Run a job: its messages and any traceback go to its log, and only the cause to Snakemake."""
    logger.setLevel(logging.INFO)
    logger.propagate = False
    # These two are logged with the name of their cell, which the library's warnings lack.
    warnings.filterwarnings("ignore", r"\d+ steps, .* were shortened")
    warnings.filterwarnings("ignore", category=rbexp.LostPathsWarning)
    warnings.showwarning = _show_warning
    handler = _JobLog(log[0])
    logger.addHandler(handler)
    try:
        job(*arguments)
    except Exception as error:
        logger.exception("The job failed")
        raise WorkflowError(cause(error)) from None
    finally:
        logger.removeHandler(handler)
        with suppress(OSError):
            handler.close()


def cause(error: Exception) -> str:
    ours = isinstance(error, StoreError | ConfigError | WorkflowError)
    return str(error) if ours else f"{type(error).__name__}: {error}"


def _show_warning(message: Warning | str, *origin: Any, **more: Any) -> None:
    """A Python warning within a job belongs in its log, which outlives a node's console."""
    if any(getattr(log, "thread", None) == threading.get_ident() for log in logger.handlers):
        logger.warning("%s", message)
    else:
        _show_elsewhere(message, *origin, **more)
