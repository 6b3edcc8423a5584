"""Curves, entries, exits and averages, from YAML to their references and verdicts."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import rbexp
from rbexp.analysis import aggregate
from rbexp.analysis.exact.references import References
from rbexp.analysis.samples import Sample, describe, merge
from rbexp.analysis.verdicts import Comparison, RareEvent, judge
from rbexp.config.expressions import Expression
from rbexp.study.store import open_store

pytestmark = pytest.mark.filterwarnings("ignore:.*(had not left|effective samples)")

BALL = """
manifolds: {ball: {type: Sphere, dim: 2, x0: [0, 0, 1]}}
integrators: [weak2]
"""
CURVES = f"""{BALL}
t_final: [1, 2]
n_div: 100
n_path: 2000
times: {{count: 10}}
sweep: {{seed: [1, 2]}}
costs:
  cov: "outer(x[1:], x[1:])"
  given: {{final: "x[1:]", exact: "[log(-t), exp(-t)]"}}
  wrong: {{final: "x[2]", exact: "exp(-t) + 0.9 * sin(pi * t)**2"}}
"""


@pytest.fixture(scope="module")
def curves(shared_study):
    shared_study.run(shared_study.load("curves", CURVES))
    return aggregate.read_curves(shared_study.root, "curves")


def test_each_entry_has_its_exact_curve(curves):
    rows, t = curves[curves.cost == "cov[1, 1]"], curves.time
    np.testing.assert_allclose(rows.reference, (1 + 2 * np.exp(-3 * t[rows.index])) / 3)
    entries = curves[curves.cost.str.startswith("cov")]
    assert len(entries) == 4 * 2 * 2 * 11
    assert set(entries.verdict) == set(entries.pooled_verdict) == {"agrees"}
    later = rows[rows.time > 0]
    np.testing.assert_allclose(later.pooled_stderr, later.stderr / 2**0.5, rtol=0.1)


def test_the_users_exact_value_is_judged_and_ours_fills_its_gaps(curves):
    kinds = curves[curves.time > 0].groupby("cost")["reference_kind"].unique()
    assert (list(kinds["given[0]"]), list(kinds["given[1]"])) == (["moments"], ["given"])
    assert set(curves.verdict[curves.cost.str.startswith("given")]) == {"agrees"}
    wrong = curves[(curves.cost == "wrong") & (curves.t_final == 1)].groupby("time")["verdict"]
    assert [set(wrong.get_group(t)) for t in (0.5, 1)] == [{"disagrees"}, {"agrees"}]


@pytest.mark.parametrize("most", [10**6, 0])
@pytest.mark.slow
def test_the_file_and_the_store_hold_the_same_curves(shared_study, curves, monkeypatch, most):
    monkeypatch.setattr(aggregate, "_is_sparse", lambda places, filled: places > most + filled)
    table = shared_study.table(shared_study.load("curves"))
    store = open_store(aggregate.experiment_store(shared_study.root, "curves"))
    assert store["curve"].dims[-1] == ("time" if most else "point")
    written = pd.read_csv(shared_study.root / "reports/curves/curves.csv")
    keys = ["manifold", "integrator", "n_div", "t_final", "cost", "seed"]
    assert list(written)[:10] == [*keys, "time", "estimate", "stderr", "reference"]
    stored = aggregate.read_curves(shared_study.root, "curves")
    both = stored.merge(written, on=[*keys, "time"])
    assert len(both) == len(written) == len(stored)
    np.testing.assert_allclose(both.estimate_x, both.estimate_y, atol=1e-15)
    ends = stored[stored.time == stored.t_final].merge(table, on=keys)
    np.testing.assert_allclose(ends.estimate_x, ends.estimate_y, atol=1e-12)


@pytest.mark.parametrize("running", ["t * x[2]", "t * sin(arcsin(x[2]))"])
def test_a_running_cost_at_many_times(running):
    process, times = rbexp.BrownianMotion(rbexp.Sphere(2)), np.linspace(0, 3, 101)
    costs = {"c": rbexp.Cost(running=Expression(running, ("x", "t")))}
    found = References(process, [0.0, 0, 1], costs).along("c", times.tolist(), times)
    values, errors = np.array([(each.value, each.error) for each in found]).T
    assert np.all(abs(values - 1 + (1 + times) * np.exp(-times)) <= errors + 1e-12)
    assert errors.max() < 1e-4


def exit_time(process, x0, region):
    costs = {"tau": rbexp.Cost(running=lambda x, t: 1.0)}
    return References(process, x0, costs, region=Expression(region)).settled("tau")


def test_exact_exit_times():
    brownian = rbexp.BrownianMotion(rbexp.Sphere(2, radius=2e-9), 3.0)
    tilted = 2e-9 * np.array([0.6, 0, 0.8])
    found = exit_time(brownian, tilted, "3 * x[0] + 4 * x[2]")
    assert found.value == pytest.approx(4e-18 * np.log(2) / 3, rel=1e-9, abs=0)
    assert exit_time(brownian, tilted, "x[2] + 1") is exit_time(brownian, tilted, "x[2]**3") is None

    # In z = x[2] the generator is D * exp(-V) (exp(V) (1 - z**2) u')'.
    def slope(z):
        return integrate.quad(lambda s: np.exp(4 * (s**2 - z**2)), z, 1)[0] / (1 - z**2)

    spin = rbexp.Langevin(rbexp.Sphere(2), Expression("4 * x[2]**2"), 0.5)
    found = exit_time(spin, [0.6, 0, 0.8], "x[2] + 0.5")
    assert found.value == pytest.approx(integrate.quad(slope, -0.5, 0.8)[0] / 0.5, rel=1e-8)
    assert exit_time(spin, [0.6, 0, 0.8], "x[0]") is None


def test_stopped_paths_get_no_reference_of_the_free_process(study):
    text = f"""{BALL}
