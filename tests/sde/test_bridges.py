"""Bridges against exact transition densities and conditioned laws."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal, norm

import rbexp
from benchmarks.bridges import known_densities
from rbexp import reference
from rbexp.reference.transitions import rotation_log_kernel, spd2_log_kernel

pytestmark = pytest.mark.filterwarnings("error")

KNOWN = known_densities()
SPHERE = rbexp.Sphere(2)
TURN = Rotation.from_rotvec([0.6, -0.5, 0.7]).as_matrix()


def on_sphere(angle, azimuth=0.0):
    return np.array(
        [np.cos(angle), np.sin(angle) * np.cos(azimuth), np.sin(angle) * np.sin(azimuth)]
    )


def sphere_kernel(angle, t, dim=2):
    return np.log(reference.sphere_heat_kernel(angle, t, dim))


def bridge(process, x_end, **options):
    if isinstance(process, rbexp.Manifold):
        process = rbexp.BrownianMotion(process)
    sizes = {"t_final": 0.5, "n_div": 100, "n_path": 2000}
    return rbexp.simulate_bridge(process, x_end=x_end, **sizes | options)


def assert_density(run, exact, bias=0.01):
    """`bias` allows for the step. The weights must be even, or the guide has gone wrong."""
    assert (abs(run["log_density"] - exact) < bias + 4 * run["log_density_stderr"]).all()
    assert (run["effective_paths"] > 0.5 * run.sizes["path"]).all()


@pytest.mark.parametrize("name", KNOWN)
def test_densities_are_within_two_percent_and_the_bias_falls_with_the_step(name):
    manifold, end, exact = KNOWN[name]
    fine = bridge(manifold, end, t_final=1.0, n_div=200, n_path=15_000)
    error, stderr = abs(fine["log_density"] - exact), fine["log_density_stderr"]
    assert error + 2 * stderr < 0.02
    with warnings.catch_warnings(action="ignore"):  # so long a step may have to be shortened
        coarse = bridge(manifold, end, t_final=1.0, n_div=10, n_path=100_000)
    noise = np.hypot(stderr, coarse["log_density_stderr"])
    assert abs(coarse["log_density"] - exact) > error + 2 * noise


def test_the_last_step_keeps_the_second_order_of_weak2():
    # Without its Jacobian the density would be h / 6 = 1.7% too high.
    manifold, end, exact = KNOWN["SPD(2)"]
    run = bridge(manifold, end, integrator="weak2", t_final=1.0, n_div=10, n_path=30_000)
    assert_density(run, exact, bias=0.002)


@pytest.mark.parametrize("name", ["S^2", "S^2 as a level set"])
def test_midpoints_have_the_law_of_two_kernels_over_one(name):
    end, (heights, weights) = on_sphere(2.0), np.polynomial.legendre.leggauss(60)
    z = on_sphere(np.arccos(heights)[:, None] + np.zeros(80), np.arange(80) * np.pi / 40)
    first, second = (np.arccos(np.clip(np.tensordot(a, z, 1), -1, 1)) for a in (SPHERE.origin, end))
    law = (
        weights[:, None]
        * np.pi
        / 40
        * np.exp(sphere_kernel(first, 0.5) + sphere_kernel(second, 0.5) - sphere_kernel(2.0, 1.0))
    )

    def moments(x):
        return jnp.stack([x[0], x[1], x[2] ** 2, x[0] * x[1], x[2] ** 4])

    exact = [(law * f).sum() for f in (z[0], z[1], z[2] ** 2, z[0] * z[1], z[2] ** 4)]
    costs, times = {"m": rbexp.Cost(moments)}, [0, 0.5, 1]
    run = bridge(
        KNOWN[name][0],
        end,
        integrator="ito",
        t_final=1.0,
        n_div=200,
        n_path=20_000,
        costs=costs,
        times=times,
    )
    middle = run.sel(time=0.5)
    assert (abs(middle["curve"] - exact) < 4 * middle["curve_stderr"]).all()
    if name != "S^2":  # Here the guided paths, without their weights, keep too close to the arc.
        assert exact[2] - (middle["x"][:, 2] ** 2).mean() > 4 * middle["curve_stderr"][2]
    assert (run["x"][:, 0] == SPHERE.origin).all() and (run["x"][:, -1] == end).all()


def test_a_running_cost_has_its_mean_under_the_brownian_bridge():
    # From 0 to 2 in the time 1, X_t has the mean 2 t and the variance t (1 - t).
    costs = {"square": rbexp.Cost(running=lambda x, t: x[0] ** 2)}
    run = bridge(rbexp.Euclidean(1), [2.0], t_final=1.0, costs=costs)
    assert abs(run["estimate"] - (4 / 3 + 1 / 6)) < 4 * run["stderr"]
    np.testing.assert_allclose(run["log_weight"], norm.logpdf(2), rtol=1e-10)


def test_any_noise_of_full_rank_in_mixed_units_and_changing_with_time():
    units, mixing = np.array([1e-9, 1e4]), np.array([[1.0, 0.5, 0.2], [-0.3, 0.8, 0.6]])
    process = rbexp.ItoSDE(
        rbexp.Euclidean(2), lambda x, t: -2 * x, lambda x, t, dw: t * units * (mixing @ dw), 3
    )
    start, end = np.array([1.0, -0.5]), np.array([0.3, 0.8])
    run = bridge(process, end * units, x0=start * units, t_start=1.0, t_final=2.0, n_div=400)
    # The integral of t^2 exp(4 (t - 2)) from 1 to 2.
    variance = (25 - 5 * np.exp(-4)) / 32
    exact = multivariate_normal.logpdf(end, np.exp(-2) * start, variance * mixing @ mixing.T)
    assert_density(run, exact - np.log(units.prod()))


@pytest.mark.parametrize("rise", [0, 2, -2])
def test_geometric_brownian_motion_whose_noise_changes_with_time(rise):
    """Under an even pace, the weights of the highest end point collapse."""

    def noise(x, t, dw):
        return jnp.exp(rise * (t - 0.25)) * x * dw

    process = rbexp.ItoSDE(rbexp.Euclidean(1), lambda x, t: 0.1 * x, noise, 1)
    variance = np.sinh(0.5 * rise) / rise if rise else 0.5
    logs = np.sqrt(variance) * np.array([-2.5, 0, 2])
    run = bridge(process, np.exp(logs)[:, None], x0=[1.0], integrator="weak2")
    assert_density(run, norm.logpdf(logs, 0.05 - variance / 2, np.sqrt(variance)) - logs)


@pytest.mark.slow
def test_the_gradient_by_a_multiplicative_noise_where_the_end_is_the_start():
    def log_density(scale):
        process = rbexp.ItoSDE(
            rbexp.Euclidean(1), lambda x, t: 0 * x, lambda x, t, dw: scale * x * dw, 1
        )
        sizes = {"t_final": 1.0, "n_div": 20, "n_path": 500}
        return rbexp.sample_bridges(process, x0=[1.0], x_end=[1.0], **sizes).log_density

    # The exact one is -log(scale) - scale^2 / 8, up to a constant.
    assert jax.jit(jax.grad(log_density))(0.2) == pytest.approx(-5.05, rel=0.02)


def test_an_ornstein_uhlenbeck_bridge_has_its_density_and_its_mean():
    process = rbexp.Langevin(rbexp.Euclidean(1), lambda x: -(x[0] ** 2), diffusion=1.5)
    ends, costs = np.array([[2.0], [-1.0]]), {"x": rbexp.Cost(lambda x: x[0])}
    run = bridge(process, ends, x0=[1.0], integrator="weak2", times=[0.2], costs=costs)
    assert_density(run, norm.logpdf(ends[:, 0], np.exp(-1.5), np.sqrt((1 - np.exp(-3)) / 2)))
    mean = (np.sinh(0.9) + ends * np.sinh(0.6)) / np.sinh(1.5)
    assert (abs(run["curve"].values - mean) < 4 * run["curve_stderr"].values).all()


def test_an_end_point_on_another_component_is_not_reached():
    """From any rotation of the plane, the chord to a reflection is normal to the manifold."""
    with pytest.warns(RuntimeWarning, match=r"no path has reached x_end\[1\]"):
        run = bridge(rbexp.Stiefel(2, 2), [np.eye(2), np.diag([1.0, -1])], n_path=50)
    assert np.isfinite(run["log_density"]).values.tolist() == [True, False]


def test_an_equation_with_more_noises_than_dimensions_on_the_sphere():
    # Brownian motion of twice the speed, seen from a frame that turns.
    axis = np.array([0, 0, 1.0])
    process = rbexp.StratonovichSDE(
        SPHERE, lambda x, t: jnp.cross(axis, x), lambda x, t, dw: 2**0.5 * jnp.cross(dw, x), 3
    )
    assert_density(bridge(process, on_sphere(1.3)), sphere_kernel(1.3 - 0.5, 1.0))


def test_langevin_bridges_reach_the_stationary_density_at_long_times():
    process, end = rbexp.Langevin(SPHERE, lambda x: 10 * x[0]), on_sphere(0.6, 2.0)
    run = bridge(process, end, x0=on_sphere(0.5), t_final=2.0, n_div=400, integrator="geodesic")
    assert_density(run, 10 * end[0] + np.log(10 / (4 * np.pi * np.sinh(10))), bias=0.02)


def stretched_sphere():
    axes = np.array([1e-6, 1.0, 1e5])
    manifold = rbexp.LevelSet(
        lambda x: jnp.sum((x / axes) ** 2) - 1, axes * SPHERE.origin, lambda x, v: v / axes**2
    )
    return manifold, axes * on_sphere(1.0, 0.7), sphere_kernel(1.0, 0.5)


def half_space():
    manifold = rbexp.LevelSet(lambda x: x[3], [0, 0, 1, 0], lambda x, v: v / x[2] ** 2)
    return manifold, [*KNOWN["H^3"][1], 0], np.log(reference.hyperbolic_heat_kernel(1.0, 0.5))


def lines():
    exact = np.logaddexp(sphere_kernel(1.2, 0.5), sphere_kernel(np.pi - 1.2, 0.5))
    return rbexp.Grassmann(3, 1), -on_sphere(1.2)[:, None], exact


def frames():
    """Under the canonical metric these are the rotations, with the angle as the distance."""
    exact = rotation_log_kernel(np.eye(3), TURN, 0.25, 2**0.5 * rbexp.SO(3).basis)
    return rbexp.Stiefel(3, 2), TURN[:, :2], exact


def motions():
    """Under the trace metric SE(2) is a circle of radius sqrt(2) times a plane."""
    end = np.array([[np.cos(2), -np.sin(2), 0.5], [np.sin(2), np.cos(2), -1], [0, 0, 1]])
    return rbexp.SE(2), end, norm.logpdf([2 * 2**0.5, 0.5, -1], scale=0.5**0.5).sum()


def product():
    manifold = rbexp.Product(rbexp.SPD(2), rbexp.Power(SPHERE, 2), rbexp.Euclidean(1))
    matrix = KNOWN["SPD(2)"][1]
    end = manifold.join(matrix, [on_sphere(0.3), on_sphere(1.0)], [0.4])
    exact = spd2_log_kernel(np.eye(2), matrix, 0.25) + norm.logpdf(0.4, scale=0.5**0.5)
    return manifold, end, exact + sphere_kernel(np.array([0.3, 1.0]), 0.5).sum()


@pytest.mark.parametrize("case", [stretched_sphere, half_space, lines, frames, motions, product])
def test_every_kind_of_guide_gives_the_density(case):
    manifold, end, exact = case()
    assert_density(bridge(manifold, end, n_div=200), exact)


def test_noise_that_the_integrator_does_not_recenter_is_steered_too():
    start, end = np.array([[5.0, 2], [2, 1]]), np.array([[4.0, 1], [1, 1]])
    run = bridge(rbexp.SPD(2), end, x0=start, integrator="stratonovich", n_div=200)
    assert_density(run, spd2_log_kernel(start, end, 0.25))


def test_densities_that_underflow_keep_their_logarithm():
    # Here the kernel is (a / sin a)^(1/2) times the flat one, up to a factor 1 + t / 5.
    run = bridge(SPHERE, on_sphere(1.0), t_final=1e-4, integrator="weak2", n_div=200)
    assert_density(run, -5000 - np.log(2e-4 * np.pi) - np.log(np.sin(1.0)) / 2)


def test_the_antipode_of_a_sphere_has_its_density():
    assert_density(bridge(SPHERE, -SPHERE.origin, integrator="weak2"), sphere_kernel(np.pi, 0.5))


def test_a_half_turn_is_reached_both_ways_round():
    group, end = rbexp.SO(2), -np.eye(2)
    run = bridge(group, end, t_final=0.2, integrator="weak2", n_path=4000, times=[0.1])
    assert abs((run["x"][:, 0, 0, 1] > 0).mean() - 0.5) < 4 * 0.5 / np.sqrt(4000)
    assert_density(run, np.log(2) + norm.logpdf(2**0.5 * np.pi, scale=0.2**0.5))


def test_float32_in_small_units():
    process = rbexp.BrownianMotion(rbexp.Sphere(2, radius=1e-6), diffusion=1e-3)
    run = bridge(process, 1e-6 * on_sphere(1.0), t_final=2.5e-10, dtype="float32")
    assert_density(run, sphere_kernel(1.0, 0.5) - np.log(1e-12))


@pytest.mark.slow
def test_the_pure_form_has_the_numbers_of_simulate_bridge_and_their_gradient():
    sizes = {"t_start": 0.25, "n_div": 20, "n_path": 1000, "seed": 3}

    def total(function, angle, t):
        """One end point is the start, where a norm or an arccos would have no gradient."""
        ends = jnp.array([[1, 0, 0], [jnp.cos(angle), jnp.sin(angle), 0]])
        found = function(rbexp.BrownianMotion(SPHERE), x_end=ends, t_final=0.25 + t, **sizes)
        return found.log_density.sum(), found

    pure, plain = partial(total, rbexp.sample_bridges), partial(total, rbexp.simulate_bridge)
    with jax.enable_x64():
        slopes, found = jax.jit(jax.grad(pure, (0, 1), has_aux=True))(1.0, 0.21)
        differences = [
            (plain(1 + a, 0.21 + t)[0] - plain(1 - a, 0.21 - t)[0]) / 2e-5
            for a, t in 1e-5 * np.eye(2)
        ]
        run = plain(1.0, 0.21)[1]
    for name, value in found._asdict().items():
        np.testing.assert_allclose(value, run[name], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)
    score = (sphere_kernel(1.001, 0.21) - sphere_kernel(0.999, 0.21)) / 0.002
    assert slopes[0] == pytest.approx(score, rel=0.02)


def test_the_pure_form_takes_traced_arguments_and_marks_lost_paths():
    process = rbexp.ItoSDE(rbexp.Euclidean(1), lambda x, t: 0 * jnp.log(x), lambda x, t, dw: dw, 1)

    def log_density(x, t, seed):
        sizes = {"t_final": t, "n_div": 2, "n_path": 20, "seed": seed}
        return rbexp.sample_bridges(process, x0=x, x_end=x, **sizes).log_density

    found = jax.vmap(log_density)(np.array([[0.01], [50.0]]), np.array([1.0, 2.0]), np.arange(2))
    np.testing.assert_allclose(found, [np.nan, norm.logpdf(0, scale=2**0.5)], rtol=1e-4)
