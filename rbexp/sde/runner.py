"""Drive a kernel over all paths: in batches, on every core or device, in calls that end soon."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from rbexp.sde.kernel import Kernel, kernel_for
from rbexp.sde.loop import Problem

# A compiled call cannot be interrupted, so each is sized to last about this long.
_CALL_SECONDS = 0.2
# Each product of rotations adds its rounding to the constraint error; so many stay below 1e-11.
_POLISH_STEPS = 4096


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

    @property
    def parts(self) -> int:
        """The number of steps of the noise in one step of the path."""
        return (self.noise_div or self.n_div) // self.n_div


class _Stopped(Exception):
    """Another thread has failed, or the user has pressed Ctrl-C."""


class Runner:
    """One job, with its kernel compiled for every device that it will use.

    Steps seldom fail, so paths run on a kernel that only counts failures, which is faster. A path
    that had one runs again, from its start, on the kernel that shortens such steps.
    """

    def __init__(self, problem: Problem, start: np.ndarray, job: Job) -> None:
        self.problem, self.job = problem, job
        self._stop = threading.Event()
        self._starts = np.broadcast_to(start, (job.n_path, *problem.process.manifold.shape))
        self._kernels: dict[bool, Kernel] = {}
        self.compile_seconds = 0.0

        devices = jax.local_devices()
        kernel = self._kernel(False, devices[0])
        on_cpu = devices[0].platform == "cpu"
        count = (job.cores or max(available_cores(), len(devices))) if on_cpu else len(devices)
        blocks = math.ceil(job.n_path / kernel.block)
        self.devices = [devices[k % len(devices)] for k in range(min(count, blocks))]
        for device in self.devices:
            self._kernel(False, device)
        # Several batches for each worker, so that none waits long for the last.
        batches = 1 if len(self.devices) == 1 else 8 * len(self.devices)
        self._batch = min(kernel.capacity, math.ceil(blocks / batches) * kernel.block)
        self._stride = max(1, 2_000_000 // (self._batch * job.parts * self._starts[0].size))

    def _kernel(self, retry: bool, device: Any) -> Kernel:
        began, job = time.perf_counter(), self.job
        if retry not in self._kernels:
            problem, coupled = replace(self.problem, retry=retry), job.noise_div is not None
            self._kernels[retry] = kernel_for(
                problem, np.dtype(job.dtype), coupled, device.platform
            )
        self._kernels[retry].executable(device)
        self.compile_seconds += time.perf_counter() - began
        return self._kernels[retry]

    def _allocate(self) -> dict[str, np.ndarray]:
        job, shape = self.job, self._starts.shape[1:]
        arrays = {
            "value": np.empty((len(self.problem.costs), job.n_path), job.dtype).T,
            "constraint_error": np.empty(job.n_path, job.dtype),
            "lost": np.empty(job.n_path, bool),
            "guarded": np.empty(job.n_path, np.int32),
        }
        if job.keep_final:
            arrays["x_final"] = np.empty((job.n_path, *shape), job.dtype)
        if job.saved_steps is not None:
            arrays["x"] = np.empty((job.n_path, len(job.saved_steps), *shape), job.dtype)
        return arrays

    def run(self, advance: Callable[[int], Any]) -> dict[str, np.ndarray]:
        """The results, path axis first. `advance` hears of the path-steps done; Ctrl-C stops it."""
        arrays, n_path = self._allocate(), self.job.n_path
        firsts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for first in (*range(0, n_path, self._batch), *[None] * len(self.devices)):
            firsts.put(first)

        def work(device: Any) -> None:
            for first in iter(firsts.get, None):
                paths = np.arange(first, min(first + self._batch, n_path))
                self._run_batch(self._kernels[False], device, paths, arrays, advance)
                if len(failed := paths[arrays["guarded"][paths] > 0]):
                    self._run_batch(self._kernel(True, device), device, failed, arrays, lambda _: 0)

        if len(self.devices) == 1:
            work(self.devices[0])
            return arrays
        with ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                running = {pool.submit(work, device) for device in self.devices}
                while running:
                    # Not every platform lets Ctrl-C into a wait that has no end.
                    done, running = wait(running, _CALL_SECONDS, "FIRST_EXCEPTION")
                    for future in done:
                        future.result()
            finally:
                self._stop.set()
        return arrays

    def _run_batch(
        self, kernel: Kernel, device: Any, paths: np.ndarray, arrays: dict, advance: Callable
    ) -> None:
        """Take `paths` from the start to the end, and write their results into `arrays`."""
        job, count, step = self.job, len(paths), 0
        rows = slice(paths[0], paths[-1] + 1) if paths[-1] - paths[0] < count else paths
        saved = np.empty(0, int) if job.saved_steps is None else job.saved_steps
        executable, h = kernel.executable(device), job.t_final / job.n_div
        state = kernel.empty_state()
        state.x[:count], state.x[count:] = self._starts[rows], self._starts[paths[0]]
        needed = self.problem.process.manifold.needs_polish
        polish = range(_POLISH_STEPS, job.n_div if needed else 0, _POLISH_STEPS)
        for stop in sorted({*saved.tolist(), *polish, job.n_div}):
            while step < stop:
                if self._stop.is_set():
                    raise _Stopped
                steps = range(step, min(step + self._stride, stop))
                span = kernel.span(job.seed, job.first_path + paths, h, steps, job.parts)
                began = time.perf_counter()
                with jax.enable_x64(job.dtype == "float64"):
                    state, values, errors = jax.device_get(executable(state, span))
                pace = (time.perf_counter() - began) / len(steps)
                pace *= self._batch / max(count, kernel.block)
                self._stride, step = max(1, int(_CALL_SECONDS / pace)), steps.stop
                advance(count * len(steps))
            if stop in polish:
                state = kernel.polished(state)
            for index in range(*np.searchsorted(saved, (stop, stop + 1))):
                arrays["x"][rows, index] = state.x[:count]

        values, errors = values[:count], errors[:count]
        lost = ~np.isfinite(errors) | np.isnan(values).any(1)
        arrays["value"][rows], arrays["guarded"][rows] = values, state.guarded[:count]
        arrays["constraint_error"][rows], arrays["lost"][rows] = errors, lost
        if job.keep_final:
            arrays["x_final"][rows] = state.x[:count]