t_final: [1, 30]
step: 0.02
n_path: 2000
times: {{count: 2}}
region: "x[2]"
costs:
  tau: {{running: 1}}
  square: "x[0]**2"
  alive: {{final: "x[2] > 0", exact: "where(t > 0, 1.5 * exp(-t) - 0.875 * exp(-6 * t), 1)"}}
"""
    table = study.run(study.load("stopped", text)).set_index(["cost", "t_final"])
    assert list(table.loc["tau"].verdict) == ["too short", "agrees"]
    assert list(table.loc["alive"].verdict) == ["agrees", "agrees"]
    assert list(table.loc["tau"].n_inside) == list(2000 * table.loc["alive"].estimate.round(9))
    assert table.loc["square"][["reference", "limit"]].isna().all(axis=None)
    curves = aggregate.read_curves(study.root, "stopped")
    assert curves.reference[(curves.cost != "alive") & (curves.time < curves.t_final)].isna().all()


def test_one_long_chain_is_compared_with_its_long_run_value(study):
    text = f"""{BALL}
process: {{type: Langevin, log_density: "2 * x[2]"}}
t_final: [20, 2000]
step: 0.05
n_path: 1
costs: {{m: {{average: "x[2]", burn_in: 5}}}}
"""
    experiment = study.load("chain", text)
    short, long = study.run(experiment).itertuples()
    assert long.reference == long.limit == pytest.approx(1 / np.tanh(2) - 0.5)
    assert (short.verdict, long.verdict, long.degrees_of_freedom) == ("too short", "agrees", 31)
    run = open_store(study.root / "data/cells" / long.cell / "cell.zarr")
    assert long.stderr == pytest.approx(run["stderr"].item())
    assert long.effective_samples == run["effective_samples"].item()


@pytest.mark.filterwarnings("ignore:.*could not be measured")
def test_averages_without_a_spread_or_an_error(study):
    """The first is constant, the second has no noise, and the third no variance in float32."""
    text = """
manifolds: {plane: {type: Euclidean, n: 2}}
process: {type: ItoSDE, drift: "[1 - x[0], -x[1]]", noise: "[0, dw[0]]", noise_dim: 1}
integrators: [ito]
t_final: 20
step: 0.05
dtype: float32
sweep: {n_path: [2, 32]}
costs: {m: {average: "[1 + 0 * x[0], x[0], 1e-24 * x[1]]", exact: "[1, 0.95, 0]"}}
"""
    table = study.run(study.load("plain", text)).set_index(["n_path", "cost"])
    assert list(table.verdict[2][["m[0]", "m[2]"]]) == ["agrees", "too short"]
    assert table.effective_samples[32, "m[1]"] > 1e12 and table.limit_gap[32, "m[1]"] < 1e-9


def test_groups_of_paths_give_the_error_and_few_degrees_of_freedom():
    means = np.random.default_rng(0).normal(size=8)
    within = np.repeat([50.0, -50.0], 400)
    groups = np.arange(800) % 8
    sample = describe(means[groups] + within, groups)
    assert (sample.stderr, sample.freedom) == (pytest.approx(stats.sem(means)), 7)
    assert sample.by_path.deviation == pytest.approx(50, rel=1e-3)
    assert (merge([sample] * 2).freedom, merge([sample] * 2).by_path.size) == (15, 1600)
    far = sample.mean + 4.5 * sample.stderr
    assert judge([Comparison(sample, far)]) == ["agrees"]
    assert judge([Comparison(Sample(800, sample.mean, sample.stderr, 0, 270), far)]) != ["agrees"]


@pytest.mark.parametrize(("hits", "chance"), [(0, 1e-3), (0, 1e-2), (1, 8e-3), (9, 1e-3)])
def test_a_rare_event_is_tested_by_the_binomial_law(hits, chance):
    law = stats.binom(1000, chance)
    found = RareEvent(Sample(1000, hits / 1000, 0.0, trials=1000), chance).p_value()
    assert found == pytest.approx(2 * min(law.cdf(hits), law.sf(hits - 1)))


def test_sobol_errors_are_those_of_the_scramblings(study):
    text = f"{BALL}t_final: 1\nn_div: [4, 8]\nn_path: 1000\nnoise_div: 8\ncosts: {{z: 'x[2]'}}"
    table = study.run(study.load("even", text, "sampling=sobol,random times=[0.5]"))
    sobol, plain = (table[table.sampling == name].iloc[0] for name in ("sobol", "random"))
    assert (sobol.degrees_of_freedom, plain.degrees_of_freedom) == (31, 999)
    assert sobol.deviation == pytest.approx(plain.deviation, rel=0.1)
    coarse, fine = (
        open_store(study.root / "data/cells" / cell / "cell.zarr")
        for cell in table.cell[table.sampling == "sobol"]
    )
    assert sobol.stderr == pytest.approx(coarse["stderr"].item())
    changes = (coarse["value"] - fine["value"]).groupby(coarse["scrambling"]).mean()
    assert sobol.weak_difference_stderr == pytest.approx(stats.sem(changes[0]), rel=0.02)
    assert set(aggregate.read_curves(study.root, "even").degrees_of_freedom) == {31, 999}
