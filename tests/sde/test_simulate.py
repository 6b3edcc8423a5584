import _thread
import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import rbexp
from rbexp.sde import walk

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2))
COSTS = {"x": rbexp.Cost(final=lambda x: x[0], running=lambda x, t: t * x[1])}


def run(process=SPHERE, **options):
    defaults = {"t_final": 1.0, "n_div": 20, "n_path": 600, "costs": COSTS}
    return rbexp.simulate(process, **(defaults | options))


def same_paths(a, b):
    xr.testing.assert_equal(a[["value", "x_final"]], b[["value", "x_final"]])


def test_layout_and_statistics():
    result = run()
    assert result["value"].dims == ("cost", "path")
    assert result["x_final"].shape == (600, 3) and result["x_final"].dtype == np.float64
    values = result["value"].sel(cost="x").to_numpy()
    assert result["estimate"].item() == pytest.approx(values.mean())
    assert result["stderr"].item() == pytest.approx(values.std(ddof=1) / np.sqrt(600))
    assert "x_final" not in run(keep_final=False)
    assert not jax.config.jax_enable_x64


def test_a_path_depends_on_the_seed_and_its_index_alone():
    whole = run(n_path=9000, cores=1)
    same_paths(run(n_path=9000, cores=2), whole)
    same_paths(run(n_path=3), whole.isel(path=slice(3)))
    same_paths(run(n_path=700, first_path=4001), whole.isel(path=slice(4001, 4701)))
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        same_paths(run(n_path=9000), whole)
    for other in ({"seed": 2**32}, {"first_path": 2**32}):
        assert not np.isin(run(**other)["value"], whole["value"]).any()
    across = run(first_path=2**32 - 10, n_path=20).isel(path=slice(10, None))
    same_paths(across, run(first_path=2**32, n_path=10))


