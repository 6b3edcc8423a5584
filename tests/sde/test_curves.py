"""Costs over time, costs that are arrays, and time averages."""

import tracemalloc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import rbexp
from rbexp.sde import runner, walk
from rbexp.sde.moments import Moments
from rbexp.sde.results import join

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2))
COSTS = {
    "outer": rbexp.Cost(lambda x: jnp.outer(x[:2], x)),
    "both": rbexp.Cost(lambda x: x[1:], lambda x, t: t * x[:2]),
    "height": rbexp.Cost(lambda x: x[0]),
    "mean": rbexp.Cost(average=lambda x: x[0], burn_in=0.15),
}
TIMES = [0, 0.1, 0.3, 0.7, 1]


def run(process=SPHERE, **options):
    sizes = {"t_final": 1, "n_div": 10, "n_path": 300, "costs": COSTS, "times": TIMES}
    return rbexp.simulate(process, **sizes | options)


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_a_curve_is_the_run_that_ends_at_each_time(engine):
    whole = run(engine=engine)
    assert list(whole["cost"].values[4:]) == [
        *("outer[1, 1]", "outer[1, 2]", "both[0]", "both[1]", "height", "mean")
    ]
    for t in TIMES[2:]:
        short, at = run(t_final=t, n_div=round(10 * t), times=None), whole.sel(time=t)
        np.testing.assert_allclose(at["curve"], short["estimate"], atol=1e-7)
        np.testing.assert_allclose(at["curve_stderr"], short["stderr"], atol=1e-7)
    start = whole["curve"].sel(time=0)
    np.testing.assert_array_equal(start, [1, 0, 0, 0, 0, 0, 0, 0, 1, np.nan])
    x = whole["x_final"].to_numpy()
    np.testing.assert_allclose(whole["value"].sel(cost="outer[1, 2]"), x[:, 1] * x[:, 2])


def test_a_curve_follows_the_exact_decay():
    result = run(n_path=50_000, integrator="weak2", keep_paths=False).sel(cost="height")
    gap = np.abs(result["curve"] - np.exp(-result["time"]))
    assert "x" not in result and (gap <= 4 * result["curve_stderr"]).all()


