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


def test_the_tolerance_is_met_as_often_as_claimed():
    results = [estimate(tolerance=0.015, seed=seed) for seed in range(SEEDS)]
    assert all(result["converged"] for result in results)
    met = sum(abs(result["estimate"].item() - EXACT) <= 0.015 for result in results)
    assert stats.binomtest(met, SEEDS, 0.95, alternative="less").pvalue > 1e-3


def test_a_first_order_method_gets_more_steps_and_its_bias_is_estimated():
    result = estimate(tolerance=0.008, integrator="geodesic")
    assert result["converged"] and result["error"] <= 0.008
    n_div = int(result["n_div"])
    assert n_div > 4 * estimate(tolerance=0.008)["n_div"]
    # A step multiplies E x[0] by the mean of 1 / sqrt(1 + |v|^2).
    factor = stats.chi2(2).expect(lambda square: (1 + square / n_div) ** -0.5)
    bias, bound = factor**n_div - EXACT, (result["error"] - 1.96 * result["stderr"]).item()
    assert 0 < bias < bound and 0 < result["bias"].item() < bound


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