def test_paths_spread_over_devices_with_the_same_numbers(tmp_path):
    code = (
        "import sys, numpy as np; from tests.sde.test_simulate import run; "
        "r = run(n_path=5000, engine='xla'); assert r.attrs['n_devices'] == 3; "
        "np.save(sys.argv[1], r['value'])"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", code, tmp_path / "v.npy"], env=environment, check=True)
    alone = run(n_path=5000, engine="xla")
    np.testing.assert_array_equal(np.load(tmp_path / "v.npy"), alone["value"])


def test_saved_times_and_the_trapezoid_rule():
    times = np.linspace(0, 1, 21)
    result = run(times=times)
    same_paths(result, run())
    x = result["x"].to_numpy()
    np.testing.assert_array_equal(x[:, -1], result["x_final"])
    np.testing.assert_array_equal(x[:, 0], [[1, 0, 0]] * 600)
    expected = x[:, -1, 0] + np.trapezoid(times * x[:, :, 1], times)
    np.testing.assert_allclose(result["value"][0], expected, atol=1e-14)
    np.testing.assert_array_equal(run(times=jnp.array([0.35]))["x"].sel(time=0.35), x[:, 7])


def test_a_start_for_each_path():
    starts = np.eye(3)[np.arange(600) % 3]
    mixed = run(x0=starts)
    for k in range(3):
        same_paths(
            mixed.isel(path=slice(k, None, 3)), run(x0=starts[k]).isel(path=slice(k, None, 3))
        )


def test_a_start_rounded_to_float32_is_put_back_on_the_manifold():
    given = np.float32([0.6, 0.8, 0])
    result = run(x0=given, times=[0])
    start = result["x"][0, 0].to_numpy()
    assert 0 < result.attrs["start_moved"] == np.abs(start - given).max() < 1e-7
    assert start @ start == pytest.approx(1, abs=1e-15)


def test_float32_follows_the_same_paths_and_does_not_spoil_float64():
    weights = np.array([0.1, 0.2, 0.3])
    process = rbexp.BrownianMotion(rbexp.SO(3, metric=[1.1, 1.7, 2.3]))
    costs = {"c": rbexp.Cost(final=lambda x: (weights * x).sum())}
    single = run(process, costs=costs, dtype="float32")
    pure = rbexp.sample_paths(process, t_final=1.0, n_div=20, n_path=600, costs=costs)
    double = run(process, costs=costs)
    assert single["x_final"].dtype == pure.x_final.dtype == np.float32
    np.testing.assert_allclose(single["x_final"], double["x_final"], atol=1e-4)
    np.testing.assert_allclose(pure.value["c"], double["value"][0], atol=1e-4)
    exact = (weights * double["x_final"].to_numpy()).sum((1, 2))
    np.testing.assert_allclose(double["value"][0], exact, atol=1e-15, rtol=0)


def test_rounding_errors_do_not_pile_up_on_rotations():
    process = rbexp.BrownianMotion(rbexp.SO(3))
    x = run(process, costs=None, n_div=100_000, n_path=10)["x_final"].to_numpy()
    assert np.abs(x.mT @ x - np.eye(3)).max() < 1e-11


def test_a_step_out_of_the_domain_is_shortened_and_counted():
    line = rbexp.BrownianMotion(rbexp.Hyperbolic(1))
    one_step = {"t_final": 1.0, "n_div": 1, "n_path": 2000, "costs": None}
    flat = rbexp.Manifold()
    flat.origin = np.zeros(1)
    dw = run(rbexp.BrownianMotion(flat), **one_step)["x_final"].to_numpy()[:, 0]
    attempts = np.array([1 + scale * dw + scale**2 / 2 for scale in (1, 0.5, 0.25, 0.125)])
    halvings = (attempts > 0).argmax(0)
    with pytest.warns(RuntimeWarning, match="shortened"):
        result = run(line, **one_step)
    np.testing.assert_allclose(result["x_final"][:, 0], attempts[halvings, range(2000)], atol=1e-14)
    assert result["n_guarded"] == (halvings > 0).sum() > 50
    assert result["n_lost"] == 0


def test_truncation_clips_the_noise_but_never_below_its_floor():
    flat = rbexp.Manifold()
    flat.origin = np.zeros(8)
    options = {"n_div": 1, "n_path": 20_000, "costs": None}
    free = run(rbexp.BrownianMotion(flat), **options)["x_final"].to_numpy()
    assert np.abs(free).max() > 4
    for h, bound in ((1.0, 4), (np.exp(-8.5), np.sqrt(17))):
        method = rbexp.Ito(truncation=1)
        clipped = run(rbexp.BrownianMotion(flat), integrator=method, t_final=h, **options)
        np.testing.assert_allclose(clipped["x_final"] / np.sqrt(h), free.clip(-bound, bound))


def test_a_walk_takes_steps_of_fixed_length():
    walk = rbexp.Retractive("geodesic", fixed_length=True)
    ends = run(integrator=walk, t_final=0.1, n_div=1)["x_final"]
    np.testing.assert_allclose(np.arccos(ends[:, 0]), np.sqrt(2 * 0.1), rtol=1e-12)


def test_lost_paths_are_counted_warned_about_and_left_out():
    costs = {"root": rbexp.Cost(final=lambda x: jnp.sqrt(x[1])), "x": COSTS["x"]}
    with pytest.warns(
        rbexp.LostPathsWarning, match="of 600 paths were lost.*cost that is not finite"
    ):
        result = run(costs=costs)
    y = result["x_final"].to_numpy()[:, 1]
    np.testing.assert_array_equal(result["lost"], y < 0)
    assert result["n_lost"] == (y < 0).sum()
    assert result["estimate"][0] == pytest.approx(np.sqrt(y[y >= 0]).mean())

    exploding = rbexp.ItoSDE(rbexp.GL(1), lambda x, t: x**3, lambda x, t, dw: x * dw, 1)
    with pytest.warns(rbexp.LostPathsWarning, match="left the manifold's domain or overflowed"):
        result = run(exploding, costs={"one": rbexp.Cost(final=lambda x: 1.0)})
    assert 0 < result["n_lost"] == np.isnan(result["value"]).sum() < 600


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_stops_a_call_that_would_take_days(cores, request):
    # A shell starts its background jobs with Ctrl-C ignored, and this call would then never end.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    run()
    threads = threading.active_count()
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        run(n_div=2**30, n_path=10_000, cores=cores, progress=False)
    timer.join()
    assert threading.active_count() == threads


def test_progress_is_shown_on_request(capsys):
    run(progress=True)
    assert "100%" in capsys.readouterr().err


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); import rbexp; "
        "[getattr(rbexp, name) for name in rbexp.__all__]; after = jax.config.values; "
        "assert all(after[key] == value for key, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_a_long_integral_keeps_its_digits_in_float32(engine):
    costs = {"c": rbexp.Cost(running=lambda x, t: 1.0)}
    circle = rbexp.BrownianMotion(rbexp.Sphere(1))
    result = run(circle, costs=costs, n_div=100_000, n_path=1, dtype="float32", engine=engine)
    assert result["estimate"].item() == pytest.approx(1, abs=3e-7)


