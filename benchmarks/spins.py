"""The price of one spin among many, free and in a chain, and the time to compile them."""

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


def main() -> None:
    """Print the table."""
    for engine in ("native", "xla"):  # An engine's own start is no part of any count's time.
        timing.ours(rbexp.BrownianMotion(rbexp.Sphere(1)), STEP, 1, 1, engine=engine)
    rows = []
    for count in COUNTS:
        n_path = max(4096 // count // 64, 1) * 64
        sizes = (STEP, n_path, max(SPIN_STEPS // (count * n_path), 50))
        for name, process in processes(count).items():
            nanoseconds, compiling = timing.ours(process, *sizes, keep_final=False)
            engine = rbexp.simulate(process, t_final=STEP, n_div=1, n_path=1).attrs["engine"]
            rows.append((name, count, engine, nanoseconds / count, compiling))
    table = pd.DataFrame(rows, columns=["spins", "count", "engine", "ns", "compile s"])
    table.insert(4, "over one spin", table["ns"] / table.groupby("spins")["ns"].transform("first"))
    title = "Nanoseconds per spin and step, one core"
    timing.show(title, table.sort_values(["spins", "count"], ascending=[False, True]))
