"""Drive a kernel over all paths: in batches, on every core or device, in calls that end soon."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from rbexp.engine import choice, noise
from rbexp.engine.paths import Clock, Loop, State
from rbexp.geometry.memory import check_memory
from rbexp.sde.kernel import Kernel
from rbexp.sde.problem import Problem

# A compiled call cannot be interrupted, so each is sized to last about this long.
_CALL_SECONDS = 0.2
# Each product of rotations adds its rounding to the constraint error; so many stay below 1e-11.
_POLISH_STEPS = 4096
# A thread is worth starting for so many steps of one entry of a point.
_THREAD_WORK = 100_000


def available_cores() -> int:
    """The cores this process may use: its affinity, capped by XLA's own setting PJRT_NPROC."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cap = os.environ.get("PJRT_NPROC", "")
    return max(1, min(count or 1, int(cap))) if cap.isdigit() else count or 1


@dataclass(frozen=True)
class Job:
    """The paths to run, and what to keep of them."""

    t_final: float
    n_div: int
    n_path: int
    seed: int
    first_path: int = 0
    noise_div: int | None = None
    saved_steps: np.ndarray | None = None
    keep_final: bool = False
    dtype: str = "float64"
    cores: int | None = None
    t_start: float = 0.0
    engine: str = "auto"

    @property
    def clock(self) -> Clock:
        """The grid. Draws are numbered as if it began at time 0, so that legs make one run."""
        h, parts = (self.t_final - self.t_start) / self.n_div, (self.noise_div or 0) // self.n_div
        # The margin keeps a start that lies on the grid, up to rounding, from skipping a draw.
        return Clock(self.t_start, h, math.ceil(self.t_start / h * (parts or 1) - 1e-3), parts or 1)


