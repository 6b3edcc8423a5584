"""Drive a kernel over all paths: in batches, on every core or device, in calls that end soon."""

import math
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from rbexp.sde.kernel import kernel_for
from rbexp.sde.loop import Problem

# A compiled call cannot be interrupted, so each is sized to last about this long.
_CALL_SECONDS = 0.2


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


class Runner:
    """One job, with its kernel compiled for every device that it will use."""

    def __init__(self, problem: Problem, start: np.ndarray, job: Job) -> None:
        coupled, cores = job.noise_div is not None, job.cores
        kernel = kernel_for(problem, np.dtype(job.dtype), coupled, jax.default_backend())
        self.kernel, self.job = kernel, job
        devices = jax.local_devices()
        on_cpu = devices[0].platform == "cpu"
        count = (cores or max(available_cores(), len(devices))) if on_cpu else len(devices)
        blocks = math.ceil(job.n_path / kernel.block)
        self.devices = [devices[k % len(devices)] for k in range(min(count, blocks))]
        # Several batches for each worker, so that none waits long for the last.
        batches = 1 if len(self.devices) == 1 else 8 * len(self.devices)
        self._batch = min(kernel.capacity, math.ceil(blocks / batches) * kernel.block)
        self._stop = threading.Event()

        shape, dtype, n = kernel.problem.process.manifold.shape, kernel.dtype, job.n_path
        self.arrays = {
            "value": np.empty((len(kernel.problem.costs), n), dtype).T,
            "constraint_error": np.empty(n, dtype),
            "lost": np.empty(n, bool),
            "guarded": np.empty(n, np.int32),
        }
        if job.keep_final:
            self.arrays["x_final"] = np.empty((n, *shape), dtype)
        if job.saved_steps is not None:
            self.arrays["x"] = np.empty((n, len(job.saved_steps), *shape), dtype)
        self._starts = np.broadcast_to(start, (n, *shape))
        for device in self.devices:
            kernel.executable(device)

    def run(self, advance: Callable[[int], Any]) -> dict[str, np.ndarray]:
        """The results, path axis first. `advance` hears of the path-steps done; Ctrl-C stops it."""
        firsts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for first in (*range(0, self.job.n_path, self._batch), *[None] * len(self.devices)):
            firsts.put(first)
        if len(self.devices) == 1:
            self._work(self.devices[0], firsts, advance)
            return self.arrays
        with ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                running = {pool.submit(self._work, d, firsts, advance) for d in self.devices}
                while running:
                    # Not every platform lets Ctrl-C into a wait that has no end.
                    done, running = wait(running, _CALL_SECONDS, "FIRST_EXCEPTION")
                    for future in done:
                        future.result()
            finally:
                self._stop.set()
        return self.arrays

    def _work(self, device: Any, firsts: queue.SimpleQueue, advance: Callable[[int], Any]) -> None:
        kernel, job = self.kernel, self.job
        executable = kernel.executable(device)
        saved = np.empty(0, int) if job.saved_steps is None else job.saved_steps
        stops = sorted({*saved.tolist(), job.n_div})
        h, parts = job.t_final / job.n_div, (job.noise_div or job.n_div) // job.n_div
        stride = max(1, 2_000_000 // (self._batch * parts * self._starts[0].size))
        for first in iter(firsts.get, None):
            paths = slice(first, min(first + self._batch, job.n_path))
            count, step = paths.stop - first, 0
            state: Any = kernel.empty_state()
            state.x[:count], state.x[count:] = self._starts[paths], self._starts[first]
            for stop in stops:
                while step < stop:
                    if self._stop.is_set():
                        return
                    steps = range(step, min(step + stride, stop))
                    span = kernel.span(job.seed, job.first_path + first, count, h, steps, parts)
                    began = time.perf_counter()
                    with jax.enable_x64(kernel.dtype == np.float64):
                        state, values, errors = jax.block_until_ready(executable(state, span))
                    pace = (time.perf_counter() - began) * self._batch / (len(steps) * count)
                    stride, step = max(1, int(_CALL_SECONDS / pace)), steps.stop
                    advance(count * len(steps))
                for index in range(*np.searchsorted(saved, (stop, stop + 1))):
                    self.arrays["x"][paths, index] = np.asarray(state.x)[:count]
            self._keep(
                paths, *(np.asarray(a)[:count] for a in (state.x, state.guarded, values, errors))
            )

    def _keep(self, paths: slice, x: Any, guarded: Any, values: Any, errors: Any) -> None:
        arrays = self.arrays
        arrays["value"][paths], arrays["guarded"][paths] = values, guarded
        arrays["constraint_error"][paths] = errors
        arrays["lost"][paths] = ~np.isfinite(errors) | np.isnan(arrays["value"][paths].T).any(0)
        if "x_final" in arrays:
            arrays["x_final"][paths] = x