@pytest.mark.filterwarnings("ignore:.*could not be measured")
def test_curves_depend_on_neither_cores_nor_calls_nor_shards(monkeypatch):
    monkeypatch.setattr(runner, "_CURVE_WORK", 1)
    monkeypatch.setattr(runner, "_THREAD_WORK", 1)
    whole = run(cores=1)
    monkeypatch.setattr(walk, "CALL_SECONDS", 1e-9)
    xr.testing.assert_equal(run(cores=3), whole)
    parts = [run(first_path=0, n_path=1), run(first_path=1, n_path=70)]
    merged = join([*parts, run(first_path=71, n_path=229)])
    xr.testing.assert_allclose(merged, whole, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_curves_hold_the_shortened_paths(engine):
    line = rbexp.BrownianMotion(rbexp.Hyperbolic(1), 2)
    costs = {"c": rbexp.Cost(lambda x: jnp.log(x[0]))}
    with pytest.warns(RuntimeWarning, match="shortened"):
        result = run(line, t_final=2, n_div=4, times=[0.5, 1.5], costs=costs, engine=engine)
    np.testing.assert_allclose(result["curve"][0], np.log(result["x"][..., 0]).mean("path"))


def test_a_cost_that_fails_at_some_time_is_reported():
    costs = {"inverse": rbexp.Cost(lambda x: 1 / x[1])}
    result = run(costs=costs)  # where no path counts, the curve is NaN, which needs no warning
    assert list(result["curve_count"][0]) == [0, 300, 300, 300, 300]
    assert np.isnan(result["curve"][0, 0])
    with pytest.warns(rbexp.LostPathsWarning, match="'inverse'.* 1 of 2 paths at time 0"):
        run(costs=costs, x0=np.eye(3)[:2], n_path=2)


def test_the_memory_does_not_grow_with_paths_times_times():
    options = {"n_div": 200, "times": np.arange(201) / 200, "keep_paths": False, "cores": 1}
    options |= {"costs": {"height": COSTS["height"]}, "keep_final": False}
    run(**options)
    peaks = []
    for n_path in (15_000, 45_000):
        tracemalloc.start()
        run(n_path=n_path, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 30_000 * 100  # The curves of a path take 1,600 bytes.


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_moments_merge_in_any_units(unit):
    values = 1e6 + np.random.default_rng(0).normal(size=(2, 50))
    values[1, :23] = np.nan
    merged = Moments.of(unit * values[:, :20]) + Moments.of(unit * values[:, 20:])
    np.testing.assert_allclose(merged.estimate / unit, np.nanmean(values, 1), rtol=1e-14)
    exact = np.nanstd(values, 1, ddof=1) / np.sqrt([50, 27])
    np.testing.assert_allclose(merged.stderr / unit, exact, rtol=1e-8)


def test_sample_paths_gives_the_same_curves_and_their_derivatives():
    def sample(t_final, shares):
        sizes = {"t_final": t_final, "n_div": 10, "n_path": 300, "times": t_final * shares}
        return rbexp.sample_paths(SPHERE, costs=COSTS, **sizes)

    with jax.enable_x64(True):
        paths, slopes = jax.jvp(lambda t: sample(t, np.array([*TIMES, 0.55]))[3:], (1.0,), (1.0,))
        (x, curves), slope = jax.tree.map(np.asarray, (paths, slopes[1]["height"]))
    whole = run()
    np.testing.assert_allclose(x[:, :-1], whole["x"], atol=1e-7)
    assert curves["outer"].shape == (300, 6, 2, 3) and np.isnan(curves["both"][:, -1]).all()
    expected = whole["curve"].sel(cost=["both[0]", "both[1]"]).T
    np.testing.assert_allclose(curves["both"][:, :-1].mean(0), expected, atol=1e-7)
    later, sooner = (run(t_final=t, times=t * np.array(TIMES)) for t in (1.001, 0.999))
    expected = (later["curve"].values - sooner["curve"].values)[-2] / 0.002
    np.testing.assert_allclose(slope[:, :-1].mean(0), expected, atol=1e-5)


def chain(**options):
    """On the circle, cos has the variance 1/2 and the correlation exp(-t / 2)."""
    costs = {"c": rbexp.Cost(average=lambda x: x[0], burn_in=20), "end": COSTS["height"]}
    circle = rbexp.BrownianMotion(rbexp.Sphere(1))
    sizes = {"t_final": 4020, "n_div": 16_080, "n_path": 1, "integrator": "weak2", "times": None}
    return run(circle, costs=costs, **sizes | options)


@pytest.mark.parametrize("n_path", [1, 5, 40])
def test_the_error_of_an_average_allows_for_correlation(n_path):
    runs = xr.concat([chain(n_path=n_path, seed=seed) for seed in range(16)], "seed")
    runs = runs.sel(cost="c")
    exact = np.sqrt(2 / 4000 / n_path)
    # Each squared error has a relative variance of at most 2 / 31.
    assert abs((runs["stderr"] ** 2).mean() / exact**2 - 1) < 4 * np.sqrt(2 / 31 / 16)
    assert abs(runs["estimate"].mean()) < 4 * exact / 4
    variance = runs["effective_samples"] * runs["stderr"] ** 2
    np.testing.assert_allclose(variance.mean(), 0.5, atol=4 * np.sqrt(1 / 8 / 4000 / 16))


def test_chains_merge_and_keep_their_points():
    times = [10, 30.25]
    parts = [chain(first_path=k, n_path=n, times=times) for k, n in [(0, 1), (1, 2)]]
    whole = chain(n_path=3, times=times)
    xr.testing.assert_allclose(join(parts), whole, rtol=1e-12)
    short = chain(n_path=40, t_final=30.25, n_div=121)
    np.testing.assert_allclose(whole["x"][:, 1], short["x_final"][:3])


def test_a_chain_that_is_too_short_says_so():
    with pytest.warns(RuntimeWarning, match="'c' has about .* effective samples"):
        chain(t_final=60, n_div=600)
    with pytest.warns(RuntimeWarning, match="'c' could not be measured"):
        chain(t_final=30, n_div=30)


def test_a_variance_that_rounding_hides_gives_no_effective_samples():
    def entries(x):
        return jnp.array([x @ x, x[0], 1e-24 * x[0], 3000 + x[0]])

    options = {"t_final": 4000, "n_div": 16_000, "n_path": 1, "times": None, "dtype": "float32"}
    with pytest.warns(RuntimeWarning, match=r"'c\[2\]' could not be measured"):
        result = run(costs={"c": rbexp.Cost(average=entries)}, **options)
    assert list(result["effective_samples"].isnull()) == [True, False, True, True]


def test_a_subclass_of_cost_keeps_its_own_names():
    @dataclass(frozen=True)
    class Late(rbexp.Cost):
        burn_in: float = 0.0
        shape: str = "square"

        def average(self, values):
            return np.mean(values)

    late, usual = Late(jnp.sum, None, 5.0), rbexp.Cost(jnp.sum)
    xr.testing.assert_equal(run(costs={"c": late}), run(costs={"c": usual}))


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda: rbexp.Cost(final=jnp.sum, average=jnp.sum), "stands alone"),
        (lambda: rbexp.Cost(final=jnp.sum, burn_in=1), "belongs to an average"),
        (lambda: rbexp.Cost(average=jnp.sum, burn_in=-1), "at least 0"),
        (lambda: rbexp.Cost(average=jnp.sum, burn_in=1), "nothing to average"),
        (lambda: rbexp.Cost(jnp.sum, lambda x, t: x), "one shape"),
        (lambda: rbexp.Cost(lambda x: x[:0]), "empty"),
        (lambda: rbexp.Cost(lambda x: x), r"two costs.*'c\[0\]'"),
    ],
)
def test_bad_costs_are_refused(cost, message):
    with pytest.raises(ValueError, match=message):
        run(costs={"c": cost(), "c[0]": COSTS["height"]})


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_times_with_nothing_to_read(engine):
    assert run(costs=None, keep_paths=False, engine=engine)["curve"].shape == (0, 5)
    assert run(times=[])["curve"].shape == (10, 0)


@pytest.mark.parametrize("mean", [0, 5, 6, 1e4, 1e12])
def test_an_error_keeps_its_digits_beside_any_mean(mean):
    values = mean + np.random.default_rng(0).normal(size=(40, 1000))
    expected = (values - mean).std(1, ddof=1) / np.sqrt(1000)
    np.testing.assert_allclose(Moments.of(values).stderr, expected, rtol=1e-12 + 1e-19 * mean)
