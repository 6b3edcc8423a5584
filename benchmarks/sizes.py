"""Sizes beyond the paper's, against the release and the baseline."""

import pandas as pd

import rbexp
from benchmarks import baseline, cases, release, timing
from benchmarks.steps import COMPARED

STEP, N_PATH, REPEATS = 1e-4, 512, 9


def main() -> None:
    """Print the table."""
    rows, notes = [], []
    with release.processes() as pools:
        for name in cases.LARGE:
            process = cases.process(name)
            manifold = process.manifold
            sizes = (STEP, N_PATH, max(10, 10_000 // manifold.origin.size))
            for integrator in COMPARED:
                call = (cases.pace, name, *sizes, {"integrator": integrator})
                times = {k: min(v) for k, v in release.in_turns(pools, REPEATS, *call).items()}
                move = (baseline.step(manifold, integrator), manifold.noise_dim)
                times["baseline"] = timing.other(baseline.scanned, move, manifold.origin, *sizes)
                run = rbexp.simulate(
                    process, integrator=integrator, t_final=STEP, n_div=1, n_path=1
                )
                row = {"manifold": name, "integrator": integrator, "engine": run.attrs["engine"]}
                rows.append(row | {k: time / 1e3 for k, time in times.items()})
                notes.append(run.attrs["compile_seconds"])
    table = pd.DataFrame(rows)
    timing.show("Microseconds per path and step, one core", table.assign(**{"compile s": notes}))
    timing.show_ratios(table)
