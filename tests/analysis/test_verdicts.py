"""Verdicts on samples whose law, and so whose right verdict, is known."""

import numpy as np
import pytest
from scipy import stats

from rbexp.analysis.orders import fit_order
from rbexp.analysis.samples import Sample, describe
from rbexp.analysis.verdicts import Comparison, judge, threshold


def rung(n_div, gap, stderr=1e-4, size=10**6, speed=1.0, **options):
    sample = Sample(size, gap, stderr, effective=size / 3)
    return Comparison(sample, 0.0, n_div=n_div, coarseness=(speed + 4) / n_div, **options)


def ladder(gap, n_divs=(200, 500, 700), **options):
    return [rung(n_div, gap(1 / n_div), **options) for n_div in n_divs]


def test_describe_matches_scipy_and_leaves_out_lost_paths():
    values = np.random.default_rng(0).gamma(2.0, size=500)
    sample = describe(np.append(values, np.nan) * 1e150)
    assert sample.size == 500
    assert sample.stderr == pytest.approx(stats.sem(values) * 1e150)
    assert sample.skewness == pytest.approx(stats.skew(values))
    assert sample.effective == pytest.approx(500 / stats.kurtosis(values, fisher=False))
    clipped = stats.mstats.winsorize(values, (0, 0.02))
    assert sample.clipped_mean == pytest.approx(clipped.mean() * 1e150)


def test_the_threshold_allows_for_the_number_of_comparisons():
    odd = rung(100, 4e-4, ladder="odd")
    assert judge([odd]) == ["unresolved"]
    assert set(judge([odd, *(rung(100, 0.0, ladder=k) for k in range(500))])) == {"agrees"}
    assert 2 * 501 * stats.norm.sf(threshold(501)) == pytest.approx(0.001)


@pytest.mark.parametrize(
    "gap",
    [lambda h: 3 * h, lambda h: -900 * h**2, lambda h: 0.2 * h**0.5, lambda h: 2 * h + 400 * h**2],
)
@pytest.mark.parametrize("n_divs", [(200, 500, 700), (50, 100), (16, 32, 64, 128)])
def test_bias_of_many_standard_errors_is_step_bias(gap, n_divs):
    assert set(judge(ladder(gap, n_divs))) == {"step bias"}


@pytest.mark.parametrize("gap", [lambda h: 2e-3, lambda h: 0.02 + h, lambda h: -0.02 + h])
def test_a_gap_that_outlasts_the_step_disagrees(gap):
    assert set(judge(ladder(gap))) == {"disagrees"}


def test_a_bias_that_turns_round_does_not_disagree():
    assert "disagrees" not in judge(ladder(lambda h: 3 * h - 100 * h**2, (25, 50, 100)))


def test_steps_too_coarse_to_show_an_order_settle_nothing():
    assert set(judge(ladder(lambda h: 0.05, (4, 8, 16), speed=30.0))) == {"unresolved"}


def test_one_n_div_disagrees_only_beyond_any_possible_bias():
    assert judge([rung(1000, 0.002)]) == ["unresolved"]
    assert judge([rung(1000, 0.05)]) == ["disagrees"]
    assert judge([rung(1000, 0.05, final_only=False)]) == ["unresolved"]


def test_coupled_noise_sees_a_bias_shrink_that_independent_noise_cannot():
    def verdicts(**options):
        return judge([rung(100, 4.4e-4, **options), rung(200, 2.2e-4, **options)])

    assert verdicts() == ["unresolved", "agrees"]
    assert verdicts(paired_stderr=1e-5) == ["step bias", "agrees"]


def test_a_sample_without_spread_never_disagrees():
    never_hit = describe(np.zeros(1000))
    rungs = [Comparison(never_hit, 1e-5, n_div=n, coarseness=0.01) for n in (100, 200)]
    assert judge(rungs) == ["unresolved"] * 2
    assert judge([Comparison(describe(np.ones(9)), 1 + 1e-12, rounding=1e-9)]) == ["agrees"]
    assert judge([Comparison(describe(np.ones(1)), 2.0)]) == ["unresolved"]


@pytest.mark.parametrize(("log_variance", "size"), [(1.0, 50), (2.0, 1000), (3.0, 1000)])
def test_skewed_costs_raise_no_more_false_alarms_than_normal_ones(log_variance, size):
    draws = np.random.default_rng(0).lognormal(0, np.sqrt(log_variance), (2000, size))
    comparisons = [Comparison(describe(row), np.exp(log_variance / 2)) for row in draws]
    allowed = stats.binom(2000, 0.005).ppf(0.999)
    assert sum(2 * stats.norm.sf(abs(each.z)) < 0.005 for each in comparisons) > allowed
    assert sum(each.p_value() < 0.005 for each in comparisons) <= allowed


def test_heavy_tails_are_told_from_light_ones():
    normal = np.random.default_rng(0).standard_normal((200, 1000))
    assert np.mean([describe(np.exp(np.sqrt(10) * row)).heavy_tails for row in normal]) > 0.95
    assert not any(describe(np.abs(row)).heavy_tails for row in normal)
    assert not any(describe(row[:16]).heavy_tails for row in normal)


@pytest.mark.parametrize("order", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("differences", [False, True])
def test_intervals_cover_the_true_order_despite_the_next_one(order, differences):
    rng, steps = np.random.default_rng(1), 1 / np.array([4, 8, 12, 32, 64, 100, 300])
    errors = -(steps**order) / (1 + 1.5 * steps)
    errors, finer = (-np.diff(errors), steps[1:]) if differences else (errors[:-1], None)
    steps, stderrs = steps[:-1], np.full(6, np.abs(errors).max() / 200)
    samples = rng.normal(errors, stderrs, (100, 6))
    fits = [fit_order(steps, sample, stderrs, 2 * steps, finer) for sample in samples]
    assert sum(fit.low <= order <= fit.high for fit in fits) >= stats.binom(100, 0.95).ppf(0.001)
    assert np.median([fit.high - fit.low for fit in fits]) < order / 2


def test_no_order_is_fitted_to_noise():
    steps, stderrs = 0.5 ** np.arange(6), np.ones(6)
    noise = np.random.default_rng(0).standard_normal((50, 6))
    assert {fit_order(steps, row, stderrs, steps).status for row in noise} == {"below the noise"}
    assert fit_order(steps[:1], 9 * stderrs[:1], stderrs[:1], steps[:1]).status == "too few steps"
