"""Short runs that cover every manifold, integrator and process.

`released.json` holds what version 0.1.0 prints for them, from `python -m tests.sde.released`.
"""

import json

import jax.numpy as jnp
import numpy as np

import rbexp


def level_set():
    return rbexp.LevelSet(
        lambda x: (jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1,
        [3, 0, 0],
        lambda x, v: (1 + 0.2 * x[0] ** 2) * v,
    )


def heisenberg():
    return rbexp.MatrixGroup([np.outer(*np.eye(3)[[i, j]]) for i, j in ((0, 1), (1, 2), (0, 2))])


def langevin(manifold):
    return rbexp.Langevin(manifold, lambda x: jnp.sin(jnp.sum(x)), 0.3)


def stratonovich(manifold):
    def drift(x, t):
        return manifold.projection(x, jnp.cos(x + t))

    return rbexp.StratonovichSDE(manifold, drift, lambda x, t, dw: manifold.noise(x, dw), 3)


def ito(manifold):
    return stratonovich(manifold).to_ito()


BROWNIAN = rbexp.BrownianMotion
CASES = {
    "sphere": (lambda: ito(rbexp.Sphere(2, 2)), {"integrator": "retractive"}),
    "so": (lambda: BROWNIAN(rbexp.SO(3, [1, 2, 3])), {"integrator": "weak2"}),
    "so4": (lambda: BROWNIAN(rbexp.SO(4)), {"integrator": "ito"}),
    "se": (lambda: BROWNIAN(rbexp.SE(2, [1, 2, 3])), {"integrator": "geodesic"}),
    "sl": (lambda: BROWNIAN(rbexp.SL(2)), {"integrator": "stratonovich", "noise_div": 30}),
    "gl": (lambda: langevin(rbexp.GL(2)), {"integrator": rbexp.Retractive("cayley")}),
    "aff": (lambda: BROWNIAN(rbexp.Aff(3)), {"integrator": "weak2"}),
    "group": (lambda: BROWNIAN(heisenberg()), {"integrator": "ito"}),
    "spd": (lambda: BROWNIAN(rbexp.SPD(3)), {"integrator": "stratonovich"}),
    "spd4": (lambda: langevin(rbexp.SPD(4)), {"integrator": "ito"}),
    "stiefel": (lambda: BROWNIAN(rbexp.Stiefel(4, 2, (1, 0.8))), {"integrator": "weak2"}),
    "frames": (lambda: BROWNIAN(rbexp.Stiefel(5, 3)), {"integrator": "geodesic_walk"}),
    "grassmann": (lambda: BROWNIAN(rbexp.Grassmann(5, 3)), {"integrator": "weak2"}),
    "hyperbolic": (
        lambda: stratonovich(rbexp.Hyperbolic(3)),
        {"integrator": "weak2", "noise_div": 20},
    ),
    "hypersurface": (lambda: langevin(rbexp.Hypersurface([1, 2, 3], 4)), {"integrator": "ito"}),
    "level set": (lambda: BROWNIAN(level_set()), {"integrator": "geodesic"}),
}


def run(name, **options):
    build, chosen = CASES[name]
    cost = rbexp.Cost(
        final=lambda x: 5 + jnp.cos(np.arange(x.size)) @ x.ravel(),
        running=lambda x, t: t * x.ravel()[0],
    )
    sizes = {"t_final": 0.4, "n_div": 10, "n_path": 3, "seed": 2**40 + 1, "first_path": 5}
    return rbexp.simulate(build(), costs={"c": cost}, **sizes, **chosen, **options)


if __name__ == "__main__":
    print(json.dumps({name: run(name)["value"][0].values.tolist() for name in CASES}, indent=1))
