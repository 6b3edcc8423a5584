"""The price of one spin among many, free and in a chain, and the time to compile them."""

import time
from typing import Any

import jax.numpy as jnp
import pandas as pd

import rbexp
from benchmarks import timing

COUNTS, STEP, COUPLING = (1, 10, 100, 1_000, 10_000), 1e-3, 2.0
SPIN_STEPS = 8_000_000


def processes(count: int) -> dict[str, Any]:
    """A lone spin is a plain sphere, and in place of neighbours it has a field."""
    spin = rbexp.Sphere(2)
    if count == 1:
        coupled = rbexp.Langevin(spin, lambda x: COUPLING * x[0])
    else:
        chain = rbexp.Power(spin, count)
        coupled = rbexp.Langevin(chain, lambda x: COUPLING * jnp.sum(x[1:] * x[:-1]))
    return {"free": rbexp.BrownianMotion(coupled.manifold), "chain": coupled}


def pace(process: Any, count: int) -> tuple[float, dict[str, Any]]:
    """Nanoseconds per spin and step of one whole call, and the run's attributes."""
    n_path = max(4096 // count // 32, 1) * 32
    n_div = max(SPIN_STEPS // (count * n_path), 40)
    sizes = {"t_final": STEP * n_div, "n_div": n_div, "n_path": n_path}
    began = time.perf_counter()
    run = rbexp.simulate(process, **sizes, keep_final=False, cores=1, progress=False)
    return (time.perf_counter() - began) / (count * n_path * n_div) * 1e9, run.attrs


def main() -> None:
    """Print the table. The cases take turns, so that a slow spell hits them all."""
    for engine in ("native", "xla"):  # An engine's own start is no part of any count's time.
        timing.ours(rbexp.BrownianMotion(rbexp.Sphere(1)), STEP, 1, 1, engine=engine)
    cases = [(name, count, each) for count in COUNTS for name, each in processes(count).items()]
    rows = []
    for name, count, process in cases * (timing.REPEATS + 2):
        nanoseconds, attrs = pace(process, count)
        rows.append((name, count, attrs["engine"], nanoseconds, attrs["compile_seconds"]))
    table = pd.DataFrame(rows, columns=["spins", "count", "engine", "ns", "compile s"])
    groups = table.groupby(["spins", "count", "engine"], as_index=False)
    table = groups.agg({"ns": "min", "compile s": "first"})
    table.insert(4, "over one spin", table["ns"] / table.groupby("spins")["ns"].transform("first"))
    timing.show("Nanoseconds per spin and step, one core", table)
