"""What a distance and a heat kernel cost, and how far shooting reaches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import rbexp
from benchmarks import cases, timing
from rbexp.engine import choice
from rbexp.engine.program import trace

CLOSED = [
    *(rbexp.Sphere(2), rbexp.Hyperbolic(3), rbexp.SO(3), rbexp.SO(4)),
    *(rbexp.SPD(2), rbexp.SPD(3), rbexp.Grassmann(5, 3)),
]
KERNELS = [
    rbexp.SO(3),
    rbexp.Sphere(2),
    rbexp.Sphere(100),
    rbexp.Hyperbolic(2),
    rbexp.Hyperbolic(3),
]
# Each with the length of the longest geodesic that is tried.
SHOT = {
    "unit sphere as a level set": (rbexp.LevelSet(lambda x: x @ x - 1, [1, 0, 0]), 4),
    "ellipsoid with half-axes 1, 2, 3": (rbexp.Hypersurface([1, 1 / 4, 1 / 9], 2), 7),
    "torus with radii 2 and 1": (
        rbexp.LevelSet(lambda x: (jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1, [3, 0, 0]),
        7,
    ),
    "torus with a metric": (cases.WITH_A_METRIC["torus"](), 10),
    "SO(3, [1, 2, 3])": (rbexp.SO(3, [1, 2, 3]), 7),
    "SO(3, [1, 1, 10])": (rbexp.SO(3, [1, 1, 10]), 6),
    "SE(2)": (rbexp.SE(2), 7),
    "SL(2)": (rbexp.SL(2), 6),
    "Stiefel(3, 2)": (rbexp.Stiefel(3, 2), 4),
}
N_PAIRS = 2000


def in_a_step(manifold: Any) -> dict[str, Any]:
    """Nanoseconds for a step with a running cost that is next to free, or a distance."""
    costs = {
        "step": lambda x, t: x.sum(),
        "with distance": lambda x, t: manifold.distance(manifold.origin, x),
    }
    process = rbexp.BrownianMotion(manifold)
    times = {
        name: timing.ours(process, 1e-3, 2048, 1000, costs={name: rbexp.Cost(running=cost)})[0]
        for name, cost in costs.items()
    }
    return {"manifold": repr(manifold), **times, "ratio": times["with distance"] / times["step"]}


def kernel(manifold: Any, count: int = 20_000) -> dict[str, Any]:
    """Nanoseconds for a point under `jit` and `vmap`."""
    run = rbexp.simulate(rbexp.BrownianMotion(manifold), t_final=1, n_div=20, n_path=count)
    points, times = run["x_final"].values, np.logspace(-4, 1, count)

    def log(y: Any, t: Any) -> Any:
        return rbexp.log_heat_kernel(manifold, manifold.origin, y, t)

    def each(function: Any) -> float:
        compiled = jax.jit(jax.vmap(function))
        return timing.seconds(lambda: compiled(points, times)) / count * 1e9

    return {"manifold": repr(manifold), "value": each(log), "gradient": each(jax.grad(log))}


def _natively(function: Any, *examples: Any) -> Any:
    mapped = choice.mapping(trace(function, *examples), "native", N_PAIRS)
    return lambda *args: mapped(*args)[0]


def reach(name: str, count: int = N_PAIRS) -> dict[str, Any]:
    """Shoot at the ends of random geodesics. A result above their length is not the least."""
    (manifold, longest), random = SHOT[name], np.random.default_rng(0)
    origin = np.asarray(manifold.origin, float)

    def end(x: Any, dw: Any, length: Any) -> Any:
        v = manifold.noise(x, dw)
        v = v * length / jnp.sqrt(manifold.inner_product(x, v, v))
        return rbexp.geodesic(manifold, x, v, n_div=400)[0]

    ends = _natively(end, origin, np.zeros(manifold.noise_dim), np.zeros(()))
    dw, lengths = (
        random.normal(size=(2, count, manifold.noise_dim)),
        random.uniform(0, longest, (2, count)),
    )
    x = np.array([origin] * count)
    x = x if isinstance(manifold, rbexp.MatrixGroup) else ends(x, dw[0], lengths[0])
    found = _natively(manifold.distance, origin, origin)(x, ends(x, dw[1], lengths[1]))
    return {
        "manifold": name,
        "first NaN": lengths[1, np.isnan(found)].min(),
        "longest found": np.nanmax(found),
        "found": np.isfinite(found).sum(),
        "not the shortest": (found > lengths[1] * (1 + 1e-5)).sum(),
    }


def main() -> None:
    """Print the tables."""
    timing.show("Nanoseconds per path and step, one core", pd.DataFrame(map(in_a_step, CLOSED)))
    timing.show("Nanoseconds per heat kernel, one core", pd.DataFrame(map(kernel, KERNELS)))
    timing.show(f"Shooting, {N_PAIRS} pairs each", pd.DataFrame(map(reach, SHOT)))
