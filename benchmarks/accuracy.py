"""CPU time per path at a bias of 1e-3, on Table 1's manifolds at T = 3.

The cost is the paper's final one where that has an exact value. Else it is x[0, 0]**2 on a group,
and on SPD the trace over its mean. On the Grassmann and Stiefel manifolds the final cost is
stationary by T = 3, which every integrator gets right at any step, so the running cost stands in.
"""

from typing import Any

import numpy as np
import pandas as pd

import rbexp
from benchmarks import cases, timing, transfer
from rbexp.sde.integrators import INTEGRATORS

BIAS, T_FINAL = 1e-3, 3.0


def choose(name: str, case: dict) -> tuple[transfer.Representation, int, rbexp.Cost]:
    """The cost as weights, 1 if its running part counts, and the same cost for `simulate`."""
    manifold = case["process"].manifold
    if name == "s9":
        costs = transfer.zonal(9, 0.4 / 9, 3, lambda u: np.arccos(u) ** 2.5, np.zeros_like)
        return costs, 0, case["costs"]["final"]
    if name == "st5_3":
        costs = transfer.zonal(4, 0.5, 1, np.abs, lambda u: np.maximum(u, 0))
        return costs, 1, case["costs"]["running"]
    if name == "gr5_3":
        return transfer.polynomial(manifold), 1, case["costs"]["running"]
    if name == "spd3":
        scale = np.exp(-T_FINAL) / 3
        costs = transfer.scalar(lambda x: x.trace() / 3, 1, scale=3 * scale)
        return costs, 0, rbexp.Cost(final=lambda x: scale * x.trace())
    return transfer.polynomial(manifold), 0, rbexp.Cost(final=lambda x: x[0, 0] ** 2)


def steps_needed(means: transfer.Means, part: int) -> int:
    """The fewest steps from which on the bias stays below the target."""

    def enough(n_div: int) -> bool:
        return abs(means(n_div) - means.exact)[part] <= BIAS

    high = 2**17
    assert enough(high)
    while high > 1 and enough(high // 2) and enough(3 * high // 4):
        high //= 2
    low = high // 2 if high < 4 or enough(3 * high // 4) else 3 * high // 4
    while high - low > max(1, high // 50):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def measure(case: dict, integrator: str, costs: Any, part: int, cost: rbexp.Cost) -> dict:
    """The steps and microseconds per path, and how far a simulation is from the predicted mean."""
    process = case["process"]
    means = transfer.Means(process, integrator, costs, T_FINAL)
    n_div = steps_needed(means, part)
    n_path = 256 * max(1, 20_000 // n_div)
    options = {"integrator": integrator, "costs": {"c": cost}, "keep_final": False}
    pace = timing.ours(process, T_FINAL / n_div, n_path, n_div, **options)[0]
    run = rbexp.simulate(
        process, t_final=T_FINAL, n_div=n_div, n_path=n_path, progress=False, **options
    )
    z = (run["estimate"].item() - means(n_div)[part]) / run["stderr"].item()
    return {"integrator": integrator, "steps": n_div, "us": pace * n_div / 1e3, "z": z}


def main() -> None:
    """Print weak2 beside the quickest first-order integrator."""
    rows = []
    for name, case in cases.table_one().items():
        *first_order, weak2 = (measure(case, method, *choose(name, case)) for method in INTEGRATORS)
        best = min(first_order, key=lambda row: row["us"])
        ours = {f"weak2 {key}": weak2[key] for key in ("steps", "us", "z")}
        rows.append({"manifold": name, **best, **ours, "ratio": best["us"] / weak2["us"]})
    timing.show("Best first-order integrator and weak2, at a bias of 1e-3", pd.DataFrame(rows))
