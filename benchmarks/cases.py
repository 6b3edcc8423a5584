"""The processes that the benchmarks run. The release can build them all, too."""

import functools
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import rbexp
from rbexp.study.build import simulation
from rbexp.study.plan import load_study


@functools.cache
def table_one() -> dict[str, dict]:
    """For each manifold of the experiment `methods`, the arguments of `simulate` of one cell."""
    root = Path(rbexp.__file__).parents[1]
    entries = load_study(root, ["methods"]).experiments["methods"].entries
    cells = {entry.manifold: entry.cell for entry in entries}
    return {name: simulation(cell, root) for name, cell in cells.items()}


def _metric(x: Any, v: Any) -> Any:
    return (1 + 0.2 * x[0] ** 2) * v + 0.3 * x * (x @ v)


def _torus(x: Any) -> Any:
    return (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 1


def _quartic(x: Any) -> Any:
    return jnp.sum(np.linspace(1, 2, 20) * x**2 + x**4) - 2


WITH_A_METRIC = {
    "torus": lambda: rbexp.LevelSet(_torus, [3, 0, 0], _metric),
    "ellipsoid": lambda: rbexp.LevelSet(lambda x: x**2 @ np.arange(1.0, 4) - 1, [1, 0, 0], _metric),
}
LARGE = {
    "SO(10)": lambda: rbexp.SO(10),
    "SO(30)": lambda: rbexp.SO(30),
    "SPD(10)": lambda: rbexp.SPD(10),
    "SPD(30)": lambda: rbexp.SPD(30),
    "St(100,10)": lambda: rbexp.Stiefel(100, 10),
    "S^1000": lambda: rbexp.Sphere(1000),
    "LevelSet in R^20": lambda: rbexp.LevelSet(_quartic, np.eye(20)[0]),
}


@functools.cache
def process(name: str) -> Any:
    """Brownian motion on the manifold of that name."""
    if build := (WITH_A_METRIC | LARGE).get(name):
        return rbexp.BrownianMotion(build())
    return table_one()[name]["process"]


def pace(name: str, h: float, n_path: int, n_div: int, options: dict[str, Any]) -> float:
    """Nanoseconds per path and step of one whole `simulate` call, on one core."""
    sizes, chosen = {"t_final": h * n_div, "n_div": n_div, "n_path": n_path}, process(name)
    began = time.perf_counter()
    rbexp.simulate(chosen, **sizes, cores=1, progress=False, **options)
    return (time.perf_counter() - began) / (n_path * n_div) * 1e9
