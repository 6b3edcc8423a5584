"""Every integrator runs every process, and gets Dynkin's formula right.

For a function f with generator L f, the mean of f(X_T) - integral of L f is f(X_0). Each L f below
is worked out by hand, so it shares nothing with the library's drifts and gradients.
"""

import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from tests import zoo

PULL = -2.0


def first(x):
    return x.ravel()[0]


def across(x):
    return 1 - first(x) ** 2


def tilt(x):
    return x[0] @ x[0] - 0.5


# The manifold, an eigenfunction f of half the Laplacian, its eigenvalue, and |grad f|^2.
SPACES = [
    (rbexp.Sphere(2), first, -1, across),
    (rbexp.SO(3), first, -1 / 2, lambda x: across(x) / 2),
    (rbexp.SE(2), first, -1 / 4, lambda x: across(x) / 2),
    (rbexp.SL(2), first, 1 / 4, lambda x: x[0, 0] ** 2 / 2 + x[0, 1] ** 2),
    (rbexp.GL(2), first, 1 / 2, lambda x: x[0] @ x[0]),
    (rbexp.Aff(1), first, 0, lambda x: first(x) ** 2),
    (rbexp.SPD(2), first, 3 / 4, lambda x: first(x) ** 2),
    (rbexp.Stiefel(3, 2), first, -1, across),
    (rbexp.Grassmann(4, 2), tilt, -4, lambda x: 1 - 4 * tilt(x) ** 2),
    (rbexp.Hyperbolic(3), lambda x: x[2], -1 / 2, lambda x: x[2] ** 2),
    (rbexp.Hypersurface([1, 1, 1], 2), first, -1, across),
    (rbexp.LevelSet(lambda x: x @ x - 1, [1, 0]), first, -1 / 2, across),
    (rbexp.MatrixGroup(rbexp.SO(2).basis), first, -1 / 4, lambda x: across(x) / 2),
]
PROCESSES = {
    "BrownianMotion": lambda langevin: rbexp.BrownianMotion(langevin.manifold),
    "Langevin": lambda langevin: langevin,
    "ItoSDE": lambda langevin: langevin.to_ito(),
    "StratonovichSDE": lambda langevin: langevin.to_stratonovich(),
}
# Each process meets every manifold, and on the way every integrator twice.
CASES = [
    pytest.param(space, process, method, id=f"{type(space[0]).__name__}-{process}-{method}")
    for i, space in enumerate(SPACES)
    for j, process in enumerate(PROCESSES)
    for method in [zoo.INTEGRATORS[(i + j) % len(zoo.INTEGRATORS)]]
]


def run(process, method, costs):
    sizes = {"t_final": 1, "n_div": 20 if method == "weak2" else 200, "n_path": 4000}
    result = rbexp.simulate(process, integrator=method, costs=costs, cores=1, **sizes)
    assert result["n_lost"] == 0 and result["constraint_error"].max() < 1e-12
    return result["estimate"].to_numpy(), result["stderr"].to_numpy()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("space", "name", "method"), CASES)
def test_dynkins_formula(space, name, method):
    manifold, f, eigenvalue, slope = space
    # A density that is linear in f would throw paths on SL and GL to infinity.
    process = PROCESSES[name](rbexp.Langevin(manifold, lambda x: PULL * jnp.arctan(f(x))))
    pull = 0 if name == "BrownianMotion" else PULL

    def cost(pull):
        return rbexp.Cost(
            f, lambda x, t: -eigenvalue * f(x) - pull / 2 * slope(x) / (1 + f(x) ** 2)
        )

    estimate, stderr = run(process, method, {"right": cost(pull), "wrong": cost(pull + 1)})
    z = (estimate - f(manifold.origin)) / stderr
    assert abs(z[0]) < 4 < abs(z[1])


def turn(x):
    return jnp.stack([-x[1], x[0], 0])


def noise(x, t, dw):
    return t * dw[0] * turn(x)


@pytest.mark.parametrize("method", zoo.INTEGRATORS)
@pytest.mark.parametrize(
    ("kind", "drift"),
    [
        (rbexp.StratonovichSDE, lambda x, t: 2 * t * turn(x)),
        (rbexp.ItoSDE, lambda x, t: 2 * t * turn(x) + t**2 / 2 * turn(turn(x))),
    ],
    ids=["StratonovichSDE", "ItoSDE"],
)
def test_coefficients_written_by_hand_that_change_in_time(kind, drift, method):
    # The angle is normal, with mean 1 and variance 1/3.
    costs = {"x": rbexp.Cost(final=lambda x: x[0]), "y": rbexp.Cost(final=lambda x: x[1])}
    estimate, stderr = run(kind(rbexp.Sphere(2), drift, noise, 1), method, costs)
    exact = np.exp(-1 / 6) * np.array([np.cos(1), np.sin(1)])
    assert (np.abs(estimate - exact) < 4 * stderr).all()
