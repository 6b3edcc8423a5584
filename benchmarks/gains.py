"""What Sobol points gain on the final costs of Table 1, and what a step on them costs."""

import time
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import rbexp
from benchmarks import cases, timing

SEEDS = 3
SIZES: dict[str, Any] = {"integrator": "weak2", "n_div": 16, "n_path": 2**16, "keep_final": False}


def measure(case: dict, t_final: float) -> float:
    """The variance of plain sampling over that of Sobol points."""
    runs = [_run(case, t_final, "sobol", seed) for seed in range(SEEDS)]
    plain = np.mean([run["value"].var().item() for run in runs]) / runs[0].sizes["path"]
    return float(plain / np.mean([run["stderr"].item() ** 2 for run in runs]))


def slowdown(case: dict) -> float:
    """The CPU time of a run on Sobol points over that of a plain one."""
    seconds = []
    for sampling in ("sobol", "random") * 2:
        began = time.process_time()
        _run(case, 2.0, sampling, 0)
        seconds.append(time.process_time() - began)
    return min(seconds[::2]) / min(seconds[1::2])


def _run(case: dict, t_final: float, sampling: str, seed: int) -> xr.Dataset:
    options = {"costs": {"c": case["costs"]["final"]}, "cores": 1, "progress": False, **SIZES}
    return rbexp.simulate(case["process"], t_final=t_final, sampling=sampling, seed=seed, **options)


def main() -> None:
    """Print the gains at two times. With so few seeds, each is good to 15%."""
    rows = [
        {"manifold": name, "T = 0.5": measure(case, 0.5), "T = 2": measure(case, 2.0)}
        | {"time over plain": slowdown(case)}
        for name, case in cases.table_one().items()
    ]
    timing.show("Variance of plain sampling over that of Sobol points", pd.DataFrame(rows))