def test_steps_too_short_for_float32_are_warned_about():
    with pytest.warns(RuntimeWarning, match="in float32"):
        run(n_div=10**6, n_path=1, dtype="float32")


def test_a_grid_that_is_right_up_to_rounding_is_accepted():
    assert run(t_final=0.3, n_div=0.3 / 0.1).attrs["n_div"] == 3
    fine = run(n_div=100_000, n_path=1, times=jnp.linspace(0, 1, 11))
    np.testing.assert_array_equal(fine["time"], np.arange(11) / 10)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_standard_error_in_extreme_units(unit):
    scaled = run(
        costs={"x": rbexp.Cost(final=lambda x: x[0]), "y": rbexp.Cost(lambda x: unit * x[0])}
    )
    assert scaled["stderr"][1] / unit == pytest.approx(scaled["stderr"][0].item())


def test_many_shortened_steps_are_warned_about():
    class HalfLine(rbexp.Manifold):
        origin = np.array([0.04])

        def contains(self, x):
            return x[0] > 0

    sde = rbexp.ItoSDE(HalfLine(), lambda x, t: 0.02 - x / 2, lambda x, t, dw: x**0.5 * dw / 2, 1)
    with pytest.warns(RuntimeWarning, match="shortened.*may bias"):
        result = run(sde, n_div=200, n_path=40_000, costs={"c": rbexp.Cost(lambda x: x[0])})
    assert result["estimate"] > 0.04 + 5 * result["stderr"]  # The drift vanishes at 0.04.


@pytest.mark.parametrize("engine", ["native", "xla"])
def test_a_path_that_underflows_is_lost(engine):
    """The logarithm of the height drifts by -1 in unit time, and float64 ends at -708."""
    space = rbexp.BrownianMotion(rbexp.Hyperbolic(3))
    options = {"integrator": "weak2", "n_div": 2000, "n_path": 50, "engine": engine}
    with pytest.warns(rbexp.LostPathsWarning, match="50 of 50.*underflowed"):
        run(space, t_final=1000, **options)
    assert run(space, t_final=500, **options)["n_lost"] == 0


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"n_path": 1e14}, "keep_final=False"), ({"n_path": 1e12, "times": [0, 1]}, "fewer times")],
)
def test_a_run_that_cannot_fit_in_memory_is_refused(options, advice):
    with pytest.raises(MemoryError, match=f"{advice}.*lower n_path"):
        run(**options)


def test_a_rounded_start_is_warned_about_from_a_snakefile():
    """Snakemake runs its rules with `__name__` set to None."""
    names = {"__name__": None, "rbexp": rbexp, "process": SPHERE}
    with pytest.warns(RuntimeWarning, match="moved to the nearest point"):
        exec("rbexp.simulate(process, t_final=1, n_div=1, n_path=1, x0=[0.5774] * 3)", names)


def test_the_dataset_is_an_ordinary_one_with_labels_of_its_own():
    first = run(times=[0.5, 1.0], first_path=7)
    variables = {name: (a.dims, a.values, a.attrs) for name, a in first.data_vars.items()}
    coords = {"cost": np.array(["x"], object), "path": np.arange(7, 607), "time": [0.5, 1.0]}
    xr.testing.assert_identical(first, xr.Dataset(variables, coords, first.attrs))
    first["estimate"].to_pandas().index.name = "renamed"
    assert run()["estimate"].to_pandas().index.name == "cost"


def test_a_quick_run_does_not_make_the_first_call_of_the_next_one_long(monkeypatch):
    """The next may start where the steps are slow, and a call cannot be interrupted."""
    lengths, call = [], walk.Walker._call

    def counting(self, loop, state, keys, stops, saved):
        lengths.append(stops[-1] - stops[0])
        return call(self, loop, state, keys, stops, saved)

    monkeypatch.setattr(walk.Walker, "_call", counting)
    process, firsts = rbexp.BrownianMotion(rbexp.Euclidean(1), 0.321), []
    for _ in range(2):
        lengths.clear()
        run(process, n_path=64, n_div=400_000, costs=None, cores=1)
        firsts.append(lengths[0])
    assert firsts[1] <= 9 * firsts[0] < 400_000
