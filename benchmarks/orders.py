"""Weak orders of whole runs, for a final cost and for one with a running part."""

import numpy as np
import pandas as pd

import rbexp
from benchmarks import cases, timing, transfer
from rbexp.sde.integrators import INTEGRATORS


def main() -> None:
    """Print log2 of the ratio of the biases at 256 and 512 steps, for T = 1."""
    manifolds = {name: case["process"].manifold for name, case in cases.table_one().items()}
    manifolds |= {
        "s9": rbexp.Sphere(9),
        "h3": rbexp.Hyperbolic(3),
        "Hypersurface (round)": rbexp.Hypersurface([1, 1, 1], 2),
        "LevelSet (round)": rbexp.LevelSet(lambda x: x @ x - 1, [1, 0, 0]),
    }
    rows = []
    for name, manifold in manifolds.items():
        row, costs = {"manifold": name}, transfer.polynomial(manifold)
        for integrator in INTEGRATORS:
            means = transfer.Means(rbexp.BrownianMotion(manifold), integrator, costs, 1.0)
            orders = np.log2(abs(means(256) - means.exact) / abs(means(512) - means.exact))
            row[integrator] = "{:.2f}, {:.2f}".format(*orders)
        rows.append(row)
    timing.show("Weak order: final cost, running cost", pd.DataFrame(rows))
