import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import rbexp
from rbexp.engine import choice
from rbexp.engine.native import routine
from rbexp.engine.sobol import directions
from rbexp.sde import moments, results, walk

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2))
HEIGHT = {"x": rbexp.Cost(final=lambda x: x[0])}
LEVEL = 1e-4


class Adding(rbexp.Integrator):
    """Its points are the sums of the increments, and in the second half those of the areas."""

    def __init__(self, area):
        self.area = area

    def needs_area(self, process):
        return self.area

    def step(self, process, x, increment):
        area = increment.area if self.area else 0 * increment.dw
        return x + jnp.concatenate([increment.dw, area])


def normals(n_div, size=3, area=True, **options):
    """The noise of a run, by path, step, stream and component."""
    flat = rbexp.ItoSDE(
        rbexp.Euclidean(2 * size), lambda x, t: 0 * x, lambda x, t, dw: jnp.tile(dw, 2), size
    )
    options = {"n_path": 200, "times": np.linspace(0, 1, n_div + 1), "sampling": "sobol"} | options
    x = rbexp.simulate(flat, integrator=Adding(area), t_final=1, n_div=n_div, **options)["x"]
    return np.diff(x, axis=1).reshape(len(x), n_div, 2, size) * np.sqrt(n_div)


def sobol(process=SPHERE, **options):
    usual = {"integrator": "weak2", "t_final": 1, "n_div": 16, "n_path": 4096, "costs": HEIGHT}
    return rbexp.simulate(process, sampling="sobol", **(usual | options))


@pytest.mark.parametrize("n_div", [1, 6, 200])
def test_the_normals_of_a_path_are_independent(n_div):
    # One path from each scrambling is a plain sample. At 200 steps the points run out.
    z = np.vstack([normals(n_div, n_path=32, seed=seed) for seed in range(40)]).reshape(1280, -1)
    assert stats.kstest(z.ravel(), "norm").pvalue > LEVEL
    products = (z.T @ z / np.sqrt(len(z)))[np.triu_indices(z.shape[1], 1)]
    assert np.abs(products).max() < stats.norm.isf(LEVEL / 2 / products.size)
    assert np.mean(products**2) == pytest.approx(1, abs=4 * np.sqrt(2 / products.size + 8 / z.size))


@pytest.mark.parametrize(("n_div", "noise_div"), [(1, None), (13, None), (6, 18), (50, 200)])
def test_the_engines_draw_the_same_noise(n_div, noise_div):
    native, xla = (normals(n_div, noise_div=noise_div, engine=e) for e in ("native", "xla"))
    # The last bit of XLA's logarithm in float32 depends on the version of JAX.
    np.testing.assert_allclose(native, xla, atol=16 * np.finfo(np.float32).eps)


@pytest.mark.slow
def test_noise_with_more_components_than_the_points_have(monkeypatch):
    monkeypatch.setattr("rbexp.engine.bridge.DIMENSIONS", 4)
    native, xla = (normals(3, size=5, n_path=4096, engine=e) for e in ("native", "xla"))
    np.testing.assert_allclose(native, xla, atol=1e-12)
    ends = native[:, :, 0].sum(1).reshape(128, 32, 5) / np.sqrt(3)
    gains = 1 / (128 * ends.mean(0).var(0))
    assert (gains[:4] > 100).all() and 0.3 < gains[4] < 3


