import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rbexp

PROCESS = rbexp.BrownianMotion(rbexp.Sphere(2))
COSTS = {"x": rbexp.Cost(final=lambda x: x[0])}
EXACT = np.exp(-1)
SEEDS = 200


def estimate(**options):
    return rbexp.estimate(PROCESS, **({"t_final": 1, "costs": COSTS, "cores": 1} | options))


def test_intervals_cover_the_exact_value_95_times_in_100():
    sizes = {"t_final": 1, "n_div": 16, "noise_div": 16, "n_path": 1000}
    runs = [
        rbexp.simulate(PROCESS, integrator="weak2", seed=seed, costs=COSTS, cores=1, **sizes)
        for seed in range(SEEDS)
    ]
    covered = sum(abs(run["estimate"].item() - EXACT) < 1.96 * run["stderr"].item() for run in runs)
    assert stats.binomtest(covered, SEEDS, 0.95).pvalue > 1e-3


@pytest.mark.slow
def test_the_tolerance_is_met_as_often_as_claimed():
    results = [estimate(tolerance=0.015, seed=seed) for seed in range(SEEDS)]
    assert all(result["converged"] for result in results)
    met = sum(abs(result["estimate"].item() - EXACT) <= 0.015 for result in results)
    assert stats.binomtest(met, SEEDS, 0.95, alternative="less").pvalue > 1e-3


def test_a_first_order_method_gets_more_steps_and_its_bias_is_taken_out():
    result = estimate(tolerance=0.008, integrator="geodesic")
    assert result["converged"] and result["error"] <= 0.008
    n_div = int(result["n_div"])
    assert n_div > estimate(tolerance=0.008)["n_div"]
    # A step multiplies E x[0] by the mean of 1 / sqrt(1 + |v|^2).
    factor = stats.chi2(2).expect(lambda square: (1 + square / n_div) ** -0.5)
    assert result["extrapolated"] and factor**n_div - EXACT > result["error"]
    assert abs(result["estimate"] - EXACT) < result["error"]


def test_a_budget_that_is_too_small_says_so():
    with pytest.warns(RuntimeWarning, match="budget of 1e.06 path-steps reached an error of"):
        result = estimate(tolerance=1e-4, budget=1e6)
    assert not result["converged"]
    assert result.attrs["path_steps"] <= 1e6
    assert 1e-4 < result["error"] < 0.02
    assert abs(result["estimate"].item() - EXACT) < 2 * result["error"]


def test_a_stiff_drift_is_resolved_before_any_gap_is_trusted():
    process = rbexp.Langevin(rbexp.Sphere(2), lambda x: 200 * x[0])
    result = rbexp.estimate(process, t_final=1, costs=COSTS, tolerance=1e-3)
    assert result["converged"]
    assert result["estimate"].item() == pytest.approx(1 - 1 / 200, abs=1e-3)


def test_a_sample_without_spread_is_no_proof():
    costs = {"far": rbexp.Cost(final=lambda x: x[0] < -0.98)}
    with pytest.warns(RuntimeWarning, match="budget"):
        result = estimate(t_final=0.1, costs=costs, tolerance=1e-6, budget=1e6)
    assert result["stderr"] == 0 and result["error"] > 1e-6


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_narrow_event_that_no_path_met_counts_with_its_own_size(unit):
    target = np.array([-1.0, 0, 0])
    costs = {"hit": rbexp.Cost(lambda x: jnp.where((abs(x - target) < 1e-3).all(), unit, 0.0))}
    with pytest.warns(RuntimeWarning, match="budget"):
        result = estimate(t_final=0.1, costs=costs, tolerance=1e-6 * unit, budget=1e6)
    assert result["error"].item() == pytest.approx(3 * unit / result["n_path"].item())


def test_the_same_decisions_are_made_in_any_units():
    def in_units(length, time, cost):
        process = rbexp.BrownianMotion(rbexp.Sphere(2, length), length**2 / time / 2)
        costs = {
            "x": rbexp.Cost(final=lambda x: x[0] / length * cost),
            "beyond": rbexp.Cost(final=lambda x: jnp.maximum(x[0] / length - 2, 0) * cost),
            "constant": rbexp.Cost(running=lambda x, t: cost / time),
        }
        result = rbexp.estimate(process, t_final=time, costs=costs, tolerance=0.01 * cost)
        assert result["converged"]
        return [result["n_div"], result["n_path"], *result["estimate"].values / cost]

    plain = in_units(1, 1, 1)
    np.testing.assert_allclose(plain[2:], [EXACT, 0, 1], atol=0.01)
    for units in ((1e-15, 1e-12, 1e-170), (6371e3, 3e7, 1e9)):
        np.testing.assert_allclose(in_units(*units), plain, rtol=1e-9)


