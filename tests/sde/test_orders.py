"""Weak orders from the error of one step, free of sampling noise, and strong orders by sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from benchmarks.quadrature import one_step_mean
from rbexp.geometry.compilation import run_once
from rbexp.sde.integrators import resolve
from tests import zoo

START = 0.3


def local_order(process, integrator):
    """The slope of the error of one step in E[f(X_h)], for a function f with no symmetry.

    The truth is f + h L f + h^2 (L L + dL/dt) f / 2 + O(h^3), by automatic differentiation of the
    generator L. A method of weak order p errs by O(h^(p + 1)), so a wrong drift gives slope 1.
    """
    manifold, integrator = process.manifold, resolve(integrator)
    x = zoo.some_point(manifold)
    lifted = (lambda x: x @ x.T) if isinstance(manifold, rbexp.Grassmann) else (lambda x: x)
    waves = np.random.default_rng(0).normal(size=(2, lifted(x).size))

    def f(y):
        phases = waves @ (lifted(y) - lifted(x)).ravel()
        return jnp.sin(phases[0] + 1) + jnp.exp(phases[1] / 2)

    def first(y, t):
        return process.generator(f, y, t)

    def series(x):
        if integrator.weak_order == 1:
            return f(x), first(x, START)
        second = process.generator(lambda y: first(y, START), x, START)
        return f(x), first(x, START), (second + jax.jacfwd(first, 1)(x, START)) / 2

    terms, steps = np.array(run_once(series)(x)), [2e-4, 1e-4]
    mean = one_step_mean(process, integrator, f, x, START)
    return zoo.slope(steps, [abs(mean(h) - np.polyval(terms[::-1], h)) for h in steps]) - 1


def check_order(process, integrator):
    with jax.enable_x64(True):
        order = local_order(process, integrator)
    assert order == pytest.approx(resolve(integrator).weak_order, abs=0.1)


CURVED = [rbexp.Hypersurface([1, 2, 3], 4), zoo.torus()]
BROWNIAN = [
    *(
        (pair[1 - k % 2], name)
        for pair in zoo.SIZES.values()
        for k, name in enumerate(zoo.INTEGRATORS)
    ),
    *((manifold, name) for manifold in CURVED for name in zoo.INTEGRATORS),
    (rbexp.SPD(4), "stratonovich"),
    (rbexp.Stiefel(4, 3, alpha=(0.8, 1.1)), "weak2"),
    (rbexp.MatrixGroup(zoo.solvable_basis(), zoo.random_metric(3)), "weak2"),
    (rbexp.LevelSet(lambda x: x @ x - 1, [1, 0], zoo.bumpy_metric), "weak2"),
    (zoo.torus(zoo.bumpy_metric), rbexp.Stratonovich(form="projection")),
    (zoo.SIZES["aff"][1], rbexp.Stratonovich(form="projection")),
    (zoo.SIZES["sl"][0], rbexp.Retractive("cayley")),
    (zoo.SIZES["aff"][1], rbexp.Retractive("exponential", fixed_length=True)),
    (zoo.SIZES["spd"][1], rbexp.Retractive("geodesic")),
    (rbexp.Hyperbolic(2), rbexp.Retractive(lambda x, v: x + v + v[0] * v[::-1])),
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("manifold", "integrator"), BROWNIAN, ids=lambda v: repr(v).split(" at 0x")[0]
)
def test_weak_order_of_brownian_motion(manifold, integrator):
    check_order(rbexp.BrownianMotion(manifold, diffusion=0.7), integrator)


def turning_sphere():
    """Time-dependent coefficients, and two noises whose fields do not commute."""
    return rbexp.StratonovichSDE(
        rbexp.Sphere(2),
        drift=lambda x, t: jnp.cross(jnp.array([0, 2 * t, 1]), x),
        noise=lambda x, t, dw: jnp.cross(jnp.array([(1 + t) * dw[0], x[2] * dw[1], dw[1]]), x),
        noise_dim=2,
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize("integrator", zoo.INTEGRATORS)
@pytest.mark.parametrize(
    "build",
    [
        turning_sphere,
        lambda: turning_sphere().to_ito(),
        lambda: rbexp.Langevin(zoo.SIZES["se"][1], lambda x: x[0, 1] - x[0, 2] ** 2),
    ],
    ids=["stratonovich", "ito", "langevin"],
)
def test_weak_order_of_other_processes(build, integrator):
    check_order(build(), integrator)


@pytest.mark.parametrize("integrator", ["ito", "retractive"])
def test_strong_order_is_one_half(integrator):
    process = rbexp.BrownianMotion(rbexp.Sphere(3))
    common = {"integrator": integrator, "t_final": 0.5, "n_path": 4000, "noise_div": 512}
    ladder = np.array([32, 64, 128, 256, 512])
    ends = np.array([rbexp.simulate(process, n_div=n, **common)["x_final"] for n in ladder])
    errors = np.sqrt((np.diff(ends, axis=0) ** 2).sum(2).mean(1))
    assert zoo.slope(1 / ladder[1:], errors) == pytest.approx(0.5, abs=0.05)


def test_running_cost_is_of_second_order_with_weak2():
    """Without noise a single path is the expectation: a rotation at the angular speed t."""
    process = rbexp.StratonovichSDE(
        rbexp.Sphere(1), lambda x, t: t * jnp.array([-x[1], x[0]]), lambda x, t, dw: 0 * x * dw, 1
    )
    common = {"t_final": 1, "n_path": 1, "costs": {"c": rbexp.Cost(running=lambda x, t: t * x[0])}}
    runs = [rbexp.simulate(process, integrator="weak2", n_div=n, **common) for n in (16, 32)]
    errors = [abs(run["estimate"].item() - np.sin(0.5)) for run in runs]
    assert zoo.slope([2, 1], errors) == pytest.approx(2, abs=0.01)
