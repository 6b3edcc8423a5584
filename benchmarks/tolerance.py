"""CPU time of `estimate` at a tolerance of 2e-4, for the final costs of Table 1 at T = 2.

Some of these calls take minutes, and the release's a quarter of an hour. So a call gets the finest
tolerance that `SECONDS` allow, and its time is scaled from there: see `_scaled`. With
RBEXP_SECONDS=inf every call runs in full.
"""

import math
import os
import time
from typing import Any

import numpy as np
import pandas as pd

import rbexp
from benchmarks import cases, peer, release, timing

TOLERANCE, T_FINAL = 2e-4, 2.0
SECONDS = float(os.environ.get("RBEXP_SECONDS", 100))
# So loose that a call does little but check, compile, and take its first paths.
LOOSEST = 128 * TOLERANCE
# The authors' runs have so many steps. Their bias is taken to be nothing.
PAPER_STEPS = 700


def call(name: str, tolerance: float) -> dict[str, float]:
    """The CPU seconds of one call, imports aside, and its sizes."""
    case, estimate = cases.table_one()[name], rbexp.estimate
    options = {"costs": {"c": case["costs"]["final"]}, "cores": 1, "progress": False}
    began = time.process_time()
    result = estimate(case["process"], t_final=T_FINAL, tolerance=tolerance, budget=1e12, **options)
    seconds = time.process_time() - began
    assert result["converged"]
    return {"seconds": seconds, "n_div": int(result["n_div"]), "tolerance": tolerance}


def _scaled(pool: Any, name: str) -> dict[str, float]:
    """A call at `TOLERANCE`, or the finest affordable one with its time scaled to that tolerance.

    The paths then grow as the square of the precision, which is the release's own rule, and more
    than Sobol points need. The steps stay as they are, although either version may need more. What
    a first call takes beyond a repeated one, to compile, is added once.
    """
    first, found = (pool.submit(call, name, LOOSEST).result() for _ in range(2))
    fixed = found["seconds"]
    while found["tolerance"] > TOLERANCE:
        # A call that is still all overhead tells little, so the precision grows by 8 at most.
        factor = min(math.sqrt(SECONDS / found["seconds"]), 8, found["tolerance"] / TOLERANCE)
        if factor < 2:
            break
        found = pool.submit(call, name, found["tolerance"] / 2 ** int(math.log2(factor))).result()
    sampling = max(found["seconds"] - fixed, 0) * (found["tolerance"] / TOLERANCE) ** 2
    return found | {"seconds": first["seconds"] + sampling}


def peer_seconds(name: str) -> float:
    """What jax-rb's `ito` would take for a 95% interval of that half-width, from its pace."""
    case = cases.table_one()[name]
    process, costs = case["process"], {"c": case["costs"]["final"]}
    sizes = {"t_final": T_FINAL, "n_div": 32, "n_path": 20_000, "progress": False}
    spread = rbexp.simulate(process, integrator="weak2", costs=costs, **sizes)["value"].std().item()
    move, start = peer.step(process.manifold, "ito"), process.manifold.origin
    pace = timing.other(peer.published, move, start, T_FINAL / PAPER_STEPS, 1000, 100)
    return (1.96 * spread / TOLERANCE) ** 2 * PAPER_STEPS * pace / 1e9


def main() -> None:
    """Print each version's seconds, and the tolerance at which they were measured."""
    rows = []
    with release.processes() as pools:
        for name in cases.table_one():
            row: dict[str, Any] = {"manifold": name}
            for version, pool in pools.items():
                found = _scaled(pool, name)
                row[version], row[f"{version}: n_div"] = found["seconds"], found["n_div"]
                row[f"{version}: run at"] = f"{found['tolerance']:.1e}"
            rows.append(row | {"jax-rb": peer_seconds(name) if peer.AVAILABLE else np.nan})
    table = pd.DataFrame(rows).dropna(axis=1)
    timing.show(f"CPU seconds of estimate at a tolerance of {TOLERANCE:g}", table)
    timing.show_ratios(table.filter(["manifold", "rbexp", "release", "jax-rb"]))
