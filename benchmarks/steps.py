"""Nanoseconds per path and step on small manifolds: ours, the release, a baseline and jax-rb."""

import functools
from concurrent.futures import Executor

import pandas as pd

import rbexp
from benchmarks import baseline, cases, peer, release, timing
from rbexp.sde.integrators import INTEGRATORS

# A step from the middle of the paper's grid, and the paper's sizes.
STEP, N_PATH, N_DIV = 2 / 500, 1000, 700
# The steps of a run where they are slow.
SHORT = 100
COMPARED = ("ito", "stratonovich", "geodesic")
REPEATS = 5


@functools.cache
def noise(size: int) -> float:
    """The time of a step that only draws so many normals and adds them to its point."""
    return timing.ours(rbexp.BrownianMotion(rbexp.Euclidean(size)), STEP, N_PATH, N_DIV)[0]


def measure(pools: dict[str, Executor], name: str, integrator: str) -> dict[str, float]:
    """One row of the table. The first of the calls compiles, and is never the quickest."""

    def least(pools: dict[str, Executor], **options: str) -> dict[str, float]:
        n_div = SHORT if name in cases.WITH_A_METRIC else N_DIV
        call = (cases.pace, name, STEP, N_PATH, n_div, {"integrator": integrator, **options})
        return {k: min(v) for k, v in release.in_turns(pools, REPEATS, *call).items()}

    row, ours = least(pools), {"rbexp": pools["rbexp"]}
    if integrator == "ito":
        row["float32"] = least(ours, dtype="float32")["rbexp"]
        row["xla"] = least(ours, engine="xla")["rbexp"]
    if integrator in COMPARED:
        row["noise"] = noise(cases.process(name).noise_dim)
    if integrator in COMPARED and name not in cases.WITH_A_METRIC:
        manifold = cases.process(name).manifold
        short = (manifold.origin, STEP, N_PATH, SHORT)
        move = (baseline.step(manifold, integrator), manifold.noise_dim)
        row["baseline"] = timing.other(baseline.scanned, move, *short)
        if peer.AVAILABLE:
            move = peer.step(manifold, integrator)
            row["jax-rb scan"] = timing.other(baseline.scanned, move, *short)
            row["jax-rb"] = timing.other(peer.published, move, *short)
    return row


def main() -> None:
    """Print the tables and their ratios."""
    groups = {
        "Table 1": (cases.table_one(), INTEGRATORS, COMPARED),
        "Level sets with a metric": (cases.WITH_A_METRIC, *[(*COMPARED, "weak2")] * 2),
    }
    for title, (names, integrators, compared) in groups.items():
        with release.processes() as pools:
            table = pd.DataFrame(
                {"manifold": name, "integrator": integrator, **measure(pools, name, integrator)}
                for name in names
                for integrator in integrators
            )
        timing.show(f"{title}: nanoseconds per path and step, one core", table)
        timing.show_ratios(table[table["integrator"].isin(compared)])
    if not peer.AVAILABLE:
        print("jax-rb is not importable, and was left out.")