class _Stopped(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


class Runner:
    """One job, with its kernel compiled for every device that it will use.

    Steps seldom fail, so paths run on a kernel that only counts failures, which is faster. A path
    that had one runs again, from its start, on the kernel that shortens such steps.
    """

    def __init__(self, problem: Problem, start: np.ndarray, job: Job) -> None:
        self.problem, self.job, self._clock = problem, job, job.clock
        self._starts = np.broadcast_to(start, (job.n_path, *problem.process.manifold.shape))
        self._arrays = self._allocate()
        self._stop, self._lock = threading.Event(), threading.Lock()

        began = time.perf_counter()
        self._kernel = kernel = Kernel(problem, np.dtype(job.dtype))
        dynamics, n_path = kernel.dynamics(retry=False), job.n_path
        self._n_integrals = dynamics.rates.code.outputs[0].shape[0]
        self.engine, self.reason, self._loops = choice.path_loops(
            dynamics, job.engine, self._clock.parts > 1, n_path, job.n_div
        )
        self._retrying: choice.Choice | None = None
        self._error = choice.mapping(kernel.error(), job.engine, n_path)
        self._totals = (
            choice.mapping(kernel.totals(), job.engine, n_path) if problem.costs else None
        )
        if self.engine == "native" and self._totals and self._totals.refusal:
            self.reason += f"; XLA took the last points' costs, as {self._totals.refusal}"
        polishes = problem.process.manifold.needs_polish and job.n_div > _POLISH_STEPS
        self._polish = choice.mapping(kernel.polish(), job.engine, n_path) if polishes else None
        self.compile_seconds = time.perf_counter() - began

        loop, work = self._loops[0], self._starts.size * job.n_div * self._clock.parts
        count = len(self._loops)
        if loop.on_cpu:
            count = job.cores or max(available_cores(), count)
        blocks = math.ceil(n_path / loop.block)
        self._n_workers = min(count, blocks, math.ceil(work / _THREAD_WORK))
        self.n_devices = min(self._n_workers, len(self._loops))
        # Several batches for each worker, so that none waits long for the last.
        batches = 1 if self._n_workers == 1 else 8 * self._n_workers
        self._batch = min(loop.capacity, math.ceil(blocks / batches) * loop.block)
        self._stride = max(1, 2_000_000 // (self._batch * self._clock.parts * self._starts[0].size))

    def _allocate(self) -> dict[str, np.ndarray]:
        job, shape = self.job, self._starts.shape[1:]
        kinds = {
            "value": ((len(self.problem.costs),), job.dtype),
            "constraint_error": ((), job.dtype),
            "lost": ((), "bool"),
            "guarded": ((), "int32"),
        }
        advice = "lower n_path, and take the paths in several calls with first_path"
        if job.keep_final:
            kinds["x_final"] = (shape, job.dtype)
            advice = f"pass keep_final=False, or {advice}"
        if job.saved_steps is not None:
            kinds["x"] = ((len(job.saved_steps), *shape), job.dtype)
            advice = f"ask for fewer times, {advice}"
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
                began, job = time.perf_counter(), self.job
                dynamics, coupled = self._kernel.dynamics(retry=True), self._clock.parts > 1
                self._retrying = choice.path_loops(
                    dynamics, job.engine, coupled, job.n_path, job.n_div
                )
                self.compile_seconds += time.perf_counter() - began
        return self._retrying.loops[worker % len(self._retrying.loops)]

    def run(self, advance: Callable[[int], object]) -> dict[str, np.ndarray]:
        """The results, path axis first. `advance` hears of the path-steps done; Ctrl-C stops it."""
        arrays, n_path = self._arrays, self.job.n_path
        firsts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for first in (*range(0, n_path, self._batch), *[None] * self._n_workers):
            firsts.put(first)

        def work(worker: int) -> None:
            for first in iter(firsts.get, None):
                paths = np.arange(first, min(first + self._batch, n_path))
                self._run_batch(self._loops[worker % len(self._loops)], paths, advance)
                if len(failed := paths[arrays["guarded"][paths] > 0]):
                    loop = self._retrying_loop(worker)
                    for k in range(0, len(failed), loop.capacity):
                        self._run_batch(loop, failed[k : k + loop.capacity], lambda _: 0)

        if self._n_workers == 1:
            work(0)
            return arrays
        with ThreadPoolExecutor(self._n_workers) as pool:
            try:
                running = {pool.submit(work, worker) for worker in range(self._n_workers)}
                while running:
                    # Not every platform lets Ctrl-C into a wait that has no end.
                    done, running = wait(running, _CALL_SECONDS, "FIRST_EXCEPTION")
                    for future in done:
                        future.result()
            finally:
                self._stop.set()
        return arrays

    def _run_batch(self, loop: Loop, paths: np.ndarray, advance: Callable[[int], object]) -> None:
        """Take `paths` from the start to the end, and write their results."""
        job, arrays, count = self.job, self._arrays, len(paths)
        is_run = paths[-1] - paths[0] < count
        rows = slice(paths[0], paths[-1] + 1) if is_run else paths
        start = self._starts[rows].astype(job.dtype, copy=False)
        saved = arrays["x"][rows] if "x" in arrays else np.empty((count, 0, *start.shape[1:]))
        sums = np.zeros((count, self._n_integrals), job.dtype)
        state = State(start, sums, sums, np.zeros(count, np.int32))
        keys = noise.path_keys(job.seed, job.first_path + paths)
        state = self._advance(loop, state, keys, saved, advance)

        values, errors = self._outcome(state)
        arrays["value"][rows], arrays["guarded"][rows] = values, state.count
        arrays["constraint_error"][rows] = errors
        arrays["lost"][rows] = ~np.isfinite(errors) | np.isnan(values).any(1)
        if job.keep_final:
            arrays["x_final"][rows] = state.x
        if "x" in arrays and not is_run:
            arrays["x"][rows] = saved

    def _outcome(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The costs and the constraint errors of paths that have ended; NaN for a lost one."""
        job, x, values = self.job, state.x, state.sums
        (errors,) = self._error(x)
        if (suspects := np.flatnonzero(self.problem.has_vanished(x))).size:
            (gone,) = choice.mapping(self._kernel.underflow(), job.engine, 1)(x[suspects])
            errors[suspects[gone]] = np.nan
        if self._totals:
            times = (np.full(len(x), t, job.dtype) for t in (job.t_final, self._clock.h))
            (values,) = self._totals(x, state.sums, *times)
        return np.where(np.isfinite(values) & np.isfinite(errors)[:, None], values, np.nan), errors

    def _advance(
        self, loop: Loop, state: State, keys: noise.Words, saved: np.ndarray, advance: Callable
    ) -> State:
        """`state` after all steps. The points at the job's saved steps go into `saved`."""
        job, count, step, done = self.job, len(state.x), 0, 0
        wanted = np.empty(0, int) if job.saved_steps is None else job.saved_steps
        while step < job.n_div:
            if self._stop.is_set():
                raise _Stopped
            stop = min(step + self._stride, job.n_div)
            if self._polish:
                stop = min(stop, step - step % _POLISH_STEPS + _POLISH_STEPS)
            began, reached = time.perf_counter(), int(np.searchsorted(wanted, stop))
            stops = np.concatenate([[step], wanted[done:reached], [stop]])
            state = loop(state, keys, self._clock, stops, saved[:, done:reached])
            pace = (time.perf_counter() - began) / (stop - step)
            pace *= self._batch / max(count, loop.block)
            self._stride = max(1, int(_CALL_SECONDS / pace))
            if self._polish and stop % _POLISH_STEPS == 0 and stop < job.n_div:
                state = state._replace(x=self._polish(state.x)[0])
            advance(count * (stop - step))
            step, done = stop, reached
        saved[:, done:] = state.x[:, None]
        return state
