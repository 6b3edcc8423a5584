"""`sample_paths` under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp.geometry.compilation import run_once
from tests import zoo

SIZES = {"t_final": 0.5, "n_div": 5, "n_path": 16}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def mean_cost(process, **options):
    weights = np.random.default_rng(0).normal(size=process.manifold.shape)
    cost = rbexp.Cost(lambda x: jnp.sin(jnp.vdot(weights, x)), lambda x, t: t * x.ravel()[0])
    return rbexp.sample_paths(process, costs={"c": cost}, **(SIZES | options)).value["c"].mean()


def from_a_moved_start(manifold, integrator, **options):
    """At s = 0 the start is the origin, where `eigh` and `svd` have no derivative."""

    def function(s):
        x0 = manifold.retraction(manifold.origin, s * zoo.unit_tangent(manifold, manifold.origin))
        return mean_cost(rbexp.BrownianMotion(manifold), integrator=integrator, x0=x0, **options)

    return function


def with_metric(kind, n, integrator):
    def function(s):
        dim = kind(n).dim
        group = kind(n, jnp.eye(dim) + s * zoo.random_metric(dim))
        return mean_cost(rbexp.BrownianMotion(group), integrator=integrator)

    return function


def ellipse(s):
    manifold = rbexp.LevelSet(
        lambda x: x[0] ** 2 + (2 + s) * x[1] ** 2 - 1, [1, 0], lambda x, v: jnp.exp(s * x[0]) * v
    )
    return mean_cost(rbexp.BrownianMotion(manifold), t_final=0.1)


def rotation(s):
    process = rbexp.StratonovichSDE(
        rbexp.Sphere(2),
        lambda x, t: jnp.cross(jnp.array([0, s, t]), x),
        lambda x, t, dw: jnp.cross(dw, x),
        3,
    )
    return mean_cost(process, integrator="weak2")


FUNCTIONS = {
    "start on SO(3)": from_a_moved_start(rbexp.SO(3), "ito"),
    "start on SPD(3)": from_a_moved_start(rbexp.SPD(3), "stratonovich"),
    "start on SPD(4)": from_a_moved_start(rbexp.SPD(4), "stratonovich", t_final=0.1),
    "start, with shortened steps": from_a_moved_start(rbexp.SPD(2), "ito", t_final=4.0),
    "start on Stiefel": from_a_moved_start(rbexp.Stiefel(5, 4), "geodesic"),
    "metric of Aff(1)": with_metric(rbexp.Aff, 1, "weak2"),
    "metric of SO(3)": with_metric(rbexp.SO, 3, "geodesic"),
    "metric and constraint of a level set": ellipse,
    "drift": rotation,
    "density": lambda s: mean_cost(rbexp.Langevin(rbexp.Sphere(2), lambda x: s * x[1])),
    "time and radius": lambda s: mean_cost(
        rbexp.BrownianMotion(rbexp.Sphere(2, 1 + s)), t_final=1 + s
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradient_matches_finite_differences(name):
    both = run_once(jax.value_and_grad(FUNCTIONS[name]))
    difference = (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6
    assert abs(difference) > 1e-4
    assert float(both(0.0)[1]) == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.slow
def test_grad_needs_no_jit():
    def function(s):
        circle = rbexp.LevelSet(lambda x: x @ x - 1, [1, 0], lambda x, v: (1 + s) * v)
        return mean_cost(rbexp.BrownianMotion(circle), x0=[0, 1])

    # Scaling the metric by 1 + s is scaling the diffusion by its inverse.
    def rescaled(s):
        return mean_cost(rbexp.BrownianMotion(rbexp.Sphere(1), 0.5 / (1 + s)), x0=[0, 1])

    assert float(jax.grad(function)(0.0)) == pytest.approx(float(jax.grad(rescaled)(0.0)))


@pytest.mark.filterwarnings("ignore:.*were shortened")
def test_vmap_over_seeds_gives_the_paths_of_simulate():
    process = rbexp.BrownianMotion(rbexp.SPD(2))
    sizes = SIZES | {"t_final": 4.0}
    seeds = jnp.array([3, 2**40])
    paths = run_once(jax.vmap(lambda seed: rbexp.sample_paths(process, seed=seed, **sizes)))(seeds)
    assert paths.guarded.sum() > 0
    for k, seed in enumerate(seeds):
        run = rbexp.simulate(process, seed=seed, **sizes)
        # The normals are worked out in float32, where compilers may round differently.
        np.testing.assert_allclose(paths.x_final[k], run["x_final"], rtol=1e-3)
        np.testing.assert_array_equal(paths.guarded[k], run["guarded"])
