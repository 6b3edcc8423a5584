"""Paths that stop at the boundary of a region."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import rbexp
from rbexp.sde import walk
from rbexp.sde.results import join

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2), diffusion=1)
TIME = {"time": rbexp.Cost(running=lambda x, t: 1.0)}


def north(x):
    return x[0]


def run(process=SPHERE, h=0.02, **options):
    sizes = {"t_final": 20, "n_div": round(20 / h), "n_path": 200, "costs": TIME, "region": north}
    return rbexp.simulate(process, **sizes | options)


def plane(drift, noise):
    """Constant coefficients, for which a step is exact."""
    flat = rbexp.LevelSet(lambda x: x[2:], np.zeros(3))
    drift, noise = np.array([*drift, 0.0]), np.array([*noise, [0.0, 0.0]])
    return rbexp.ItoSDE(flat, lambda x, t: drift, lambda x, t, dw: noise @ dw, 2)


@pytest.mark.parametrize("radius", [1, 3e-9])
def test_the_time_from_the_pole_to_the_equator(radius):
    process = rbexp.BrownianMotion(rbexp.Sphere(2, radius), diffusion=2)
    unit = radius**2 / 2
    result = run(process, t_final=20 * unit, n_div=4000, n_path=200_000).sel(cost="time")
    assert abs(result["estimate"] / (unit * np.log(2)) - 1) < 0.01
    assert result["stderr"] < 0.002 * result["estimate"] and result["n_inside"] == 0
    np.testing.assert_allclose(result["exit_time"], result["value"], rtol=1e-12)


def stretched_sphere():
    """An ellipsoid with the metric that makes it the unit sphere."""
    axes = np.array([1.0, 2.0, 0.5])
    return rbexp.LevelSet(
        lambda x: jnp.sum((x / axes) ** 2) - 1, np.eye(3)[0], metric=lambda x, v: v / axes**2
    )


@pytest.mark.parametrize("manifold", [lambda: rbexp.Sphere(2), stretched_sphere])
def test_the_bias_is_of_first_order(manifold):
    """Without the correction the bias would fall by 2, and not by 4, and be far larger."""
    process, exact = rbexp.BrownianMotion(manifold(), diffusion=1), np.log(2 / 1.5)
    options = {"n_path": 300_000, "region": lambda x: x[0] - 0.5, "integrator": "geodesic"}
    coarse, fine = (run(process, h, **options).sel(cost="time") for h in (0.01, 0.0025))
    bias, finer_bias = coarse["estimate"] - exact, fine["estimate"] - exact
    error = np.hypot(coarse["stderr"] / 4, fine["stderr"])
    assert abs(finer_bias - bias / 4) < 3.5 * error < abs(bias) / 4


def test_survival_and_the_exit_point_with_drift_and_slanted_noise():
    process = plane([1.0, 0.0], [[1.0, 0.0], [2.0, 1.0]])
    costs = {"alive": rbexp.Cost(lambda x: x[0] < 1), "side": rbexp.Cost(lambda x: x[1])}
    times, options = np.arange(1, 6) / 5, {"n_path": 100_000, "keep_paths": False}
    result = run(
        process, t_final=40, region=lambda x: 1 - x[0], costs=costs, times=times, **options
    )
    alive, side = result.sel(cost="alive"), result.sel(cost="side")
    assert (abs(alive["curve"] - stats.invgauss(1).sf(times)) < 4 * alive["curve_stderr"]).all()
    assert abs(side["estimate"]) < 4 * side["stderr"]  # a martingale
    assert alive["estimate"] == 0
    np.testing.assert_allclose(result["x_final"][:, 0], 1, rtol=1e-12)


def test_without_noise_the_exit_is_exact():
    process = plane([3.0, 1.0], np.zeros((2, 2)))
    costs = {"c": rbexp.Cost(running=lambda x, t: x[0] + t)}
    result = run(process, region=lambda x: 1 - x[0], costs=costs, n_path=1)
    np.testing.assert_allclose([result["exit_time"][0], result["estimate"][0]], [1 / 3, 2 / 9])


def test_a_path_is_the_free_one_until_it_stops(monkeypatch):
    options = {"times": np.arange(41) / 2, "integrator": "weak2", "x0": [0.6, 0.8, 0]}
    process = rbexp.Langevin(rbexp.Sphere(2), north)
    options["costs"] = TIME | {"alive": rbexp.Cost(lambda x: x[0] > 0)}
    options["costs"]["late"] = rbexp.Cost(running=lambda x, t: jnp.sqrt(abs(x[1])))
    stopped, free = run(process, **options), run(process, **options | {"region": None})
    going = stopped["time"] < stopped["exit_time"]
    expected = free["x"].where(going, stopped["x_final"])
    xr.testing.assert_allclose(stopped["x"], expected, atol=1e-12)
    np.testing.assert_allclose(stopped["curve"].sel(cost="alive"), going.mean("path"))
    so_far = np.minimum(stopped["time"], stopped["exit_time"]).mean("path")
    np.testing.assert_allclose(stopped["curve"].sel(cost="time"), so_far)

    xr.testing.assert_allclose(run(process, engine="xla", **options), stopped, atol=1e-5)
    monkeypatch.setattr(walk, "CALL_SECONDS", 1e-3)
    parts = [run(process, first_path=k, n_path=n, **options) for k, n in [(0, 1), (1, 199)]]
    xr.testing.assert_allclose(join(parts), stopped, rtol=1e-12)
    xr.testing.assert_equal(join(parts)["value"], stopped["value"])


def test_a_run_ends_with_its_last_path():
    """Two thousand million steps would take hours."""
    long, short = run(t_final=4e7, n_div=2 * 10**9), run()
    xr.testing.assert_allclose(long, short)


@pytest.mark.filterwarnings("ignore:.*of the exits came")
def test_float32_and_shortened_steps():
    line = rbexp.BrownianMotion(rbexp.Hyperbolic(1), 2)
    result = run(line, 0.25, region=lambda x: (x[0] - 0.1) * (9 - x[0]), dtype="float32")
    ends = result["x_final"].to_numpy()
    assert result["n_guarded"] > 0 and result["n_lost"] == 0
    np.testing.assert_allclose(ends, np.where(ends < 1, 0.1, 9), rtol=1e-3)


def test_paths_that_never_left_are_counted():
    with pytest.warns(RuntimeWarning, match=r"\d+ of 200 paths had not left") as caught:
        result = run(t_final=0.5, n_div=25)
    inside = ~result["exited"]
    assert 0 < result["n_inside"] == inside.sum() == int(str(caught[0].message).split()[0])
    assert (result["exit_time"][inside] == 0.5).all() and (result["x_final"][inside, 0] > 0).all()


def test_a_region_counts_by_its_shape_alone():
    """From the centre of the unit disc the mean time is 1/2, where -log r has no finite slope."""
    flat = rbexp.BrownianMotion(rbexp.Euclidean(2))
    regions = (
        lambda x: 1 - jnp.linalg.norm(x),
        lambda x: -jnp.log(x @ x + 1e-99),
        lambda x: jnp.exp(-2 * x @ x) - np.exp(-2),
    )
    first, *others = (run(flat, 0.005, region=g, n_path=10_000) for g in regions)
    assert abs(first["estimate"] - 0.5) < 4 * first["stderr"]
    for other in others:
        np.testing.assert_allclose(other["exit_time"], first["exit_time"], atol=0.005)


def outside_a_box(x):
    """The usual signed distance, whose slope is NaN all over the inside."""
    return -jnp.linalg.norm(jnp.maximum(abs(x) - 1, 0)) - jnp.minimum(abs(x).max() - 1, 0)


@pytest.mark.parametrize(
    "region", [outside_a_box, lambda x: jnp.minimum(100 * (1 - x[0] ** 2), 1 - x[1] ** 2)]
)
def test_a_slope_that_hides_the_boundary_is_reported(region):
    with pytest.warns(RuntimeWarning, match=r"\d+% of the exits came where"):
        run(rbexp.BrownianMotion(rbexp.Euclidean(2)), region=region)


def test_steps_of_a_fixed_length_are_warned_about():
    with pytest.warns(RuntimeWarning, match="fixed length"):
        run(integrator="geodesic_walk")


def test_a_start_next_to_the_boundary():
    result = run(x0=[1e-200, 1, 0])
    assert (result["exit_time"] < 1e-15).all() and not result["abrupt"].any()


@pytest.mark.parametrize(
    "region", [lambda x: jnp.sqrt(x[0]), lambda x: jnp.sign(x[0]), lambda x: 1.0 * (x[0] > 0)]
)
def test_a_region_that_is_not_smooth_loses_its_paths_aloud(region):
    with pytest.warns(rbexp.LostPathsWarning, match="region"):
        result = run(region=region)
    assert result["n_lost"] == np.isnan(result["exit_time"]).sum() > 0 == result["n_inside"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [-1, 0, 0]}, "the start is outside the region: region is -1"),
        ({"x0": [[1, 0, 0], [0, 1, 0]], "n_path": 2}, "start 1 is outside"),
        ({"region": lambda x: x[0] > 0}, "not a condition"),
        ({"region": lambda x: x}, "region must return a scalar"),
        ({"costs": {"c": rbexp.Cost(average=north)}}, "average.*paths that stop"),
    ],
)
def test_bad_regions_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)