def turn(x):
    return jnp.array([-x[1], x[0], 0.0])


def during(begin, end, value):
    return lambda t: jnp.where((t > begin) & (t < end), value, 0.0)


def spin(speed=lambda t: 0.0, noise=lambda t: 0.1):
    """Its angle is normal: with the integrals of `speed` and `noise`^2 as mean and variance."""
    return rbexp.StratonovichSDE(
        rbexp.Sphere(2),
        lambda x, t: speed(t) * turn(x),
        lambda x, t, dw: noise(t) * dw[0] * turn(x),
        1,
    )


def mean_cosine(mean, variance=0.01):
    return np.cos(mean) * np.exp(-variance / 2)


def counted(rate):
    return {"x": rbexp.Cost(running=lambda x, t: rate(t) * x[0])}


# Just before or after a time of the coarse grids, all of them see the jump at that time.
JUMPS = {
    "drift on the grid": (spin(during(0.5, 2, 2.0)), COSTS, mean_cosine(1)),
    "drift near the grid": (spin(during(0.493, 2, 2.0)), COSTS, mean_cosine(1.014)),
    "drift after the start": (spin(during(0, 2, 1.0)), COSTS, mean_cosine(1)),
    "kick": (spin(during(0.3, 0.31, 30.0)), COSTS, mean_cosine(0.3)),
    "square wave": (spin(lambda t: 2.0 * (t * 64 % 1 < 0.3)), COSTS, mean_cosine(0.6)),
    "fast wave": (spin(lambda t: 1 + jnp.cos(128 * np.pi * t)), COSTS, mean_cosine(1)),
    "noise": (spin(noise=during(0.26, 0.3, 1.0)), COSTS, mean_cosine(0, 0.04)),
    "running cost": (
        spin(),
        counted(during(0.51, 2, 1.0)),
        200 * np.diff(np.exp([-0.005, -0.00255])),
    ),
    "cost in a pulse": (
        rbexp.BrownianMotion(rbexp.Sphere(2), 0.05),
        counted(during(0.3, 0.31, 20.0)),
        200 * np.diff(np.exp([-0.031, -0.03])),
    ),
}


@pytest.mark.parametrize(
    ("name", "integrator"), [*((name, "weak2") for name in JUMPS), ("drift near the grid", "ito")]
)
def test_converged_means_within_the_tolerance_when_time_jumps(name, integrator):
    process, costs, exact = JUMPS[name]
    options = {"tolerance": 3e-3, "confidence": 0.999, "integrator": integrator, "progress": False}
    result = rbexp.estimate(process, t_final=1, costs=costs, **options)
    assert result["converged"]
    assert abs(result["estimate"].item() - exact) <= result["error"].item() <= 3e-3


def test_a_pulse_that_the_budget_cannot_resolve_is_not_passed_over():
    with pytest.warns(RuntimeWarning, match="could not bound the step bias"):
        result = rbexp.estimate(
            spin(during(0.3, 0.30002, 5e4)), t_final=1, costs=COSTS, tolerance=0.01, budget=1e7
        )
    assert not result["converged"]


def test_costs_that_are_smooth_in_time_are_measured_on_the_paths_of_simulate():
    costs = counted(lambda t: t * jnp.cos(3 * t))
    result = estimate(costs=costs, tolerance=0.05)
    n_div, n_path = int(result["n_div"]), int(result["n_path"])
    sizes = {"t_final": 1, "n_div": n_div, "n_path": n_path, "sampling": "sobol"}
    run = rbexp.simulate(PROCESS, integrator="weak2", costs=costs, **sizes)
    assert not result["extrapolated"]
    for name in ("estimate", "stderr"):
        assert result[name].item() == pytest.approx(run[name].item(), rel=1e-10)


def test_shortened_steps_are_no_ground_for_a_claim():
    class HalfLine(rbexp.Manifold):
        origin = np.array([0.04])

        def contains(self, x):
            return x[0] > 0

    # This square-root process reaches 0. Its mean stays at 0.04, and shortened steps raise it.
    process = rbexp.ItoSDE(
        HalfLine(), lambda x, t: 0.5 * (0.04 - x), lambda x, t, dw: 0.5 * jnp.sqrt(x) * dw, 1
    )
    with pytest.warns(RuntimeWarning, match="steps were shortened"):
        result = rbexp.estimate(
            process, t_final=1, costs=COSTS, tolerance=0.01, integrator="ito", budget=1e7
        )
    assert not result["converged"]
    assert abs(result["estimate"] - 0.04) < result["error"]
