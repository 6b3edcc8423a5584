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

from rbexp.sde.kernel import Kernel, precision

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

    start: np.ndarray
    h: float
    n_div: int
    n_path: int
    seed: int
    first_path: int
    parts: int
    saved_steps: np.ndarray | None
    keep_final: bool


class Runner:
    """Runs one job, and fills `arrays` with its results, path axis first."""

    def __init__(self, kernel: Kernel, job: Job, cores: int | None) -> None:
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
        self._starts = np.broadcast_to(job.start, (n, *shape))

    def compile(self) -> None:
        """Make sure that the kernel is compiled for every device in use."""
        for device in self.devices:
            self.kernel.executable(device)

    def run(self, advance: Callable[[int], Any]) -> None:
        """Run all paths, and tell `advance` of the path-steps done. Ctrl-C stops it."""
        firsts: queue.SimpleQueue[int | None] = queue.SimpleQueue()
        for first in (*range(0, self.job.n_path, self._batch), *[None] * len(self.devices)):
            firsts.put(first)
        if len(self.devices) == 1:
            return self._work(self.devices[0], firsts, advance)
        with ThreadPoolExecutor(len(self.devices)) as pool:
            try:
                futures = [pool.submit(self._work, d, firsts, advance) for d in self.devices]
                for future in wait(futures, return_when="FIRST_EXCEPTION").done:
                    future.result()
            finally:
                self._stop.set()

    def _work(self, device: Any, firsts: queue.SimpleQueue, advance: Callable[[int], Any]) -> None:
        kernel, job = self.kernel, self.job
        executable = kernel.executable(device)
        saved = np.empty(0, int) if job.saved_steps is None else job.saved_steps
        stops = sorted({*saved.tolist(), job.n_div})
        stride = max(1, 2_000_000 // (self._batch * job.parts * self._starts[0].size))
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
                    span = kernel.span(
                        job.seed, job.first_path + first, count, job.h, steps, job.parts
                    )
                    began = time.perf_counter()
                    with precision(kernel.dtype):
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
