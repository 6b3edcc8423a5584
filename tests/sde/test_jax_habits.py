"""What users of JAX do every day works, or is refused with what to do instead."""

import multiprocessing
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbexp

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2))
SIZES = {"t_final": 1.0, "n_div": 4, "n_path": 2}


def ends(process=SPHERE, **options):
    return rbexp.simulate(process, **SIZES | options)["x_final"].to_numpy()


def with_cost(final):
    return rbexp.simulate(SPHERE, **SIZES, costs={"c": rbexp.Cost(final=final)})


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_key_is_the_seed_that_made_it(make):
    np.testing.assert_array_equal(ends(seed=make(7)), ends(seed=7))
    pure = jax.jit(lambda key: rbexp.sample_paths(SPHERE, **SIZES, seed=key).x_final)
    np.testing.assert_allclose(pure(make(7)), ends(seed=7), atol=1e-5)
    first, second = jax.random.split(make(7))
    np.testing.assert_allclose(pure(first), ends(seed=first), atol=1e-5)
    assert not np.isin(ends(seed=first), ends(seed=second)).any()


@pytest.mark.parametrize("seed", [np.arange(2), np.float32(1)])
def test_a_traced_seed_that_is_no_whole_number_is_refused(seed):
    with pytest.raises(TypeError, match="seed must be one whole number"):
        jax.jit(lambda seed: rbexp.sample_paths(SPHERE, **SIZES, seed=seed))(seed)


def test_integer_arrays():
    start = jnp.array([0, 1, 0])
    np.testing.assert_array_equal(ends(x0=start, n_div=jnp.array(4)), ends(x0=[0.0, 1, 0]))
    counted = with_cost(lambda x: (x > 0).sum())
    np.testing.assert_array_equal(counted["value"][0], (counted["x_final"] > 0).sum("row"))
    pure = jax.jit(lambda x0: rbexp.sample_paths(SPHERE, **SIZES | {"t_final": 1}, x0=x0).x_final)
    np.testing.assert_allclose(pure(start), ends(x0=start), atol=1e-5)


@pytest.mark.parametrize(
    "flag",
    [
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.transfer_guard("disallow"),
        jax.disable_jit,
        lambda: jax.debug_nans(True),
        jax.checking_leaks,
    ],
    ids=["rank", "dtype", "transfer", "no jit", "nans", "leaks"],
)
def test_strict_and_debugging_flags_change_nothing(flag):
    process = rbexp.Langevin(rbexp.SO(3), lambda x: x[0, 0])
    options = {"integrator": "geodesic", "x0": np.eye(3)[[1, 2, 0]]}
    expected = ends(process, **options)
    with flag():
        results = [ends(process, engine=engine, **options) for engine in ("native", "xla")]
    np.testing.assert_allclose(results, [expected] * 2, atol=1e-12)


def test_gradients_under_the_strict_flags():
    def mean(diffusion):
        process = rbexp.BrownianMotion(rbexp.SO(3), diffusion)
        return rbexp.sample_paths(process, **SIZES).x_final[:, 0, 0].mean()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slope = jax.jit(jax.grad(mean))(0.5)
    high, low = (ends(rbexp.BrownianMotion(rbexp.SO(3), d))[:, 0, 0].mean() for d in (0.501, 0.499))
    assert slope == pytest.approx((high - low) / 0.002, rel=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda a: ends(rbexp.BrownianMotion(rbexp.Sphere(2), a)),
        lambda a: ends(rbexp.BrownianMotion(rbexp.Sphere(2, a))),
        lambda a: ends(t_final=a),
        lambda a: ends(x0=jnp.array([a, 0, 0])),
        lambda a: with_cost(lambda x: a * x[0]),
        lambda a: rbexp.estimate(
            SPHERE, t_final=1, tolerance=1, costs={"c": rbexp.Cost(lambda x: a)}
        ),
    ],
)
def test_a_gradient_of_simulate_points_to_sample_paths(call):
    with pytest.raises(TypeError, match="use rbexp.sample_paths"):
        jax.grad(call)(1.0)


def test_sample_paths_is_traced_once_on_its_first_use():
    code = (
        "import jax, rbexp; traces = []\n"
        "def f(d):\n"
        "    traces.append(d); process = rbexp.BrownianMotion(rbexp.Sphere(1), d)\n"
        "    return rbexp.sample_paths(process, t_final=1, n_div=1, n_path=1).x_final\n"
        "g = jax.jit(f); g(0.5); g(0.6); assert len(traces) == 1"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x[jnp.array([1, 2, 3])].sum(),
        lambda x: x[np.array([-4])].sum(),
        lambda x: x[jnp.arange(3) + 1] @ x,
        lambda x: jnp.outer(x, x)[[0, 1], [3, 0]].sum(),
        lambda x: x[jnp.arange(4).max()],
    ],
)
def test_a_known_index_out_of_bounds_is_refused(cost):
    with pytest.raises(TypeError, match="index (3|-4) is out of bounds"):
        with_cost(cost)


def test_a_dropped_update_is_warned_about_and_a_clipped_index_is_not():
    with pytest.warns(RuntimeWarning, match="index 3 is out of bounds.*drops"):
        with_cost(lambda x: x.at[jnp.array([0, 3])].set(0).sum())
    with warnings.catch_warnings(action="error"):
        clipped = with_cost(lambda x: jnp.take(x, jnp.array([5]), mode="clip").sum())
    np.testing.assert_array_equal(clipped["value"][0], clipped["x_final"][:, 2])


class Jittery(rbexp.Ito):
    def step(self, process, x, increment):
        return super().step(process, x, increment._replace(h=np.random.random()))


@pytest.mark.parametrize(
    "call",
    [
        lambda random: rbexp.Langevin(rbexp.Sphere(2), lambda x: np.random.normal() * x[0]),
        lambda random: with_cost(lambda x: random.normal(size=3) @ x),
        lambda random: ends(integrator=Jittery()),
    ],
)
def test_numpys_random_numbers_are_refused(call):
    with pytest.raises((TypeError, ValueError), match="changes from call to call"):
        call(np.random.default_rng(0))


def test_threads_in_both_precisions():
    weights = np.array([0.1, 0.2, 0.3])

    def work(k):
        costs = {"c": rbexp.Cost(final=lambda x: (k % 3) * weights @ x)}
        dtype = ("float64", "float32")[k % 2]
        return rbexp.simulate(SPHERE, **SIZES, costs=costs, dtype=dtype)

    with ThreadPoolExecutor(4) as pool:
        for k, run in enumerate(pool.map(work, range(12))):
            expected = (k % 3) * run["x_final"].to_numpy() @ weights
            np.testing.assert_allclose(run["value"][0], expected, atol=1e-6 if k % 2 else 1e-15)


def in_a_worker(engine):
    return ends(rbexp.Langevin(rbexp.Sphere(2), lambda x: jnp.array([1, 2, 3]) @ x), engine=engine)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_runs_natively_and_refuses_xla():
    expected = in_a_worker("native")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(in_a_worker, ["native"]).get(60), expected)
        with pytest.raises(RuntimeError, match="spawn"):
            pool.apply_async(in_a_worker, ["xla"]).get(60)
