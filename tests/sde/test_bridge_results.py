"""What `simulate_bridge` reports, merges, warns about and refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import rbexp
from rbexp.sde import results
from rbexp.sde.bridges.weights import WeightedMoments
from rbexp.sde.moments import Moments

SPHERE = rbexp.Sphere(2)
MOTION = rbexp.BrownianMotion(SPHERE)
STARTS, ENDS = np.eye(3), np.array([[0.6, 0.8, 0], [0, 0.6, 0.8], [0.6, 0, -0.8]])
COSTS = {"x": rbexp.Cost(lambda x: x), "height": rbexp.Cost(running=lambda x, t: x[2])}


def bridge(process=MOTION, **options):
    usual = {"x_end": ENDS[0], "t_final": 0.5, "n_div": 10, "n_path": 50}
    return rbexp.simulate_bridge(process, **usual | options)


def many(**options):
    usual = {"x0": STARTS, "x_end": ENDS, "costs": COSTS, "times": [0.25, 0.5], "n_path": 5000}
    return bridge(**usual | options)


@pytest.fixture(scope="module")
def whole():
    return many(cores=1)


def test_each_end_point_has_its_own_start_and_weighted_results(whole):
    assert whole["x"].dims == ("end", "path", "time", "row") and "x_final" not in whole
    assert (whole["x"].sel(time=0.5) == ENDS[:, None]).all()
    weights = np.exp(whole["log_weight"])
    np.testing.assert_allclose(whole["log_density"], np.log(weights.mean("path")))
    np.testing.assert_allclose(
        whole["effective_paths"], weights.sum("path") ** 2 / (weights**2).sum("path")
    )
    middle = whole["x"].sel(time=0.25).weighted(weights).mean("path")
    np.testing.assert_allclose(whole["curve"].sel(time=0.25)[:3].T, middle)
    directions = (STARTS + ENDS) / np.linalg.norm(STARTS + ENDS, axis=1, keepdims=True)
    assert ((middle * directions).sum("row") > 0.6).all()
    np.testing.assert_allclose(whole["estimate"], whole["value"].weighted(weights).mean("path"))
    for at_end, curve in (("estimate", "curve"), ("stderr", "curve_stderr")):
        np.testing.assert_allclose(whole[at_end], whole[curve].sel(time=0.5), atol=1e-14)


def test_shards_and_cores_give_the_same_run(whole):
    xr.testing.assert_equal(many(cores=2), whole)
    parts = [many(n_path=1, keep_paths=False), many(first_path=1, n_path=4999, keep_paths=False)]
    xr.testing.assert_allclose(results.join(parts), whole.drop_vars("x"), rtol=1e-9, atol=1e-14)
    xr.testing.assert_equal(results.summarize(whole), whole)


def test_standard_errors_match_the_scatter_of_repeated_runs():
    run = many(x0=None, x_end=np.tile([-0.28, 0.96, 0], (400, 1)), n_path=100, keep_paths=False)
    height = run.sel(cost="height")
    for value, error in (("log_density", "log_density_stderr"), ("estimate", "stderr")):
        ratio = height[value].std() / np.sqrt((height[error] ** 2).mean())
        assert abs(ratio - 1) < 4 / np.sqrt(2 * 400)


@pytest.mark.slow
def test_the_engines_agree():
    native, xla = (many(n_path=20, engine=engine) for engine in ("native", "xla"))
    assert xla.attrs["engine"] == "xla"
    xr.testing.assert_allclose(native, xla, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_equal_weights_give_the_plain_moments_in_any_unit(unit):
    values = unit * np.random.default_rng(0).normal(size=(2, 30))
    values[0, :12] = np.nan
    first, second = (
        WeightedMoments.of(v, np.full(10 * k, -1e4))
        for k, v in enumerate(np.split(values, [10], 1), 1)
    )
    np.testing.assert_allclose((first + second).estimate, Moments.of(values).estimate)
    np.testing.assert_allclose((first + second).stderr, Moments.of(values).stderr)


def test_bridges_do_not_replay_the_noise_of_free_paths():
    line = rbexp.BrownianMotion(rbexp.Euclidean(1))
    ends = rbexp.simulate(line, t_final=0.5, n_div=10, n_path=1000)["x_final"].values
    middles = bridge(line, x_end=ends, n_path=1, times=[0.25])["x"].values.ravel()
    assert abs(np.corrcoef(ends.ravel(), middles - ends.ravel() / 2)[0, 1]) < 4 / np.sqrt(1000)


@pytest.mark.filterwarnings("ignore::rbexp.LostPathsWarning")
def test_collapsed_weights_are_warned_about():
    # The guide takes the noise to stay as it is, and on the way to 3 it grows twentyfold.
    process = rbexp.ItoSDE(
        rbexp.Euclidean(1), lambda x, t: 0 * x, lambda x, t, dw: jnp.exp(x) * dw, 1
    )
    with pytest.warns(RuntimeWarning, match=r"collapsed for 1 of 2 end points. At end 1, the 500"):
        bridge(process, x_end=[[0], [3]], t_final=0.05, n_div=50, n_path=500)


def test_lost_paths_are_counted_and_weigh_nothing():
    # The drift has no value below 0, so the density is that of paths that stay above on the grid.
    process = rbexp.ItoSDE(rbexp.Euclidean(1), lambda x, t: 0 * jnp.log(x), lambda x, t, dw: dw, 1)
    costs = {"x": rbexp.Cost(lambda x: x[0])}
    with pytest.warns(rbexp.LostPathsWarning, match="of 4000 paths were lost"):
        run = bridge(
            process, x0=[0.3], x_end=[0.3], n_div=2, n_path=4000, costs=costs, times=[0.25]
        )
    lost = run["lost"].values
    assert (lost == (run["x"].values.ravel() < 0)).all() and run["n_lost"] == lost.sum() > 500
    assert np.isnan(run["log_weight"][lost]).all() and run["curve_count"] == (~lost).sum()
    np.testing.assert_allclose(np.exp(run["log_density"]), (~lost).mean() / np.sqrt(np.pi))


def test_steps_below_the_rounding_of_a_point_are_warned_about():
    line = rbexp.BrownianMotion(rbexp.Euclidean(1))
    with pytest.warns(RuntimeWarning) as caught:
        bridge(line, x0=[1e7], x_end=[1e7], dtype="float32")
    assert any("the rounding of a point" in str(warning.message) for warning in caught)


def spin(axes):
    def noise(x, t, dw):
        return jnp.cross(dw @ np.eye(3)[axes], x)

    return rbexp.StratonovichSDE(SPHERE, lambda x, t: 0 * x, noise, len(axes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process": spin([2])}, "degenerate: noise_dim is 1, and Sphere.* has 2 dimensions"),
        ({"process": spin([1, 2]), "x_end": ENDS}, r"at x_end\[1\] .* in 1 of the 2 dimensions"),
        ({"integrator": "geodesic_walk"}, "whose steps have a fixed length"),
        ({"integrator": rbexp.Ito(truncation=1)}, "whose steps are clipped"),
        ({"x_end": [1, 1, 0]}, "x_end is off the manifold"),
        ({"x_end": [1, 0]}, "x_end must have shape"),
        ({"x_end": None}, "for free paths use simulate"),
        ({"x_end": np.zeros((0, 3))}, "the number of points in x_end"),
        ({"x_end": ENDS, "x0": STARTS[:2]}, "x0 has 2 points and x_end has 3"),
        ({"n_div": 1}, "n_div of at least 2"),
        ({"n_div": 2**25, "dtype": "float32"}, "use float64"),
        ({"costs": {"m": rbexp.Cost(average=lambda x: x[0])}}, "average over time"),
        ({"region": lambda x: x[0]}, "cannot take this region"),
        ({"sampling": "sobol"}, "cannot take this sampling"),
        ({"keep_final": True}, "every path ends at x_end"),
        ({"x_end": ENDS, "first_path": 2**61}, "first_path times the number"),
    ],
)
def test_bad_input_is_refused_with_the_reason(options, message):
    with pytest.raises(ValueError, match=message):
        bridge(**options)


def test_the_wrong_function_or_keyword_is_named():
    with pytest.raises(TypeError, match="unexpected keyword argument 'n_paths'"):
        bridge(n_paths=3)
    with pytest.raises(TypeError, match="sample_bridges"):
        jax.jit(lambda y: bridge(x_end=y))(ENDS[0])
    with pytest.raises(ValueError, match="degenerate"):
        rbexp.sample_bridges(spin([1, 2]), x_end=ENDS[1], t_final=1.0, n_div=4, n_path=4)
