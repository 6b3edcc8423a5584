"""Time and memory against cores, paths and steps, each case in a fresh process (Linux only)."""

import hashlib
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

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


def _measure(cores: int, n_path: int, n_div: int) -> dict:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import rbexp  # JAX sizes its threads when it starts.

    process = rbexp.BrownianMotion(rbexp.SO(3, metric=[1, 2, 3]))
    costs = {"c": rbexp.Cost(final=lambda x: x[0, 0] ** 2)}
    options = {"t_final": 1, "costs": costs, "keep_final": False, "progress": False}
    rbexp.simulate(process, n_div=n_div, n_path=1, **options)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        values = rbexp.simulate(process, n_div=n_div, n_path=n_path, **options)["value"].to_numpy()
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
    from benchmarks.timing import show

    sizes = pd.DataFrame(CASES, columns=["cores", "paths", "steps"])
    show("Scaling", sizes.join(pd.DataFrame(results)))
