"""A bridge's step against a free one, bridges' densities against exact ones, and their errors."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import rbexp
from benchmarks import cases, timing
from rbexp import reference
from rbexp.reference.transitions import rotation_log_kernel, spd2_log_kernel
from rbexp.sde.bridges.weights import has_collapsed

STEP, N_PATH, N_DIV = 1 / 1000, 8192, 1000
LADDER = (10, 25, 50, 200)
TIMED = {
    "R^3": lambda: rbexp.Euclidean(3),
    "S^2": lambda: rbexp.Sphere(2),
    "S^9": lambda: rbexp.Sphere(9),
    "H^3": lambda: rbexp.Hyperbolic(3),
    "SO(3)": lambda: rbexp.SO(3),
    "SO(4)": lambda: rbexp.SO(4),
    "SPD(2)": lambda: rbexp.SPD(2),
    "SPD(3)": lambda: rbexp.SPD(3),
    "Gr(5,3)": lambda: rbexp.Grassmann(5, 3),
    "SO(3) x R^3": lambda: rbexp.Product(rbexp.SO(3), rbexp.Euclidean(3)),
    "SO(3), metric (1, 2, 4)": lambda: rbexp.SO(3, [1, 2, 4]),
    "SE(3)": lambda: rbexp.SE(3),
    "St(5,3)": lambda: rbexp.Stiefel(5, 3),
    "torus with a metric": cases.WITH_A_METRIC["torus"],
}


def known_densities() -> dict[str, tuple[Any, np.ndarray, float]]:
    """A manifold, an end point, and the exact log-density of getting there in the time 1."""
    on_sphere = np.array([np.cos(2.0), np.sin(2.0), 0])
    of_sphere = float(np.log(reference.sphere_heat_kernel(2.0, 1.0, dim=2)))
    # The geodesic through the origin in a horizontal direction is the unit circle.
    in_space = np.array([np.tanh(1.0), 0, 1 / np.cosh(1.0)])
    of_space = float(np.log(reference.hyperbolic_heat_kernel(1.0, 1.0)))
    matrix = np.array([[2, 0.7], [0.7, 0.8]])
    group, turn = rbexp.SO(3, [1, 2, 4]), Rotation.from_rotvec([0.6, -0.5, 0.7]).as_matrix()
    frame = group.basis / np.sqrt([1, 2, 4])[:, None, None]
    return {
        "S^2": (rbexp.Sphere(2), on_sphere, of_sphere),
        "H^3": (rbexp.Hyperbolic(3), in_space, of_space),
        "SPD(2)": (rbexp.SPD(2), matrix, spd2_log_kernel(np.eye(2), matrix, 0.5)),
        "SO(3), metric (1, 2, 4)": (group, turn, rotation_log_kernel(np.eye(3), turn, 0.5, frame)),
        "S^2 as a level set": (
            rbexp.LevelSet(lambda x: x @ x - 1, [1, 0, 0]),
            on_sphere,
            of_sphere,
        ),
    }


def pace(name: str, process: Any, n_path: int) -> dict[str, Any]:
    """One row of the table of times. Those are of whole calls, each with its checks."""
    sizes: Any = {"t_final": STEP * N_DIV, "n_div": N_DIV, "n_path": n_path, "cores": 1}
    sizes["progress"] = False
    end = rbexp.simulate(process, t_final=0.1, n_div=10, n_path=1)["x_final"].values[0]
    free = timing.seconds(lambda: rbexp.simulate(process, **sizes))
    guided = timing.seconds(lambda: rbexp.simulate_bridge(process, x_end=end, **sizes))
    unit = 1e9 / (n_path * N_DIV)
    closed = "yes" if process.manifold.has_closed_log else "no"
    times = {"free": free * unit, "bridge": guided * unit, "ratio": guided / free}
    return {"process": name, "closed-form log": closed, **times}


def steps(n_path: int = N_PATH) -> pd.DataFrame:
    """Brownian motion on each manifold, and one process with a drift."""
    processes: Any = {name: rbexp.BrownianMotion(build()) for name, build in TIMED.items()}
    processes["Langevin on S^2"] = rbexp.Langevin(rbexp.Sphere(2), lambda x: 3 * x[0])
    return pd.DataFrame(pace(name, process, n_path) for name, process in processes.items())


def densities(n_path: int = 100_000) -> pd.DataFrame:
    """The errors in percent, with one standard error."""
    rows = []
    for name, (manifold, end, exact) in known_densities().items():
        for integrator in ("ito", "weak2"):
            row = {"manifold": name, "integrator": integrator}
            for n_div in LADDER:
                run = rbexp.simulate_bridge(
                    rbexp.BrownianMotion(manifold),
                    x_end=end,
                    integrator=integrator,
                    t_final=1.0,
                    n_div=n_div,
                    n_path=n_path,
                    progress=False,
                )
                error, stderr = np.expm1(run["log_density"] - exact), run["log_density_stderr"]
                row[f"{n_div} steps"] = f"{100 * float(error):+.2f} ± {100 * float(stderr):.2f}"
            rows.append(row | {"effective": f"{float(run['effective_paths']) / n_path:.0%}"})
    return pd.DataFrame(rows)


def coverage(n_runs: int = 200, n_path: int = 200) -> pd.DataFrame:
    """How often two standard errors cover the truth on S^2, as the end point nears the antipode."""
    rows, process = [], rbexp.BrownianMotion(rbexp.Sphere(2))
    for angle, t in ((1.0, 1.0), (2.5, 1.0), (3.0, 1.0), (np.pi, 1.0), (np.pi, 0.25)):
        ends = np.tile([np.cos(angle), np.sin(angle), 0], (n_runs, 1))
        run = rbexp.simulate_bridge(
            process, x_end=ends, integrator="weak2", t_final=t, n_div=100, n_path=n_path
        )
        error = run["log_density"] - np.log(reference.sphere_heat_kernel(angle, t, dim=2))
        covered = (abs(error) < 2 * run["log_density_stderr"]).values
        warned = has_collapsed(run["effective_paths"].values, n_path)
        rows.append(
            {
                "angle": angle,
                "t": t,
                "effective paths": float(run["effective_paths"].median()),
                "warned": f"{warned.mean():.0%}",
                "covered": f"{covered.mean():.0%}",
                "missed without a warning": f"{(~covered & ~warned).mean():.0%}",
            }
        )
    return pd.DataFrame(rows)


def means(n_runs: int = 100, n_points: int = 100) -> pd.DataFrame:
    """The errors of `diffusion_mean` over its standard errors, whose mean square should be 1."""
    rows = []
    for name, (manifold, start, _) in known_densities().items():
        process, scaled = rbexp.BrownianMotion(manifold), []
        sizes: Any = {"t_final": 0.5, "n_div": 100, "n_path": n_points}
        for seed in range(n_runs):
            run = rbexp.simulate(process, integrator="weak2", x0=start, seed=seed, **sizes)
            fit = rbexp.diffusion_mean(manifold, run["x_final"], seed=seed)
            gap = fit["point"].values - start
            squares = (gap**2).sum() / (fit["point_stderr"] ** 2).sum()
            scaled.append((np.sqrt(squares), (fit["t"] - 0.5) / fit["t_stderr"]))
        of_point, of_time = np.sqrt(np.mean(np.square(scaled), axis=0))
        found = {"point": of_point, "t": of_time, "mean of t's": np.mean(scaled, axis=0)[1]}
        rows.append({"manifold": name, "method": fit.method, **found})
    return pd.DataFrame(rows)


def main() -> None:
    """Print the tables."""
    # The coarse grids and the far end points are meant to be hard.
    warnings.simplefilter("ignore", RuntimeWarning)
    timing.show("Bridges: nanoseconds per path and step, one core", steps())
    timing.show("Bridges: error of the density at t = 1, in percent", densities())
    timing.show("Bridges: 200 runs of 200 paths on S^2", coverage())
    timing.show("Diffusion means: root mean square of error over stderr, 100 fits", means())
