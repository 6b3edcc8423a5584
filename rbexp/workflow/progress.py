"""A progress bar in place of Snakemake's fifteen lines per job, which stay in its log file."""

import logging
import re
import sys
import time

from snakemake.logging import logger
from snakemake_interface_logger_plugins.common import LogEvent
from tqdm import tqdm

LINE_SECONDS = 10
PER_JOB_EVENTS = (LogEvent.JOB_INFO, LogEvent.JOB_STARTED, LogEvent.JOB_FINISHED)
PER_JOB_MESSAGES = ("Select jobs", "Touching output", "Removing temporary", "Job rate limit")
# The rules that only name another job's files find them written, which Snakemake does not expect.
FILES_FOUND = re.compile(r"Warning: the following output files of rule \w+_files were not present")
JOB_FAILURE = re.compile(
    r'RuleException:\nWorkflowError in [^\n]*\n(?P<cause>.*?)(\n  File "[^\n]*)*', re.DOTALL
)


class Progress(logging.Filter):
    """A bar on a terminal; otherwise a line every LINE_SECONDS."""

    def __init__(self) -> None:
        super().__init__()
        self.start = self.last_line = time.monotonic()
        self.bar: tqdm | None = None

    def filter(self, record: logging.LogRecord) -> bool:
        event = getattr(record, "event", None)
        if event == LogEvent.PROGRESS:
            self._show(vars(record)["done"], vars(record)["total"])
            return False
        if event in PER_JOB_EVENTS or str(record.msg).startswith(PER_JOB_MESSAGES):
            return False
        if FILES_FOUND.match(str(record.msg)):
            return False
        if self.bar is not None:
            self.bar.clear()
        # Snakemake would bury the cause between a stack and a list of hundreds of inputs.
        if event == LogEvent.ERROR and (failure := JOB_FAILURE.fullmatch(str(record.msg))):
            print(f"Error: {failure['cause']}", file=sys.stderr)
            return False
        if event == LogEvent.JOB_ERROR:
            job = vars(record)
            failed = f"A job of rule {job['rule_name']} failed; see {', '.join(job['log'])}"
            print("\n".join(filter(None, [failed, job["rule_msg"]])), file=sys.stderr)
            return False
        return True

    def _show(self, done: int, total: int) -> None:
        now = time.monotonic()
        if sys.stderr.isatty():
            if self.bar is None:
                self.bar = tqdm(total=total, unit="job", leave=False, dynamic_ncols=True)
            self.bar.update(done - self.bar.n)
            if done < total:
                return
            self.bar.close()
        if done == total or now - self.last_line >= LINE_SECONDS:
            self.last_line = now
            elapsed = tqdm.format_interval(now - self.start)
            print(
                f"{done} of {total} jobs done ({100 * done // total}%) in {elapsed}",
                file=sys.stderr,
            )


def show_progress() -> None:
    """Switch the console to compact progress, unless `--verbose` asks for everything."""
    if not logger.isEnabledFor(logging.DEBUG):
        for handler in logger.handlers:
            if handler.name == "DefaultStreamHandler":
                handler.addFilter(Progress())