@pytest.mark.parametrize("area", [False, True])
@pytest.mark.parametrize("n_div", [3, 4, 24])
def test_runs_that_share_noise_div_follow_one_brownian_path(n_div, area):
    parts = 48 // n_div
    dw, areas = np.moveaxis(normals(48).reshape(200, n_div, parts, 2, 3), 3, 0)
    coarse = normals(n_div, area=area, noise_div=48)
    np.testing.assert_allclose(coarse[:, :, 0], dw.sum(2) / np.sqrt(parts), atol=1e-12)
    if area:
        lever = np.sqrt(3) * (parts - 1 - 2 * np.arange(parts))[:, None]
        expected = (areas + lever * dw).sum(2) / parts**1.5
        np.testing.assert_allclose(coarse[:, :, 1], expected, atol=1e-12)


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_a_path_depends_on_the_seed_and_its_number_alone(engine, monkeypatch):
    whole = normals(13, engine=engine, cores=1)
    assert (normals(13, engine=engine, seed=1) != whole).all()
    np.testing.assert_array_equal(normals(13, engine=engine, first_path=77, n_path=1), whole[77:78])
    monkeypatch.setattr(walk.Walker, "_next_stop", lambda *args: min(args[3] + 3, 13))
    np.testing.assert_array_equal(normals(13, engine=engine, first_path=45, n_path=155), whole[45:])


def test_threads_that_start_together_share_the_directions():
    directions.cache_clear()
    first, later = (sobol(n_path=2**15, cores=cores)["value"] for cores in (4, 1))
    np.testing.assert_array_equal(first, later)


def test_the_bits_are_the_same_at_every_vector_width(monkeypatch):
    usual = normals(200)
    monkeypatch.setattr(routine.Processor, "vector_bytes", 8)
    narrow = routine.host()._replace(features=routine.host().features + ",+fma")
    monkeypatch.setattr(choice.routine, "host", lambda: narrow)
    np.testing.assert_array_equal(normals(200), usual)


def test_the_error_is_far_smaller_and_comes_from_the_scramblings():
    run = sobol(n_div=64, n_path=2**16)
    value = run["value"][0]
    np.testing.assert_array_equal(run["scrambling"], run["path"] % 32)
    assert run["stderr"].item() == pytest.approx(stats.sem(value.values.reshape(-1, 32).mean(0)))
    # SciPy's scrambled points, in a loop written in NumPy, divide this variance by 10.
    assert run["stderr"].item() < stats.sem(value.values) / 2
    assert run["estimate"].item() == pytest.approx(np.exp(-1), abs=4 * run["stderr"].item())


def test_with_one_path_in_each_scrambling_the_error_is_the_plain_one():
    run = sobol(n_path=20)
    assert run["stderr"].item() == pytest.approx(stats.sem(run["value"].values[0]))
    assert run["margin"] >= 0.999 * stats.t.ppf(0.975, 19) * run["stderr"]
    assert sobol(n_path=1)[["stderr", "margin"]].isnull().all().to_dataarray().all()


@pytest.mark.slow
def test_intervals_cover_a_discontinuous_cost():
    line = rbexp.BrownianMotion(rbexp.Euclidean(2))
    options = {"costs": {"c": rbexp.Cost(final=lambda x: x @ x < 1)}, "n_div": 2, "n_path": 1000}
    runs = [sobol(line, seed=seed, cores=1, **options) for seed in range(200)]
    t = [(run["estimate"].item() - stats.chi2.cdf(1, 2)) / run["stderr"].item() for run in runs]
    assert stats.kstest(t, stats.t(31).cdf).pvalue > LEVEL


@pytest.mark.parametrize(("cost", "exact"), [(np.sin, 0), (np.square, 1), (np.exp, np.exp(0.5))])
def test_the_margin_allows_for_skewed_scramblings(cost, exact):
    # In one dimension, a scrambling has an independent point in each of its equal strata.
    strata = (np.arange(64) + np.random.default_rng(0).random((2000, 32, 64))) / 64
    means = cost(stats.norm.ppf(strata)).mean(-1)
    assert 0.92 < np.mean(np.abs(means.mean(1) - exact) <= moments.margin(means)) < 0.97


