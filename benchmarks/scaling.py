"""Time and memory against cores, paths and steps, each case in a fresh process (Linux only)."""

import functools
import hashlib
import multiprocessing
import os
import resource
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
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


@functools.cache
def _runner(cores: int) -> Callable[..., Any]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import rbexp  # JAX sizes its threads when it starts.

    process = rbexp.BrownianMotion(rbexp.SO(3, metric=[1, 2, 3]))
    costs = {"c": rbexp.Cost(final=lambda x: x[0, 0] ** 2)}
    options = {"t_final": 1, "costs": costs, "keep_final": False, "progress": False}
    return functools.partial(rbexp.simulate, process, **options)


def _seconds(n_path: int, cores: int) -> float:
    run, began = _runner(2), time.perf_counter()
    run(n_path=n_path, n_div=700, cores=cores)
    return time.perf_counter() - began


def _two_over_one(first: Executor, second: Executor, turns: int = 30) -> dict[str, float]:
    """The median gain of two cores, in turns. Separate processes show what the machine allows."""
    gains = []
    for _ in range(turns):
        one, two = (first.submit(_seconds, 100_000, cores).result() for cores in (1, 2))
        halves = [pool.submit(_seconds, 50_000, 1) for pool in (first, second)]
        gains.append([one / two, sum(one / (2 * half.result()) for half in halves)])
    return dict(zip(("one call", "two processes"), np.median(gains, 0), strict=True))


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
    with ProcessPoolExecutor(1, context) as first, ProcessPoolExecutor(1, context) as second:
        ratios = _two_over_one(first, second)
    from benchmarks.timing import show

    sizes = pd.DataFrame(CASES, columns=["cores", "paths", "steps"])
    show("Scaling", sizes.join(pd.DataFrame(results)))
    show("Two cores over one", pd.DataFrame([ratios]))
