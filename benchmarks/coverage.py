"""How often error bars and `estimate` are right, over 200 seeds."""

from collections import Counter
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import rbexp
from benchmarks import timing
from rbexp import reference

SEEDS = 200
# So many steps keep the bias of `weak2` far below the standard error of so many Sobol paths.
SIZES = {"n_div": 32, "n_path": 4096, "keep_final": False, "integrator": "weak2"}


class Problem(NamedTuple):
    """A final cost of Brownian motion at T = 1, and the tolerance that `estimate` is asked for."""

    manifold: Any
    cost: Any
    exact: float
    tolerance: float
    integrator: str = "weak2"


def _on_sphere(function: Any, edge: float) -> float:
    """The mean of a function of x[0] that is 0 below `edge`, from the heat kernel of S^2."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    angles = np.arccos(edge) * (nodes + 1) / 2
    values = function(np.cos(angles)) * reference.sphere_angle_density(angles, 1.0, 2)
    return float(np.arccos(edge) / 2 * weights @ values)


def problems() -> dict[str, Problem]:
    """Smooth, kinked and discontinuous costs. In flat space no bound on the bias adds a margin."""
    s2, line, plane, spd = rbexp.Sphere(2), rbexp.Euclidean(1), rbexp.Euclidean(2), rbexp.SPD(2)
    corner, normal = (1 + 2 * np.exp(-1.5)) / 3, stats.norm
    return {
        "smooth: S^2, x[0]": Problem(s2, lambda x: x[0], np.exp(-1), 3e-3),
        "smooth: the same by ito": Problem(s2, lambda x: x[0], np.exp(-1), 0.01, "ito"),
        "smooth: S^9 of radius 9, x[0], by ito": Problem(
            rbexp.Sphere(9, 9.0), lambda x: x[0], 9 * np.exp(-1 / 18), 5e-4, "ito"
        ),
        "smooth: SO(3), x[0, 0]**2": Problem(rbexp.SO(3), lambda x: x[0, 0] ** 2, corner, 2e-3),
        "skewed: SPD(2), x[0, 0]": Problem(spd, lambda x: x[0, 0], np.exp(0.75), 0.02),
        "skewed: R, exp(x)": Problem(line, lambda x: jnp.exp(x[0]), np.exp(0.5), 5e-3),
        "kinked: S^2, max(x[0] - 0.5, 0)": Problem(
            s2, lambda x: jnp.maximum(x[0] - 0.5, 0), _on_sphere(lambda u: u - 0.5, 0.5), 1e-3
        ),
        "kinked: R^2, max(x)": Problem(plane, jnp.max, np.pi**-0.5, 3e-4),
        "jump: S^2, x[0] > 0.5": Problem(
            s2, lambda x: x[0] > 0.5, _on_sphere(np.ones_like, 0.5), 6e-3
        ),
        "jump: R^2, x @ x < 1": Problem(plane, lambda x: x @ x < 1, stats.chi2.cdf(1, 2), 2e-3),
        "jump: R, x > 1": Problem(line, lambda x: x[0] > 1, normal.sf(1), 3e-4),
    }


def measure(problem: Problem, seeds: int) -> dict[str, float]:
    """The share of the seeds for which each claim of 95% holds."""
    process, costs = rbexp.BrownianMotion(problem.manifold), {"c": rbexp.Cost(final=problem.cost)}
    hits: Counter[str] = Counter()
    for seed in range(seeds):
        common = {"t_final": 1, "costs": costs, "cores": 1, "seed": seed, "progress": False}
        plain, sobol = (
            rbexp.simulate(process, sampling=sampling, **SIZES, **common)
            for sampling in ("random", "sobol")
        )
        for claim, run, width in (
            ("random: 1.96 stderr", plain, 1.96 * plain["stderr"]),
            ("Sobol: 2.04 stderr", sobol, 2.04 * sobol["stderr"]),
            ("Sobol: margin", sobol, sobol["margin"]),
        ):
            hits[claim] += abs(run["estimate"].item() - problem.exact) <= width.item()
        result = rbexp.estimate(
            process, tolerance=problem.tolerance, integrator=problem.integrator, **common
        )
        assert result["converged"]
        miss = abs(result["estimate"].item() - problem.exact)
        hits["within tolerance"] += miss <= problem.tolerance
        hits["within error"] += miss <= result["error"].item()
        hits["extrapolated"] += result["extrapolated"].item()
    return {claim: count / seeds for claim, count in hits.items()}


def main(seeds: int = SEEDS) -> None:
    """Print how often the intervals of `simulate` cover, and how often `estimate` is right."""
    rows = [
        {"problem": name, "tolerance": problem.tolerance, **measure(problem, seeds)}
        for name, problem in problems().items()
    ]
    timing.show(f"Coverage over {seeds} seeds", pd.DataFrame(rows))
