"""Runs that start later than 0, and runs that continue others."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import rbexp

S2 = rbexp.Sphere(2)
PROCESS = rbexp.StratonovichSDE(
    S2, lambda x, t: jnp.cos(t) * jnp.cross(x, jnp.ones(3)), lambda x, t, dw: jnp.cross(x, dw), 3
)
COSTS = {"c": rbexp.Cost(running=lambda x, t: t * x[0])}
BROWNIAN = rbexp.BrownianMotion(S2)


@pytest.mark.parametrize(("engine", "fine"), [("native", 1), ("native", 3), ("xla", 3)])
def test_two_legs_are_the_one_long_run(engine, fine):
    def leg(t_start, t_final, n_div, **options):
        sizes = {"n_div": n_div, "noise_div": fine * n_div, "n_path": 5, "engine": engine}
        return rbexp.simulate(
            PROCESS, t_start=t_start, t_final=t_final, costs=COSTS, seed=4, **sizes, **options
        )

    whole, first = leg(0, 0.7, 7, times=[0.3, 0.5]), leg(0, 0.3, 3)
    with warnings.catch_warnings(action="error"):
        second = leg(0.3, 0.7, 4, x0=first["x_final"], times=[0.3, 0.5])
    np.testing.assert_allclose(second["x_final"], whole["x_final"], atol=1e-13)
    np.testing.assert_allclose(second["x"], whole["x"], atol=1e-13)
    np.testing.assert_allclose(first["value"] + second["value"], whole["value"], atol=1e-13)


def test_a_leg_that_would_replay_noise_is_warned_about():
    def leg(**options):
        return rbexp.simulate(BROWNIAN, **{"t_final": 1, "n_div": 10, "n_path": 3} | options)

    ends = leg()["x_final"]
    stored = ends.copy(data=ends.to_numpy()[::-1])  # known by its attribute alone
    longer_steps = {"t_start": 1, "t_final": 2, "n_div": 5}
    for x0, options in [(ends, {}), (ends.values[0], {}), (stored, {}), (ends, longer_steps)]:
        with pytest.warns(RuntimeWarning, match="t_start"):
            leg(x0=x0, **options)
    middle = leg(times=[0.5], keep_final=False)["x"].sel(time=0.5)
    second = leg(x0=ends, t_start=1, t_final=2)["x_final"]
    for x0 in (middle, second, leg(x0=ends, seed=1)["x_final"]):
        with pytest.warns(RuntimeWarning, match="t_start"):
            leg(x0=x0)
    with warnings.catch_warnings(action="error"):
        leg(x0=middle, t_start=0.5, t_final=1.5)
        leg(x0=second, t_start=2, t_final=3)
        leg(x0=ends, first_path=3)
        leg(x0=ends, t_start=1, t_final=1.5, n_div=7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_start": 1}, "t_final must be later than t_start"),
        ({"t_start": -1}, "t_start must be a number of at least 0"),
        ({"t_start": 0.5, "times": [0.25]}, "times must lie between 0.5 and"),
    ],
)
def test_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rbexp.simulate(BROWNIAN, t_final=1, n_div=2, n_path=1, **options)
