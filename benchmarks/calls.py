"""The fixed prices of `simulate`: the first call on a new problem, and a call after that."""

import time

import jax.numpy as jnp
import pandas as pd

import rbexp
from benchmarks import cases, release, timing
from benchmarks.steps import COMPARED

COSTS = {"c": rbexp.Cost(final=lambda x: x.ravel()[0] ** 2, running=lambda x, t: t * jnp.sum(x))}


def _prepare(name: str) -> float:
    """Import the library and build the process, which is not what is timed."""
    return float(bool(rbexp.simulate and cases.process(name)))


def _call(name: str, integrator: str) -> float:
    process = cases.process(name)
    began = time.perf_counter()
    rbexp.simulate(process, integrator=integrator, t_final=0.04, n_div=10, n_path=100, costs=COSTS)
    return time.perf_counter() - began


def main() -> None:
    """Print milliseconds for 100 paths of 10 steps with one cost."""
    rows = []
    problems = [(name, i) for i in COMPARED for name in (*cases.table_one(), *cases.WITH_A_METRIC)]
    with release.processes() as pools:
        for index, (name, integrator) in enumerate(problems):
            release.in_turns(pools, 1, _prepare, name)
            times = release.in_turns(pools, 4, _call, name, integrator)
            for call, part in (("first" if index else "very first", [0]), ("later", [1, 2, 3])):
                least = {k: 1e3 * min(v[j] for j in part) for k, v in times.items()}
                rows.append({"call": call, "manifold": name, "integrator": integrator} | least)
    for call, part in pd.DataFrame(rows).groupby("call", sort=False):
        timing.show(f"The {call} call: milliseconds, one core", part)
        timing.show_ratios(part)
