"""Long-lived processes that run the jobs, and keep their compiled kernels from one to the next.

Tracing a kernel, writing small stores and drawing are Python work, which threads cannot share.
`multiprocessing` would import the user's main script again in each process, and its pools do not
let a job pick the process that has its kernel.
"""

import contextlib
import gc
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Collection, Sequence
from importlib import import_module
from typing import IO, Any

from snakemake.exceptions import WorkflowError
from snakemake.logging import logger as console

from rbexp.workflow.edits import Code
from rbexp.workflow.logs import logged
from rbexp.workflow.stamps import PACKAGE

# Ctrl-C reaches the whole process group, and Snakemake then waits for the jobs that are running.
_CHILD = """
import gc, signal, sys
gc.disable()
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[1:]
from rbexp.workflow.workers import serve
serve()
"""


class Worker:
    """A process that runs one job at a time, on `threads` cores."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self.kernels: list[str] = []  # those that it has compiled, the last used last
        # Otherwise the first worker on a GPU takes most of its memory.
        environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
        # The study's own modules must not hide those that the worker needs to start.
        study = {os.getcwd()} - {str(PACKAGE.parent)}
        path = sorted(map(os.path.abspath, sys.path), key=study.__contains__)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD, *path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment | {"PJRT_NPROC": str(threads)},
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(
        self, code: Code | None, log: Sequence[str], job: Callable[..., Any], *arguments: Any
    ) -> None:
        """As `logged`, but in this process, and only with `code`. A crash fails the job alone."""
        process = self._process
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, pickle.dumps((code, [log[0]], job, arguments)))
            while (reply := pickle.load(process.stdout))[0] == "warning":
                console.warning(reply[1])
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            reply = "failed", _ending(process.wait())
            with contextlib.suppress(OSError), open(log[0], "a", encoding="utf-8") as file:
                print(reply[1], file=file)
        if reply[0] == "failed":
            raise WorkflowError(reply[1])

    def close(self) -> None:
        with self._process, contextlib.suppress(BrokenPipeError):
            self._process.kill()
            assert self._process.stdin
            self._process.stdin.close()


class Workers:
    """As many workers as there are jobs at a time. Any thread may call `run`."""

    def __init__(self) -> None:
        self.code: Code | None = None
        self._idle: list[Worker] = []
        self._lock = threading.Lock()
        #: The kernels of the jobs that are about to start, whose workers should be left for them.
        self.wanted: Collection[str | None] = ()

    def keep_ready(self, count: int) -> None:
        self._idle += [Worker() for _ in range(count - len(self._idle))]

    def run(self, kernel: str | None, threads: int, *job: Any) -> None:
        """Run a job as `logged` does, if possible in a worker that has compiled `kernel`."""
        worker = self._take(kernel, threads)
        if kernel:
            worker.kernels = [*(other for other in worker.kernels if other != kernel), kernel]
        try:
            worker.run(self.code, *job)
        finally:
            with self._lock:
                self._idle.append(worker)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _take(self, kernel: str | None, threads: int) -> Worker:
        def merit(worker: Worker) -> tuple[bool, bool]:
            return kernel in worker.kernels, not any(k in self.wanted for k in worker.kernels[-1:])

        with self._lock:
            if fit := [w for w in self._idle if w.threads == threads and w.alive]:
                self._idle.remove(best := max(fit, key=merit))
                return best
        return Worker(threads)


def serve() -> None:
    """A worker's life: jobs come from standard input, and their outcomes go to standard output."""
    orders, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # for what the user's own functions print
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(orders))
        finally:  # Snakemake has ended, perhaps by `kill -9`: so does the job
            os._exit(0)

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            _send(replies, ("warning", record.getMessage()))

    threading.Thread(target=listen, daemon=True).start()
    console.handlers = [Relay(logging.WARNING)]
    for module in ("rbexp.study.build", "rbexp.sde.simulate"):
        import_module(module)
    gc.freeze()  # what is loaded by now stays, so there was nothing to collect
    gc.enable()
    while True:
        code, log, job, arguments = pickle.loads(jobs.get())
        reply = "done", ""
        try:
            if code and code not in sys.meta_path:
                logged(log, code.guard)
            logged(log, job, *arguments)
        except WorkflowError as error:
            reply = "failed", str(error)
        sys.stdout.flush()
        _send(replies, reply)


def _send(stream: IO[bytes], message: Any) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _ending(status: int) -> str:
    how = f"with status {status}" if status >= 0 else f"by {signal.Signals(-status).name}"
    hint = ", perhaps for want of memory" if status == -9 else ""
    return f"The process that ran this job was ended {how}{hint}."
