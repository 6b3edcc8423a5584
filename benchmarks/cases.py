"""The nine processes of the paper's Table 1, and larger ones."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import rbexp
from rbexp.sde.processes import BrownianMotion
from rbexp.study.build import simulation
from rbexp.study.plan import load_study


def table_one() -> dict[str, dict]:
    """For each manifold of the experiment `methods`, the arguments of `simulate` of one cell."""
    root = Path(__file__).parents[1]
    entries = load_study(root, ["methods"]).experiments["methods"].entries
    cells = {entry.manifold: entry.cell for entry in entries}
    return {name: simulation(cell, root) for name, cell in cells.items()}


def large() -> dict[str, BrownianMotion]:
    """Brownian motion at sizes beyond the paper's."""
    weights = np.linspace(1, 2, 20)
    manifolds = {
        "SO(10)": rbexp.SO(10),
        "SO(30)": rbexp.SO(30),
        "SPD(10)": rbexp.SPD(10),
        "SPD(30)": rbexp.SPD(30),
        "St(100,10)": rbexp.Stiefel(100, 10),
        "S^1000": rbexp.Sphere(1000),
        "LevelSet in R^20": rbexp.LevelSet(
            lambda x: jnp.sum(weights * x**2 + x**4) - 2, np.eye(20)[0]
        ),
    }
    return {name: BrownianMotion(manifold) for name, manifold in manifolds.items()}
