"""No problem runs another's kernel, and an equal one compiles nothing."""

import itertools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp.engine import choice, memo
from rbexp.engine.native import routine
from rbexp.engine.xla import loop

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2))
ENGINES = ["native", "xla"]


def run(process=SPHERE, final=None, **options):
    costs = {"costs": {"c": rbexp.Cost(final=final)}} if final else {}
    return rbexp.simulate(process, **{"t_final": 0.5, "n_div": 3, "n_path": 5} | costs | options)


@pytest.fixture
def builds(monkeypatch):
    """A list that grows by one entry with each compilation, on either engine."""
    seen = []

    def counted(build):
        return lambda *args: (seen.append(build), build(*args))[1]

    monkeypatch.setattr(choice, "_MANY_DRAWS", 0)
    monkeypatch.setattr(routine.Routine, "__init__", counted(routine.Routine.__init__))
    monkeypatch.setattr(loop, "compiled", counted(loop.compiled))
    return seen


@pytest.mark.parametrize("engine", ENGINES)
def test_new_weights_of_a_network_compile_nothing(engine, builds):
    random, counts = np.random.default_rng(0), []
    for turn in range(3):
        weights = jnp.asarray(random.normal(size=(5, 3)))
        bias, scale = turn * random.normal(size=5), jnp.asarray(1.0 + turn)

        def field(x, weights=weights, bias=bias, scale=scale):
            return scale * jnp.tanh(weights @ x + bias).sum()

        process = rbexp.Langevin(rbexp.Sphere(2), field)
        result = run(process, field, integrator="weak2", engine=engine, seed=turn, n_div=2 + turn)
        x = result["x_final"].to_numpy()
        expected = float(scale) * np.tanh(x @ np.asarray(weights).T + bias).sum(1)
        np.testing.assert_allclose(result["value"][0], expected, rtol=1e-13)
        counts.append(len(builds))
    assert counts[0] == counts[-1] > 0


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_cost_follows_its_array_and_its_global_number(dtype):
    weights, factor = np.ones(3), 1

    def cost(x):
        return factor * (weights @ x)

    before = run(final=cost, dtype=dtype)["value"]
    held = jax.make_jaxpr(cost)(np.zeros(3))  # JAX's own conversion of the array stays alive.
    weights *= 2
    factor = 4
    np.testing.assert_allclose(run(final=cost, dtype=dtype)["value"], 8 * before, rtol=1e-6)
    assert held.consts[0][0] == 1


def test_large_constants_that_jax_keeps_inside_the_trace():
    code = (
        "import jax, numpy as np, rbexp\n"
        "for k in (2.0, 5.0):\n"
        "    a = k * np.eye(12)\n"
        "    cost = lambda x: jax.lax.fori_loop(0, 1, lambda _, s: x @ a @ x, 0.0)\n"
        "    run = rbexp.simulate(rbexp.BrownianMotion(rbexp.Sphere(11)), t_final=1, n_div=1,\n"
        "        n_path=2, costs={'c': rbexp.Cost(final=cost)})\n"
        "    assert abs(run['estimate'] - k) < 1e-12"
    )
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_a_density_follows_its_global_number_and_its_own_derivative_rule():
    slope = 1.0

    def plain(x):
        return slope * x[0]

    @jax.custom_jvp
    def ruled(x):
        return x[0]

    ruled.defjvp(lambda x, dx: (x[0][0], slope * dx[0][0]))
    densities = (plain, lambda x: ruled(x))
    processes = [rbexp.Langevin(rbexp.Sphere(2), density) for density in densities]
    before = [run(process)["x_final"] for process in processes]
    slope = 3.0
    expected = run(rbexp.Langevin(rbexp.Sphere(2), lambda x: 3 * x[0]))["x_final"]
    for process, old in zip(processes, before, strict=True):
        np.testing.assert_allclose(run(process)["x_final"], expected, atol=1e-14)
        assert not np.allclose(old, expected)


def test_callbacks_are_told_apart_and_get_every_digit():
    def cost(k):
        def host(y):
            return k * np.asarray(y)[..., 0]

        return lambda x: jax.pure_callback(host, x[0], x, vmap_method="expand_dims")

    for k, n_path in ((1.0, 4), (2.0, 4000)):
        result = run(final=cost(k), n_path=n_path)
        np.testing.assert_array_equal(result["value"][0], k * result["x_final"][:, 0])
        assert "pure_callback" in result.attrs["engine_reason"]


def test_a_callback_in_the_step_needs_no_word_on_vmap():
    def drift(x, t):
        return jax.pure_callback(lambda y: np.array([-y[1], y[0]]), x, x)

    def turning(drift):
        return rbexp.StratonovichSDE(rbexp.Sphere(1), drift, lambda x, t, dw: 0 * dw * x, 1)

    called, plain = run(turning(drift)), run(turning(lambda x, t: jnp.array([-x[1], x[0]])))
    assert (called.attrs["engine"], plain.attrs["engine"]) == ("xla", "native")
    np.testing.assert_allclose(called["x_final"], plain["x_final"], rtol=1e-14)


class Drifting(rbexp.Manifold):
    origin = np.zeros(1)
    _speed = 0.0

    def ito_drift(self, x):
        return self._speed + 0 * x


def test_a_private_attribute_of_the_users_class_counts():
    line = Drifting()
    still = run(rbexp.BrownianMotion(line))["x_final"]
    line._speed = 2.0
    np.testing.assert_allclose(run(rbexp.BrownianMotion(line))["x_final"], still + 1)


def random_problem(seed):
    """Problems from a few families, so that many pairs differ in one number or array alone."""
    random = np.random.default_rng(seed)
    number = random.choice([0.5, 1, 2])
    vector = random.choice([0, 1, -1, 0.3, 0.3, random.normal()], 3)
    manifold = [
        rbexp.Sphere(2, number),
        rbexp.SO(3, 1 + vector**2),
        rbexp.Stiefel(3, 1, (1, number)),
    ][random.integers(3)]
    process = rbexp.BrownianMotion(manifold, random.choice([0.5, 0.2]))
    if random.random() < 0.3:
        process = rbexp.Langevin(manifold, lambda x: jnp.sum(vector @ x))
    cost = rbexp.Cost(lambda x: number * jnp.sum(x), lambda x, t: jnp.sum(vector @ x))
    dtype = random.choice(["float64", "float64", "float32"])
    return run(process, costs={"c": cost}, dtype=str(dtype))["value"].to_numpy()


def test_problems_in_one_process_give_what_each_gives_alone(monkeypatch):
    seeds = range(16)
    together = [random_problem(seed) for seed in seeds]
    for seed, value in zip(seeds, together, strict=True):
        monkeypatch.setattr(choice, "_graphs", choice.Cache(8))
        monkeypatch.setattr(memo, "_remembered", choice.Cache(8))
        np.testing.assert_array_equal(random_problem(seed), value)
    assert not any(np.array_equal(a, b) for a, b in itertools.combinations(together, 2))


def test_the_librarys_own_objects_are_traced_once(monkeypatch):
    def process():
        return rbexp.BrownianMotion(rbexp.SO(3, [1, 2, 3]), 0.3)

    first = run(process())
    monkeypatch.setattr(jax, "make_jaxpr", lambda *_, **__: pytest.fail("it was traced again"))
    np.testing.assert_array_equal(run(process())["x_final"], first["x_final"])


def test_a_later_call_traces_a_cost_once():
    traced = []

    def final(x):
        traced.append(x.shape)
        return x[0]

    run(final=final)
    traced.clear()
    run(final=final)
    assert traced == [(3,)]
