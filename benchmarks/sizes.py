"""Sizes beyond the paper's, against the baseline."""

import pandas as pd

from benchmarks import baseline, cases, timing
from benchmarks.steps import COMPARED

STEP, N_PATH = 1e-4, 512


def main() -> None:
    """Print the table."""
    rows = []
    for name, process in cases.large().items():
        manifold = process.manifold
        n_div = max(10, 10_000 // manifold.origin.size)
        for integrator in COMPARED:
            pace, compiling = timing.ours(process, STEP, N_PATH, n_div, integrator=integrator)
            move = (baseline.step(manifold, integrator), manifold.noise_dim)
            plain = timing.other(baseline.scanned, move, manifold.origin, STEP, N_PATH, n_div)
            rows.append((name, integrator, compiling, pace / 1e3, plain / 1e3, plain / pace))
    columns = ["manifold", "integrator", "compile s", "rbexp", "baseline", "ratio"]
    timing.show("Microseconds per path and step, one core", pd.DataFrame(rows, columns=columns))
