"""Drive a kernel over all paths: in batches, on every core or device."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from rbexp.engine import choice
from rbexp.engine.paths import Loop, State
from rbexp.geometry.memory import check_memory
from rbexp.sde.averages import Windows
from rbexp.sde.exits import Stopped
from rbexp.sde.job import Job
from rbexp.sde.kernel import Kernel
from rbexp.sde.moments import Moments, Scrambled
from rbexp.sde.problem import Problem
from rbexp.sde.walk import CALL_SECONDS, Walker

# A thread is worth starting for so many steps of one entry of a point.
_THREAD_WORK = 100_000
# A batch with curves has about so many steps of one entry.
_CURVE_WORK = 8_000_000
# The most numbers that a batch of several blocks observes. Larger arrays would come fresh from the
# system each time, which takes longer than filling them.
_MOST_SEEN = 2**20

# Once glibc has freed a block of this size, it keeps that much of its heap. Else it would hand the
# arrays of each batch back to the system, and the next would spend time on getting them again.
np.empty(2**21)


def available_cores() -> int:
    """The cores this process may use: its affinity, capped by XLA's own setting PJRT_NPROC."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("PJRT_NPROC", "")
    return max(1, min(count or 1, int(cap))) if cap.isdigit() else count or 1


class Runner:
    """One job, with its kernel compiled for every device that it will use.

    Steps seldom fail, so paths run on a kernel that only counts failures, which is faster. A path
    that had one runs again, from its start, on the kernel that shortens such steps.
    """

    def __init__(self, problem: Problem, start: np.ndarray, job: Job, extra: Any = None) -> None:
        """`start` and `extra` are for all paths or for each. If given, `extra` is a result too."""
        job = job.without_areas() if problem.n_streams == 1 else job
        self.problem, self.job = problem, job
        self._starts = np.broadcast_to(start, (job.n_path, *problem.process.manifold.shape))
        self._extra = np.broadcast_to(0 if extra is None else extra, (job.n_path, problem.n_extra))
        self._windows = Windows(problem, job)
        self._times = np.empty(0, int) if job.saved_steps is None else job.saved_steps
        edges = self._windows.edges
        self._marks = np.union1d(self._times, edges) if edges.size else self._times
        self._lock = threading.Lock()

        began = time.perf_counter()
        self._kernel = kernel = Kernel(problem, np.dtype(job.dtype))
        self._arrays = self._allocate(keep_extra=extra is not None)
        self._n_integrals = kernel.totals().code.inputs[1].shape[0]
        self._n_values = self._arrays["value"].shape[1]
        self._n_seen = self._n_values + self._starts[0].size * ("x" in self._arrays)
        self.engine, self.reason, self._loops = self._choose(retry=False)
        self._retrying: choice.Choice | None = None
        self._walker = Walker(kernel, job, self._marks)
        if self.engine == "native" and (refusal := self._walker.reader.refusal):
            self.reason += f"; XLA took the last points' costs, as {refusal}"
        self.compile_seconds = time.perf_counter() - began

        #: The moments of the costs at the job's saved steps, once it has run.
        self.curve: Any = None
        self._pieces: dict[int, Any] = {}
        self._merged = 0
        self._share_out()

    def _choose(self, retry: bool) -> choice.Choice:
        job, dynamics = self.job, self._kernel.dynamics(retry)
        if len(self._marks):
            dynamics = dynamics._replace(observe=self._kernel.observer("x" in self._arrays))
        return choice.path_loops(dynamics, job.engine, job.clock, job.n_path, job.n_div)

    def _share_out(self) -> None:
        """Choose the number of threads and the size of a batch."""
        job, loop, count = self.job, self._loops[0], len(self._loops)
        if loop.on_cpu:
            count = job.cores or max(available_cores(), count)
        work = self._starts[0].size * job.clock.parts
        count = min(count, math.ceil(job.n_path * job.n_div * work / _THREAD_WORK))
        # Several batches for each worker, so that none waits long for the last.
        paths = job.n_path / (1 if count == 1 else 8 * count)
        if self._n_values and len(self._times):
            # A curve is summed batch by batch, so their size must not depend on the cores.
            n_div = min(job.n_div, 1000) if isinstance(self.problem, Stopped) else job.n_div
            paths = _CURVE_WORK / (n_div * work)
        paths = min(paths, _MOST_SEEN / max(self._n_seen * len(self._marks), 1))
        self._batch = min(loop.capacity, math.ceil(paths / loop.block) * loop.block)
        self._n_workers = min(count, math.ceil(job.n_path / self._batch))
        self.n_devices = min(self._n_workers, len(self._loops))

    def _allocate(self, keep_extra: bool) -> dict[str, np.ndarray]:
        job, shape = self.job, self._starts.shape[1:]
        values, spreads = self._kernel.totals().code.outputs
        kinds: dict[str, tuple[tuple[int, ...], Any]] = {
            "value": values,
            "constraint_error": ((), job.dtype),
            "lost": ((), "bool"),
            "guarded": ((), "int32"),
        }
        if spreads.shape[0]:
            kinds["spread"] = values
        if self._windows.edges.size:
            kinds["window_mean"] = ((*values.shape, self._windows.count), job.dtype)
        if isinstance(self.problem, Stopped):
            kinds |= {"exit_time": ((), "float64"), "exited": ((), "bool"), "abrupt": ((), "bool")}
        if job.is_sobol:
            kinds["scrambling"] = ((), "int8")
        if keep_extra:
            kinds["extra"] = (self._extra.shape[1:], job.dtype)
        advice = "lower n_path, and take the paths in several calls with first_path"
        if job.keep_final:
            kinds["x_final"] = (shape, job.dtype)
            advice = f"pass keep_final=False, or {advice}"
        if job.keep_paths and job.saved_steps is not None:
            kinds["x"] = ((len(job.saved_steps), *shape), job.dtype)
            advice = f"ask for fewer times, pass keep_paths=False, {advice}"
        # The statistics take up to three more arrays of doubles.
        size = 24 + sum(math.prod(each) * np.dtype(t).itemsize for each, t in kinds.values())
        check_memory(job.n_path * size, advice)
        # The values of one cost lie side by side, as the dataset has them.
        return {
            name: np.empty((job.n_path, *each), dtype, order="F" if name == "value" else "C")
            for name, (each, dtype) in kinds.items()
        }

    def _retrying_loop(self, worker: int) -> Loop:
        with self._lock:
            if self._retrying is None:
                began = time.perf_counter()
                self._retrying = self._choose(retry=True)
                self.compile_seconds += time.perf_counter() - began
        return self._retrying.loops[worker % len(self._retrying.loops)]

    def run(self, advance: Callable[[int], object]) -> dict[str, np.ndarray]:
        """The results, path axis first. `advance` hears of the path-steps done; Ctrl-C stops it."""
        firsts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for first in (*range(0, self.job.n_path, self._batch), *[None] * self._n_workers):
            firsts.put(first)

        def work(worker: int) -> None:
            for first in iter(firsts.get, None):
                self._run_batch(worker, first, advance)

        if self._n_workers == 1:
            work(0)
            return self._arrays
        with ThreadPoolExecutor(self._n_workers) as pool:
            try:
                running = {pool.submit(work, worker) for worker in range(self._n_workers)}
                while running:
                    # Not every platform lets Ctrl-C into a wait that has no end.
                    done, running = wait(running, CALL_SECONDS, "FIRST_EXCEPTION")
                    for future in done:
                        future.result()
            finally:
                self._walker.interrupt.set()
        return self._arrays

    def _run_batch(self, worker: int, first: int, advance: Callable[[int], object]) -> None:
        arrays, paths = self._arrays, np.arange(first, min(first + self._batch, self.job.n_path))
        rows = slice(first, first + len(paths))
        values = self._walk(self._loops[worker % len(self._loops)], paths, advance)
        if len(failed := arrays["guarded"][rows].nonzero()[0]):
            loop = self._retrying_loop(worker)
            for some in np.array_split(failed, math.ceil(len(failed) / loop.capacity)):
                values[..., some] = self._walk(loop, paths[some], lambda _: 0)
        if "scrambling" in arrays:
            arrays["scrambling"][rows] = self.job.scramblings(rows)
        if "window_mean" in arrays:
            arrays["window_mean"][rows] = self._windows.means(values, self._marks)
        if self.job.saved_steps is not None:
            self._merge(first, self._moments(self._at_times(values), rows))

    def _moments(self, values: np.ndarray, rows: slice) -> Any:
        """What a batch adds to `curve`, from its costs by entry, time and path."""
        if self.job.is_sobol:
            return Scrambled.of(values, self.job.scramblings(rows))
        return Moments.of(values)

    def _merge(self, first: int, piece: Any) -> None:
        """Add the pieces in the order of the paths, whichever thread ends first."""
        with self._lock:
            self._pieces[first] = piece
            while self._merged in self._pieces:
                piece = self._pieces.pop(self._merged)
                self.curve = self.curve + piece if self._merged else piece
                self._merged += self._batch

    def _walk(self, loop: Loop, paths: np.ndarray, advance: Callable[[int], object]) -> np.ndarray:
        """Take `paths` from the start to the end. Write their results, and give their curves."""
        job, arrays, count = self.job, self._arrays, len(paths)
        is_run = paths[-1] - paths[0] < count
        rows = slice(paths[0], paths[-1] + 1) if is_run else paths
        start, extra = (a[rows].astype(job.dtype, copy=False) for a in (self._starts, self._extra))
        sums = np.zeros((count, self._n_integrals), job.dtype)
        state = State(start, sums, sums, extra, np.zeros(count, np.int32))
        seen = np.empty((self._n_seen, len(self._marks), count), job.dtype)

        results = self._walker.walk(loop, state, paths, seen, advance)
        if "spread" in arrays:
            results["spread"] = self._windows.by_entry(results["spread"])
        if "x" in arrays:
            points = self._at_times(seen[self._n_values :]).T
            results["x"] = points.reshape(count, *arrays["x"].shape[1:])
            if count == job.n_path:  # A copy of one long path would take as long as its steps.
                arrays["x"] = results.pop("x")
        for name in arrays.keys() & results.keys():
            arrays[name][rows] = results[name]
        return seen[: self._n_values]

    def _at_times(self, seen: np.ndarray) -> np.ndarray:
        """`seen` without the marks that only serve the windows of averages."""
        if len(self._marks) == len(self._times):
            return seen
        return seen[:, np.searchsorted(self._marks, self._times)]
