"""Time and memory against cores, paths and steps, each case in a fresh process (Linux only)."""

import functools
import hashlib
import multiprocessing
import os
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

CASES = [
    (1, 1_000, 700),
    (1, 10_000, 700),
    (1, 1_000, 7_000),
    (1, 1_000, 70_000),
    (1, 100_000, 700),
    (2, 100_000, 700),
    (2, 10_000_000, 20),
]


def _runner(cores: int) -> Callable[..., Any]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import rbexp  # JAX sizes its threads when it starts.

    process = rbexp.BrownianMotion(rbexp.SO(3, metric=[1, 2, 3]))
    costs = {"c": rbexp.Cost(final=lambda x: x[0, 0] ** 2)}
    options = {"t_final": 1, "costs": costs, "keep_final": False, "progress": False}
    return functools.partial(rbexp.simulate, process, **options)


def _two_over_one(turns: int = 25) -> dict[str, float]:
    """Calls on one core and on two take turns, since each core's speed wanders by itself."""
    run, seconds, busy = _runner(2), np.empty((turns + 1, 2)), np.empty((turns + 1, 2))
    for turn, k in np.ndindex(seconds.shape):
        began, used = time.perf_counter(), time.process_time()
        run(n_path=100_000, n_div=700, cores=k + 1)
        seconds[turn, k], busy[turn, k] = time.perf_counter() - began, time.process_time() - used
    one, two = seconds[1:].sum(0)
    return {"speed on two cores over one": one / two, "cores kept busy": busy[1:, 1].sum() / two}


def _measure(cores: int, n_path: int, n_div: int) -> dict:
    run = _runner(cores)
    run(n_div=700, n_path=10_000)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        values = run(n_div=n_div, n_path=n_path)["value"].to_numpy()
        times.append(time.perf_counter() - began)
        digest = hashlib.sha256(values.data).hexdigest()[:8]
        del values
    return {
        "seconds": min(times),
        "ns per path and step": min(times) / (n_path * n_div) * 1e9,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "digest of the values": digest,
    }


def main() -> None:
    """Print the table, for `ito` on SO(3)."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        results = [pool.submit(_measure, *case).result() for case in CASES]
        ratios = pool.submit(_two_over_one).result()
    from benchmarks.timing import show

    sizes = pd.DataFrame(CASES, columns=["cores", "paths", "steps"])
    show("Scaling", sizes.join(pd.DataFrame(results)))
    show("100,000 paths of 700 steps", pd.DataFrame([ratios]))