@pytest.mark.parametrize("unit", [1e-170, 1, 1e170])
def test_curves_with_gaps_survive_a_split_anywhere(unit):
    cost = rbexp.Cost(final=lambda x: unit * jnp.where(x[1] < 0.9, x[0], jnp.nan))
    options = {"costs": {"c": cost}, "times": [0, 0.5, 1]}
    with pytest.warns(rbexp.LostPathsWarning):
        whole = sobol(n_path=1000, **options)
        parts = [sobol(first_path=a, n_path=n, **options) for a, n in ((0, 7), (7, 993))]
    xr.testing.assert_allclose(results.join(parts), whole, rtol=1e-12, atol=0)
    gaps = np.nan_to_num((whole["value"][0] - whole["estimate"][0]) / unit)
    sums = np.bincount(whole["scrambling"], gaps)
    stderr = unit * np.sqrt(32 / 31 * sums @ sums) / (1000 - whole["n_lost"].item())
    np.testing.assert_allclose(whole["curve_stderr"][0, [0, 2]], [0, stderr], rtol=1e-10)
    np.testing.assert_allclose(whole["stderr"], stderr, rtol=1e-10)


def test_unlike_runs_are_not_joined():
    plain = rbexp.simulate(SPHERE, t_final=1, n_div=16, n_path=8, first_path=8, costs=HEIGHT)
    with pytest.raises(ValueError, match="cannot be joined"):
        results.join([sobol(n_path=8), plain])


@pytest.mark.parametrize("second", [{"t_start": 1, "t_final": 3}, {"seed": 1, "t_final": 2}])
def test_two_legs_have_the_law_of_one_run(second):
    line = rbexp.BrownianMotion(rbexp.Euclidean(1))
    options = {"costs": {"square": rbexp.Cost(final=lambda x: x[0] ** 2)}, "n_path": 2**15}
    run = sobol(line, x0=sobol(line, **options)["x_final"], **second, **options)
    assert run["estimate"].item() == pytest.approx(3, abs=4 * run["stderr"].item())
    # Legs that paired up the same digits would stay far above the error of plain sampling.
    assert run["stderr"].item() < 1.5 * stats.sem(run["value"].values[0])


def test_a_leg_that_would_repeat_the_noise_is_warned_about():
    with pytest.warns(RuntimeWarning, match="same noise"):
        sobol(x0=sobol()["x_final"], n_div=5)


def test_paths_stop_at_a_region():
    line = rbexp.BrownianMotion(rbexp.Euclidean(1))
    costs = {"inside": rbexp.Cost(final=lambda x: x[0] < 1)}
    with pytest.warns(RuntimeWarning, match="had not left"):
        run = sobol(line, costs=costs, region=lambda x: 1 - x[0], n_div=40)
    exact = 1 - 2 * stats.norm.sf(1)
    assert run["estimate"].item() == pytest.approx(exact, abs=4 * run["stderr"].item())


def test_float32_has_the_same_paths():
    np.testing.assert_allclose(sobol(dtype="float32")["x_final"], sobol()["x_final"], atol=2e-5)


@pytest.mark.slow
def test_sample_paths_has_the_same_paths_and_their_gradient():
    def mean(diffusion, seed):
        process = rbexp.BrownianMotion(rbexp.Sphere(2), diffusion)
        sizes = {"t_final": 1, "n_div": 12, "n_path": 512, "seed": seed, "costs": HEIGHT}
        paths = rbexp.sample_paths(process, integrator="weak2", sampling="sobol", **sizes)
        return paths.value["x"].mean()

    with jax.enable_x64(True):
        value, slope = jax.jit(jax.value_and_grad(mean))(0.5, 3)
    low, same, high = (
        sobol(n_div=12, n_path=512, seed=3, t_final=2 * d)["estimate"].item()
        for d in (0.5 - 1e-5, 0.5, 0.5 + 1e-5)
    )
    assert float(value) == pytest.approx(same, rel=1e-9)
    assert float(slope) == pytest.approx((high - low) / 2e-5, rel=1e-6)


def test_an_unknown_sampling_is_refused():
    for function in (rbexp.simulate, rbexp.sample_paths):
        with pytest.raises(ValueError, match="sampling.*sobol"):
            function(SPHERE, t_final=1, n_div=2, n_path=2, sampling="halton")
