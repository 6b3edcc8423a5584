"""How often error bars and `estimate` are right, over 200 seeds."""

import numpy as np
import pandas as pd

import rbexp
from benchmarks import timing

SEEDS = 200
PROBLEMS = {
    "S^2, x[0]": (rbexp.Sphere(2), lambda x: x[0], np.exp(-1), 0.01),
    "SO(3), x[0, 0]**2": (rbexp.SO(3), lambda x: x[0, 0] ** 2, (1 + 2 * np.exp(-1.5)) / 3, 0.006),
    "SPD(2), x[0, 0]": (rbexp.SPD(2), lambda x: x[0, 0], np.exp(0.75), 0.05),
}


def main() -> None:
    """Print the share of seeds for which each claim of 95% holds, at T = 1."""
    rows = []
    for name, (manifold, cost, exact, tolerance) in PROBLEMS.items():
        process = rbexp.BrownianMotion(manifold)
        common = {"t_final": 1, "costs": {"c": rbexp.Cost(final=cost)}, "cores": 1}
        hits = np.zeros(2)
        for seed in range(SEEDS):
            sizes = {"n_div": 50, "n_path": 1000}
            run = rbexp.simulate(process, integrator="weak2", seed=seed, **sizes, **common)
            result = rbexp.estimate(process, tolerance=tolerance, seed=seed, **common)
            errors = np.abs([run["estimate"].item() - exact, result["estimate"].item() - exact])
            hits += errors <= [1.96 * run["stderr"].item(), tolerance]
        rows.append((name, hits[0] / SEEDS, tolerance, hits[1] / SEEDS))
    columns = ["problem", "interval covers", "tolerance", "estimate meets it"]
    timing.show("Coverage", pd.DataFrame(rows, columns=columns))
