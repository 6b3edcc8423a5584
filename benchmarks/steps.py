"""Nanoseconds per path and step on Table 1's manifolds: ours, baseline, jax-rb and noise."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from benchmarks import baseline, cases, peer, timing
from rbexp.geometry.compilation import known_options
from rbexp.sde import noise
from rbexp.sde.integrators import INTEGRATORS
from rbexp.sde.kernel import CPU_OPTIONS
from rbexp.study.plan import load_study

# A step from the middle of the paper's grid, and the paper's sizes.
STEP, N_PATH, N_DIV = 2 / 500, 1000, 700
COMPARED = ("ito", "stratonovich", "geodesic")


def noise_floor(noise_dim: int) -> float:
    """The time of a step that only draws `noise_dim` normals and adds them up, in blocks of 200."""

    def run(seed: jax.Array) -> jax.Array:
        keys = noise.path_keys(seed, np.arange(200))

        def add(k: jax.Array, total: jax.Array) -> jax.Array:
            return total + noise.increments(keys, k, noise_dim, False, None)[0]

        return jax.lax.fori_loop(0, 5 * N_DIV, add, jax.numpy.zeros((noise_dim, 200)))

    compiled = jax.jit(run, compiler_options=known_options(**CPU_OPTIONS))
    return timing.seconds(lambda: compiled(0)) / (5 * N_DIV * 200) * 1e9


def measure(process: Any, integrator: str) -> dict[str, float]:
    """One row of the table."""
    manifold, row = process.manifold, {}
    sizes = (STEP, N_PATH, N_DIV)
    row["rbexp"], row["compile s"] = timing.ours(process, *sizes, integrator=integrator)
    if integrator == "ito":
        row["float32"] = timing.ours(process, *sizes, dtype="float32")[0]
        row["noise"] = noise_floor(process.noise_dim)
    if integrator in baseline.INTEGRATORS:
        short = (manifold.origin, STEP, N_PATH, 100)
        move = (baseline.step(manifold, integrator), manifold.noise_dim)
        row["baseline"] = timing.other(baseline.scanned, move, *short)
        if peer.AVAILABLE:
            move = peer.step(manifold, integrator)
            row["jax-rb scan"] = timing.other(baseline.scanned, move, *short)
            row["jax-rb"] = timing.other(peer.published, move, *short)
    return row


def tables_at(table: pd.DataFrame) -> None:
    """What jax-rb needs for the paper's tables, from its step times on the nearest manifold."""
    pace = table.set_index(["manifold", "integrator"])["jax-rb"] * 1e-9
    nearest = {"so": "so3", "st": "st5_3", "gr": "gr5_3", "s2": "s9", "s3": "s9", "s4": "s9"}
    study = load_study(Path(__file__).parents[1], ["methods", "heat_kernel", "uniform"])
    once = each = 0.0
    for experiment in study.experiments.values():
        for entry in experiment.entries:
            settings = entry.cell.settings
            name = entry.manifold if experiment.name == "methods" else nearest[entry.manifold[:2]]
            time = pace[name, entry.integrator] * settings["n_path"] * settings["n_div"]
            once, each = once + time, each + time * len(settings["costs"])
    print(f"jax-rb on the cells of the paper's experiments: {once:.0f} s with one run per cell,")
    print(f"{each:.0f} s with one run per cost, which is how its driver works.")


def main() -> None:
    """Print the table and its ratios."""
    table = pd.DataFrame(
        {"manifold": name, "integrator": integrator, **measure(case["process"], integrator)}
        for name, case in cases.table_one().items()
        for integrator in INTEGRATORS
    )
    timing.show("Nanoseconds per path and step, one core", table)
    compared = table[table["integrator"].isin(COMPARED)].set_index(["manifold", "integrator"])
    for column in ("baseline", "jax-rb scan", "jax-rb", "float32", "noise"):
        if column in compared:
            ratio = (compared[column] / compared["rbexp"]).dropna()
            print(
                f"{column} / rbexp: geometric mean {timing.geometric_mean(ratio):.3g}, "
                f"from {ratio.min():.3g} ({' '.join(ratio.idxmin())}) to {ratio.max():.3g}"
            )
    if peer.AVAILABLE:
        tables_at(table)
    else:
        print("jax-rb is not importable, and was left out.")
