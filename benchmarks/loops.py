"""Against the loop that a user would write in numba, for many paths and for one.

Each loop takes one path at a time, keeps its point in local variables or in one small array, and
draws from NumPy's quickest generator. It is compiled with `fastmath`. The table has the mean of
the point's first entry from both sides, to show that they run the same process.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pandas as pd

import rbexp
from benchmarks import timing

STEP, KAPPA, REPEATS = 0.004, 5.0, 7
MANY, STEPS, LONG = 2000, 500, 1_000_000
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def two_sphere(random: Any, n_div: int, kappa: float = 0.0) -> float:
    """Projected Euler steps, with the drift of the density exp(kappa x[0])."""
    x, y, z, root = 1.0, 0.0, 0.0, np.sqrt(STEP)
    for _ in range(n_div):
        a = root * random.standard_normal() + 0.5 * STEP * kappa
        b, c = root * random.standard_normal(), root * random.standard_normal()
        keep = 1 - STEP - (a * x + b * y + c * z)
        x, y, z = keep * x + a, keep * y + b, keep * z + c
        scale = 1 / np.sqrt(x * x + y * y + z * z)
        x, y, z = scale * x, scale * y, scale * z
    return x


@compiled
def langevin(random: Any, n_div: int) -> float:
    return two_sphere(random, n_div, KAPPA)


@compiled
def nine_sphere(random: Any, n_div: int) -> float:
    x, w, root = np.zeros(10), np.empty(10), np.sqrt(STEP)
    x[0] = 1
    for _ in range(n_div):
        keep, square = 1 - 4.5 * STEP, 0.0
        for k in range(10):
            w[k] = root * random.standard_normal()
            keep -= w[k] * x[k]
        for k in range(10):
            x[k] = keep * x[k] + w[k]
            square += x[k] * x[k]
        scale = 1 / np.sqrt(square)
        for k in range(10):
            x[k] *= scale
    return x[0]


@compiled
def quaternion(random: Any, n_div: int) -> float:
    """q (1, a, b, c), normalised. Under the trace metric an angle has the variance h / 2."""
    w, x, y, z, root = 1.0, 0.0, 0.0, 0.0, np.sqrt(STEP / 8)
    for _ in range(n_div):
        a, b = root * random.standard_normal(), root * random.standard_normal()
        c = root * random.standard_normal()
        w, x, y, z = (
            w - x * a - y * b - z * c,
            x + w * a + y * c - z * b,
            y + w * b + z * a - x * c,
            z + w * c + x * b - y * a,
        )
        scale = 1 / np.sqrt(w * w + x * x + y * y + z * z)
        w, x, y, z = scale * w, scale * x, scale * y, scale * z
    return 1 - 2 * (y * y + z * z)


@compiled
def covariance(random: Any, n_div: int) -> float:
    """L (I + h I + W) L^T, with the Cholesky factor L, on the six entries of a lower triangle."""
    x00, x10, x11, x20, x21, x22 = 1.0, 0.0, 1.0, 0.0, 0.0, 1.0
    root, half, mean = np.sqrt(STEP), np.sqrt(STEP / 2), 1 + STEP
    for _ in range(n_div):
        a = np.sqrt(x00)
        b, d = x10 / a, x20 / a
        c = np.sqrt(x11 - b * b)
        e = (x21 - b * d) / c
        f = np.sqrt(x22 - d * d - e * e)
        y00, y11 = mean + root * random.standard_normal(), mean + root * random.standard_normal()
        y22, y10 = mean + root * random.standard_normal(), half * random.standard_normal()
        y20, y21 = half * random.standard_normal(), half * random.standard_normal()
        p0, p1 = b * y00 + c * y10, b * y10 + c * y11
        q0, q1 = d * y00 + e * y10 + f * y20, d * y10 + e * y11 + f * y21
        x00, x10, x11 = x00 * y00, p0 * a, p0 * b + p1 * c
        x20, x21, x22 = q0 * a, q0 * b + q1 * c, q0 * d + q1 * e + (d * y20 + e * y21 + f * y22) * f
    return x00


def _paths(path: Callable) -> Callable:
    @compiled
    def mean(random: Any, n_path: int, n_div: int) -> float:
        total = 0.0
        for _ in range(n_path):
            total += path(random, n_div)
        return total / n_path

    return mean


CASES = {
    "S^2": (two_sphere, rbexp.BrownianMotion(rbexp.Sphere(2))),
    "S^9": (nine_sphere, rbexp.BrownianMotion(rbexp.Sphere(9))),
    "SO(3)": (quaternion, rbexp.BrownianMotion(rbexp.SO(3))),
    "SPD(3)": (covariance, rbexp.BrownianMotion(rbexp.SPD(3))),
    "Langevin on S^2": (langevin, rbexp.Langevin(rbexp.Sphere(2), lambda x: KAPPA * x[0])),
}


def measure(path: Callable, process: Any) -> dict[str, float]:
    """One row: the least times of calls that take turns, and the two means."""
    loop, random = _paths(path), np.random.default_rng(0)

    def ours(n_path: int, n_div: int, t_final: float, **options: Any) -> Any:
        sizes = {"n_path": n_path, "n_div": n_div, "t_final": t_final}
        return rbexp.simulate(process, **sizes, cores=1, progress=False, **options)

    # The long path takes short steps, since one on SPD would outrun float64.
    every_step = np.linspace(0, 1, LONG + 1)
    calls = {
        "numba": (lambda: loop(random, MANY, STEPS), MANY * STEPS),
        "rbexp": (lambda: ours(MANY, STEPS, STEP * STEPS), MANY * STEPS),
        "one path": (lambda: ours(1, LONG, 1), LONG),
        "every step kept": (lambda: ours(1, LONG, 1, times=every_step), LONG),
    }
    row = dict.fromkeys(calls, np.inf)
    for _ in range(REPEATS):
        for name, (call, steps) in calls.items():
            began = time.perf_counter()
            call()
            row[name] = min(row[name], (time.perf_counter() - began) / steps * 1e9)
    ends = ours(100_000, 50, 50 * STEP)["x_final"].to_numpy().reshape(100_000, -1)
    return row | {
        "numba / rbexp": row["numba"] / row["rbexp"],
        "one path / numba": row["one path"] / row["numba"],
        "kept / not kept": row["every step kept"] / row["one path"],
        "numba's mean": loop(random, 100_000, 50),
        "our mean": ends[:, 0].mean(),
    }


def main() -> None:
    """Print the table."""
    table = pd.DataFrame({"case": name, **measure(*case)} for name, case in CASES.items())
    timing.show("Nanoseconds per path and step with `ito`, one core", table)
