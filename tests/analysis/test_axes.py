"""Any axis is a column and a dimension, statistics keep its values apart, and seeds are pooled."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

from rbexp.analysis.samples import describe, merge

SPHERE = """
manifolds: {ball: {type: Sphere, dim: 2}}
costs: {height: "x[0]"}
integrators: ito
t_final: 1
n_div: 100
n_path: 400
keep_final: false
"""
PARTIAL = """
manifolds:
  ball: {type: Sphere, costs: {c: "${z} * x[0]"}}
  turn: {type: SO, n: 3, costs: {c: "${z} * x[0, 0]"}}
integrators: ito
t_final: 1
n_div: 10
n_path: 50
keep_final: false
sweep:
  manifolds.ball.dim: [4, 2]
  metric: [[2, 1, 1], [1, 1, 2]]
  z: [1, 3]
"""


def exact(entry):
    return np.exp(-2 * entry.axes.get("process.diffusion", 0.5))


def normal(entry, n_path):
    return np.random.default_rng(entry.cell.seed).standard_normal(n_path)


def test_axes_are_columns_and_dimensions_under_their_names(study):
    table = study.invent(study.load("partial", PARTIAL), lambda e, _, n: normal(e, n))
    store = xr.open_zarr(study.root / "data/partial.zarr").load()
    assert store.estimate.dims[5:] == ("manifolds.ball.dim", "metric", "sweep.z")
    assert int(store.estimate.count()) == len(table) == 8
    assert store.label.dims == ("manifold", "manifolds.ball.dim")
    spot = store.sel({"manifold": "ball", "manifolds.ball.dim": 4, "metric": "", "sweep.z": 3})
    assert spot.label.item() == "S^4"
    assert spot.reference.item() == pytest.approx(3 * np.exp(-2))
    assert spot.z.item() == pytest.approx(((spot.estimate - spot.reference) / spot.stderr).item())

    text = pd.read_csv(study.root / "reports/partial/cells.csv", dtype=str, keep_default_na=False)
    assert list(text["manifolds.ball.dim"]) == ["4", "4", "2", "2", "", "", "", ""]
    assert list(text["metric"]) == [""] * 4 + ["[2, 1, 1]"] * 2 + ["[1, 1, 2]"] * 2
    assert list(text) == list(table) and "cell_seed" not in text


def test_peers_tails_and_orders_are_judged_at_each_value(study):
    grid = "process.diffusion=0.25,1,2 integrators=[ito,geodesic] n_div=[8,16,32,64] noise_div=64"

    def draw(entry, cost, n_path):
        diffusion, noise = entry.axes["process.diffusion"], normal(entry, n_path)
        order = {0.25: 1, 1: 2, 2: 1}[diffusion]
        odd = 0.5 * ((diffusion, entry.integrator) == (1, "ito"))
        values = exact(entry) + odd + 0.1 * noise + 0.1 / entry.cell.settings.n_div**order
        values[0] += 1000 * (diffusion == 2)
        return values

    table = study.invent(study.load("ball", SPHERE, grid), draw)
    by_value = table.groupby("process.diffusion")
    assert by_value.peer_verdict.agg(set).tolist() == [{"agrees"}, {"disagrees"}, {"heavy tails"}]
    assert by_value.heavy_tails.mean().tolist() == [0, 0, 1]
    assert by_value.weak_order.mean().tolist() == pytest.approx([1, 2, 1], abs=0.05)


def test_an_integrator_with_an_option_keeps_its_peers(study):
    options = '{weak2: {}, ito: {truncation: "${r}"}, stratonovich: {truncation: "${r}"}}'
    text = SPHERE.replace("integrators: ito", f"integrators: {options}\nsweep: {{r: [2, 3]}}")

    def draw(entry, cost, n_path):
        return np.full(n_path, 10.0 * entry.axes.get("r", 0) + len(entry.integrator))

    experiment = study.load("ball", text)
    assert [entry.axes.get("r") for entry in experiment.entries] == [None, 2, 2, 3, 3]
    table = study.invent(experiment, draw).set_index(["integrator", "r"])
    assert table.peer_estimate["ito", 3] == np.median([5, 30 + len("stratonovich")])


def test_only_the_papers_value_of_an_axis_meets_the_paper(study):
    grid = "manifolds=[s2] integrators=[ito] process.diffusion=0.4,0.5 keep_final=false"
    table = study.invent(study.load("heat_kernel", None, grid), lambda e, _, n: normal(e, n))
    assert table.published_source.tolist() == ["text", ""]


def test_seeds_pool_as_one_sample_and_show_a_bias_that_none_shows_alone(study):
    def draw(entry, cost, n_path):
        return exact(entry) + 0.06 * (entry.axes["process.diffusion"] == 1) + normal(entry, n_path)

    experiment = study.load("ball", SPHERE, "seed=range(40) process.diffusion=0.5,1")
    table = study.invent(experiment, draw)
    assert sorted(set(table.seed)) == list(range(40))
    assert set(table.cell_seed) == {entry.cell.seed for entry in experiment.entries}
    assert (table.verdict == "agrees").mean() > 0.95
    for diffusion, verdict in ((0.5, "agrees"), (1, "unresolved")):
        entries = [e for e in experiment.entries if e.axes["process.diffusion"] == diffusion]
        samples = [draw(entry, "", 400) for entry in entries]
        row = table[table["process.diffusion"] == diffusion].iloc[-1]
        assert row.pooled_estimate == pytest.approx(np.mean(samples))
        assert row.pooled_stderr == pytest.approx(stats.sem(samples, axis=None))
        assert row.seed_spread**2 == pytest.approx(stats.f_oneway(*samples).statistic)
        assert (row.n_seeds, row.pooled_verdict, row.seed_verdict) == (40, verdict, "fits")


def test_a_spread_that_does_not_fit_is_named(study):
    def draw(entry, cost, n_path):
        noise = normal(entry, n_path)
        # Paths that repeat within a cell make its error too small; those of seed 0 repeat in all.
        twice = np.resize(noise[: n_path // 16], n_path)
        same = np.random.default_rng(0).standard_normal(n_path)
        return {1: noise, 2: twice, 3: same}[entry.axes["process.diffusion"]]

    table = study.invent(study.load("ball", SPHERE, "seed=range(12) process.diffusion=1,2,3"), draw)
    verdicts = table.groupby("process.diffusion").seed_verdict.agg(set)
    assert verdicts.tolist() == [{"fits"}, {"too wide"}, {"too narrow"}]


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_merged_samples_have_the_moments_of_the_whole(scale):
    values = scale * np.random.default_rng(0).gamma(2.0, size=300)
    parts = [*np.split(values, [1, 3, 120]), np.array([np.nan])]
    merged, whole = merge(map(describe, parts)), describe(values)
    for name in ("size", "mean", "stderr", "skewness", "effective"):
        assert getattr(merged, name) == pytest.approx(getattr(whole, name), rel=1e-12, abs=0)


def test_the_shipped_sweep_lies_on_the_von_mises_fisher_means(study):
    table = study.run(study.load("concentration", None, "kappa=0.5,32 dim=2,8"))
    order, kappa = (table["dim"] - 1) / 2, table["kappa"]
    means = special.ive(order + 1, kappa) / special.ive(order, kappa)
    np.testing.assert_allclose(table.limit, means, rtol=1e-10)
    np.testing.assert_allclose(table.reference, means, atol=1e-4)
    assert set(table.verdict) == {"agrees"} and len(table) == 4


def test_cells_with_very_many_shortened_steps_are_marked(study):
    experiment = study.load("ball", SPHERE, "process.diffusion=1,2")
    table = study.invent(
        experiment,
        lambda entry, _, n_path: normal(entry, n_path),
        guarded=lambda entry: {1: 20, 2: 400}[entry.axes["process.diffusion"]],
    )
    assert table.guard_bias.tolist() == [False, True]
