"""What `estimate` does with Sobol points, extrapolation, relative tolerances and regions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbexp
from rbexp.sde import ladder
from rbexp.sde.refinement import Finding

SPHERE = rbexp.BrownianMotion(rbexp.Sphere(2))
LINE = rbexp.BrownianMotion(rbexp.Euclidean(1))
# Its mean falls from 1 as exp(-t), and n steps of `ito` give (1 - t / n)**n.
DECAY = rbexp.ItoSDE(rbexp.Euclidean(1), lambda x, t: -x, lambda x, t, dw: 0.1 * dw, 1)
FIRST = rbexp.Cost(final=lambda x: x[0])


def estimate(process, cost=FIRST, **options):
    usual = {"t_final": 1, "confidence": 0.999, "cores": 1, "progress": False}
    return rbexp.estimate(process, costs={"c": cost}, **(usual | options))


def assert_met(result, exact, tolerance):
    assert result["converged"]
    assert (abs(result["estimate"] - exact) <= result["error"]).all()
    assert (result["error"] <= tolerance).all()


def rungs(bias, noise=1e-9, samples=1):
    """The arguments of `ladder.limit` for steps of 1, 2 and 4, whose limit is 0."""
    errors = noise * np.random.default_rng(0).normal(size=(3, samples, 32))
    fine, middle, coarse = errors.cumsum(0) + bias(np.array([1.0, 2, 4]))[:, None, None]
    return fine, fine - middle, middle - coarse


@pytest.mark.parametrize(
    ("bias", "is_confirmed"),
    [
        (lambda h: h**2, True),
        (lambda h: h**2 + 0.03 * h**3, True),
        (lambda h: h**1.7, True),
        (lambda h: h**2 + 0.015 * h**3 - 0.015 * 28 / 180 * h**4, True),  # a second miss of 0
        (lambda h: h**1.5, True),
        (lambda h: h**3, False),
        (lambda h: h**2 - 3 / 7 * h**3, False),  # a last gap of 0
    ],
)
def test_only_a_confirmed_order_is_extrapolated(bias, is_confirmed):
    found = ladder.limit(*rungs(bias), order=2, confidence=0.95, coarseness=0.25)
    assert found.extrapolated == is_confirmed
    assert abs(found.estimate) <= found.error
    assert found.error < bias(1) / 2 or not is_confirmed


@pytest.mark.parametrize(("coarseness", "bias"), [(None, 1), (0.25, -0.004 / 3)])
def test_the_bias_is_that_of_the_estimate(coarseness, bias):
    found = ladder.limit(*rungs(lambda h: h**2 + 0.001 * h**3), 2, 0.95, coarseness)
    assert found.bias == pytest.approx(bias, rel=0.01) == found.estimate


@pytest.mark.parametrize("size", [0, 0.1, 0.3, 1, 3, 30])
@pytest.mark.parametrize("power", [1.7, 2])
def test_the_error_of_a_ladder_holds_at_every_ratio_of_bias_to_noise(size, power):
    found = ladder.limit(*rungs(lambda h: size * h**power, 1, 2000), 2, 0.95, 0.25)
    hits = int((abs(found.estimate) <= found.error).sum())
    assert stats.binomtest(hits, 2000, 0.95, alternative="less").pvalue > 1e-4


def finding(bias, noise):
    """What a ladder says of a cost that may be off by 1, with that bias at the steps 1, 2 and 4."""
    limit = ladder.limit(*rungs(bias, noise), order=2, confidence=0.95, coarseness=0.25)
    return Finding(None, limit, np.ones(1))


def test_a_bias_that_would_crowd_out_the_paths_asks_for_steps():
    """The gaps are too noisy to confirm the order, or to rule it out."""
    assert finding(lambda h: 0.8 * h**1.5, noise=3).needs_steps(2)
    assert not finding(lambda h: 0.1 * h**2, noise=3).needs_steps(2)


def test_noise_alone_seldom_counts_as_a_bias():
    found = ladder.limit(*rungs(lambda h: 0 * h, 1, 2000), 2, confidence=0.95, coarseness=None)
    # Each gap passes its plain margin in 5% of the samples, and `estimate` looks about ten times.
    assert np.mean(found.least_bound > 0) < 0.01


def test_extrapolation_goes_far_below_the_bias_of_the_finest_run():
    result = estimate(DECAY, x0=[1.0], integrator="ito", tolerance=1e-4)
    assert_met(result, np.exp(-1), 1e-4)
    n_div = int(result["n_div"])
    assert result["extrapolated"] and abs((1 - 1 / n_div) ** n_div - np.exp(-1)) > 10 * 1e-4


def test_sobol_points_take_fewer_paths_than_random_ones():
    cost = rbexp.Cost(final=lambda x: jnp.cos(x[0]))
    sobol, plain = (estimate(LINE, cost, tolerance=5e-3, sampling=s) for s in ("sobol", "random"))
    for result in (sobol, plain):
        assert_met(result, np.exp(-0.5), 5e-3)
    assert 20 * sobol["n_path"] < plain["n_path"]


def test_a_relative_tolerance_holds_for_each_entry_of_a_vector():
    sizes = np.array([1e-170, 1, 1e9])
    cost = rbexp.Cost(final=lambda x: sizes * x[0], running=lambda x, t: sizes * t * x[0])
    result = estimate(SPHERE, cost, relative_tolerance=0.01)
    assert list(result["cost"]) == ["c[0]", "c[1]", "c[2]"]
    exact = sizes * (1 - np.exp(-1))
    assert_met(result, exact, 0.01 * exact)


def test_a_mean_of_zero_needs_an_absolute_tolerance():
    cost = rbexp.Cost(final=lambda x: x[:2])
    with pytest.warns(RuntimeWarning, match=r"'c\[1\]' is within its error .* pass a tolerance"):
        assert not estimate(SPHERE, cost, relative_tolerance=0.1, budget=1e6)["converged"]
    result = estimate(SPHERE, cost, relative_tolerance=0.1, tolerance=0.01)
    assert_met(result, [np.exp(-1), 0], [0.1 * np.exp(-1), 0.01])


def test_each_constant_entry_allows_for_its_own_unseen_event():
    cost = rbexp.Cost(final=lambda x: jnp.where(x[0] > 9, jnp.array([1.0, 50.0]), 0))
    result = estimate(LINE, cost, tolerance=0.1)
    np.testing.assert_allclose(result["error"], 3 * np.array([1, 50]) / result["n_path"].item())


def test_scramblings_that_agree_exactly_are_no_proof():
    # Each scrambling of 64 points has 32 below the median, and seldom one more below this edge.
    edge = stats.norm.ppf(0.5 + 1e-4)
    result = estimate(LINE, rbexp.Cost(final=lambda x: x[0] < edge), tolerance=0.01)
    assert_met(result, 0.5 + 1e-4, 0.01)
    assert result["error"] >= 1.5 / result["n_path"]


def test_a_heavy_tail_widens_the_error():
    cost = rbexp.Cost(final=lambda x: jnp.exp(3 * x[0]))
    result = estimate(LINE, cost, tolerance=1000, confidence=0.95)
    assert result["error"] > 3 * result["stderr"]


@pytest.mark.parametrize("burn_in", [0, 0.49])
def test_an_average_over_time(burn_in):
    result = estimate(SPHERE, rbexp.Cost(average=lambda x: x[0], burn_in=burn_in), tolerance=5e-3)
    assert_met(result, (np.exp(-burn_in) - np.exp(-1)) / (1 - burn_in), 5e-3)


def test_a_region_is_resolved_even_if_long_steps_agree():
    # Paths that leave in one long step choose their side almost at random, on every such grid.
    options = {"region": lambda x: 1 - x[0] ** 2, "x0": [0.5], "t_final": 400}
    result = estimate(LINE, rbexp.Cost(final=lambda x: x[0] > 0), tolerance=0.1, **options)
    assert_met(result, 0.75, 0.1)
    assert result["n_inside"] == 0


def test_exits_that_no_slope_foretells_are_warned_about_and_bounded():
    def region(x):
        return jnp.minimum(1e-6, 1 - jnp.abs(x[0]))

    time = rbexp.Cost(running=lambda x, t: 1.0)
    with pytest.warns(RuntimeWarning) as caught:
        result = estimate(LINE, time, region=region, t_final=20, tolerance=0.02, budget=2e7)
    assert any("of the exits" in str(warning.message) for warning in caught)
    assert 0.02 < result["estimate"] - 1 <= result["error"]


def test_a_region_with_noise_that_jumps_in_time():
    def noise(x, t, dw):
        return jnp.where(t > 0.26, 1.0, 0.5) * dw

    process = rbexp.ItoSDE(rbexp.Euclidean(1), lambda x, t: 0 * x, noise, 1)
    survival = rbexp.Cost(final=lambda x: x[0] < 1)
    with pytest.warns(RuntimeWarning, match="had not left the region"):
        result = estimate(process, survival, region=lambda x: 1 - x[0], tolerance=0.01)
    assert_met(result, 1 - 2 * stats.norm.sf((0.74 + 0.26 / 4) ** -0.5), 0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a tolerance"),
        ({"relative_tolerance": 0}, "relative_tolerance must be positive"),
        ({"tolerance": 1, "sampling": "halton"}, "sampling"),
    ],
)
def test_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(SPHERE, **options)
