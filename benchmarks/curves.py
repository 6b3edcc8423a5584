"""What curves and first exits cost, and the bias of an exit time."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import rbexp
from benchmarks import timing

N_PATH, N_DIV, N_TIMES, REPEATS = 10_000, 1000, 100, 7
TIME = {"time": rbexp.Cost(running=lambda x, t: 1)}
SPHERE = rbexp.Sphere(2)
CURVES = {
    "S^2, one cost": (SPHERE, {"c": rbexp.Cost(lambda x: x[0])}),
    "S^2, a running cost": (SPHERE, {"c": rbexp.Cost(running=lambda x, t: x[0] ** 2)}),
    "S^2, three entries": (SPHERE, {"c": rbexp.Cost(lambda x: x)}),
    "SO(3), one cost": (rbexp.SO(3), {"c": rbexp.Cost(lambda x: 1.5 * x[2, 2] ** 2 - 0.5)}),
    "SPD(3), one cost": (rbexp.SPD(3), {"c": rbexp.Cost(jnp.trace)}),
}


def _stretched_sphere() -> Any:
    """An ellipsoid with the metric that makes it the unit sphere."""
    axes = np.array([1.0, 2.0, 0.5])
    return rbexp.LevelSet(
        lambda x: jnp.sum((x / axes) ** 2) - 1, np.eye(3)[0], lambda x, v: v / axes**2
    )


def _least(*calls: Callable[[], Any]) -> list[float]:
    """The least seconds of each of some calls that take turns."""
    least = [np.inf] * len(calls)
    for _ in range(REPEATS):
        for k, call in enumerate(calls):
            began = time.perf_counter()
            call()
            least[k] = min(least[k], time.perf_counter() - began)
    return least


def _run(manifold: Any, **options: Any) -> Any:
    process = rbexp.BrownianMotion(manifold, diffusion=1)
    return rbexp.simulate(process, keep_paths=False, progress=False, **options)


def curve_price(manifold: Any, costs: dict[str, Any]) -> dict[str, float]:
    """Nanoseconds per path and step, without and with a curve."""
    run = functools.partial(_run, manifold, t_final=1, n_div=N_DIV, n_path=N_PATH, costs=costs)
    times = np.arange(1, N_TIMES + 1) / N_TIMES
    plain, curve = (1e9 * s / (N_PATH * N_DIV) for s in _least(run, lambda: run(times=times)))
    return {"without": plain, "with a curve": curve, "ratio": curve / plain}


def exit_price(t_final: float) -> dict[str, float]:
    """Nanoseconds for each step taken inside the region, and for a step of a free path."""
    h, run = 0.002, functools.partial(_run, SPHERE, n_path=5 * N_PATH, costs=TIME)
    stopped = functools.partial(run, t_final=t_final, n_div=t_final / h, region=lambda x: x[0])
    steps = float(stopped()["exit_time"].sum()) / h
    inside, free = _least(stopped, lambda: run(t_final=350 * h, n_div=350))
    return {"stopped": 1e9 * inside / steps, "free": 1e9 * free / (350 * 5 * N_PATH)}


def exit_bias(manifold: Any, integrator: str, h: float) -> dict[str, float]:
    """The error of the mean time from the pole to the equator, in percent."""
    sizes = {"t_final": 40, "n_div": 40 / h, "n_path": 2_000_000, "keep_final": False}
    run = _run(manifold, integrator=integrator, costs=TIME, region=lambda x: x[0], **sizes)
    bias, error = 100 * (run["estimate"].item() / np.log(2) - 1), 100 * run["stderr"].item()
    return {"bias, %": bias, "stderr, %": error / np.log(2), "bias / h": bias / 100 / h}


def main() -> None:
    """Print the tables."""
    rows = [{"case": name, **curve_price(*case)} for name, case in CURVES.items()]
    timing.show(f"A curve at {N_TIMES} times: nanoseconds per path and step", pd.DataFrame(rows))
    rows = [{"t_final": t, **exit_price(t)} for t in (20.0, 20_000.0)]
    timing.show("First exits: nanoseconds per path and step", pd.DataFrame(rows))
    rows = [
        {"manifold": name, "integrator": integrator, "h": h, **exit_bias(manifold, integrator, h)}
        for name, manifold, integrator in (
            ("S^2", SPHERE, "ito"),
            ("S^2", SPHERE, "weak2"),
            ("a level set with a metric", _stretched_sphere(), "ito"),
        )
        for h in (0.04, 0.02, 0.01, 0.005)
    ]
    timing.show("The mean time from the pole to the equator", pd.DataFrame(rows))
