"""From cell stores to the experiment's store and cells.csv."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rbexp.analysis import aggregate as aggregation
from rbexp.analysis.aggregate import aggregate, read_table
from rbexp.analysis.paper import Paper
from rbexp.config.settings import Settings
from rbexp.sde.results import to_dataset
from rbexp.study.plan import load_study
from rbexp.study.run import run_cell
from rbexp.study.store import cell_store, write_store

REPOSITORY = Path(__file__).parents[2]
HASTY = """
import rbexp

class Hasty(rbexp.Integrator):
    def step(self, process, x, increment):
        t, h = increment.t, increment.h
        move = process.noise(x, t, increment.dw) + 1.1 * h * process.ito_drift(x, t)
        return process.manifold.tubular_retraction(x + move, x)
"""
DRIFT = """
manifolds:
  spd3:
    n: 2
    costs:
      corner: "x[0, 0]"
      kink: "abs(x[0, 1])"
      both: {final: "abs(x[0, 1])", running: "t * max(x[0, 0], 0)"}
integrators: [ito, hasty]
t_final: 0.5
n_div: [8, 16, 32, 64]
noise_div: 64
n_path: 100000
"""
RAGGED = """
manifolds:
  s2: {label: "=1+1", costs: {height: "x[0]"}}
  gl2: {costs: {size: "abs(x[0, 0])", corner: "x[0, 0]"}}
integrators: [ito]
t_final: [1, 2]
step: 0.1
n_path: 100
"""


def study_with(root, name, text, overrides=""):
    shutil.copytree(REPOSITORY / "conf", root / "conf", dirs_exist_ok=True)
    shutil.copytree(REPOSITORY / "data/paper", root / "data/paper")
    if text:
        (root / f"conf/experiment/{name}.yaml").write_text(text)
    return load_study(root, [name], overrides).experiments[name]


def tabulate(experiment, root, draw):
    """Aggregate cells whose per-path values are `draw(entry, cost, n_path)`."""
    for entry in experiment.entries:
        costs, n_path = entry.cell.settings.costs, entry.cell.settings.n_path
        value = np.stack([draw(entry, cost, n_path) for cost in costs], axis=1)
        arrays = {"value": value, "lost": np.isnan(value).any(1), "guarded": np.ones(n_path, int)}
        run = to_dataset(arrays | {"constraint_error": np.zeros(n_path)}, list(costs), 0, None, 1)
        write_store(run, cell_store(root, entry.cell))
    aggregate(experiment, root)
    return read_table(root, experiment.name)


@pytest.fixture(scope="module")
def drift(tmp_path_factory):
    root = tmp_path_factory.mktemp("drift")
    (root / "conf/integrator").mkdir(parents=True)
    (root / "conf/integrator/hasty.yaml").write_text("_target_: hasty.Hasty\n")
    (root / "hasty.py").write_text(HASTY)
    experiment = study_with(root, "drift", DRIFT)
    for entry in experiment.entries:
        run_cell(entry.cell, root)
    aggregate(experiment, root)
    return read_table(root, "drift").set_index(["integrator", "cost", "n_div"]).sort_index()


def test_a_drift_wrong_by_a_tenth_disagrees(drift):
    assert drift.loc["hasty", "corner", 64].verdict == "disagrees"
    assert drift.loc["hasty", "both", 64].verdict == "disagrees"
    assert set(drift.loc["ito"].verdict) <= {"agrees", "step bias", "no reference"}
    assert set(drift.xs("kink", level="cost").verdict) == {"no reference"}


def test_a_running_part_is_checked_by_itself(drift):
    both, kink = drift.loc["ito", "both", 64], drift.loc["ito", "kink", 64]
    exact = (0.5 / 0.75 - 1 / 0.75**2) * np.exp(0.375) + 1 / 0.75**2
    assert both.reference_kind == "running part only"
    assert both.reference - kink.estimate == pytest.approx(exact)


def test_coupled_noise_gives_the_orders_and_the_bias(drift):
    """Euler's mean is (1 + 3 h / 4)**n_div here, at steps too short to be guarded often."""
    rungs = drift.loc["ito", "corner"]
    exact_bias = (1 + 0.75 * rungs.step) ** rungs.index.values - np.exp(0.375)
    assert (abs(rungs.bias - exact_bias) < 4 * rungs.bias_stderr).all()
    assert rungs.weak_difference_stderr.max() < rungs.stderr.min() / 4
    assert rungs.strong_order_low[64] < 0.5 < rungs.strong_order_high[64] < 0.8
    assert rungs.weak_order_low[64] < 1 < rungs.weak_order_high[64]
    assert (rungs.seconds_per_path > 0).all()


def noise(entry, cost, n_path):
    values = np.random.default_rng(entry.cell.seed).normal(1, 1, n_path)
    values[: 3 * (entry.manifold == "gl2" and entry.cell.settings.n_div == 20)] = np.nan
    return values


def test_a_ragged_grid_is_labelled_and_has_no_invented_rows(tmp_path):
    experiment = study_with(tmp_path, "ragged", RAGGED)
    table = tabulate(experiment, tmp_path, noise)
    with warnings.catch_warnings(action="error"):
        store = xr.open_zarr(tmp_path / "data/ragged.zarr").load()
    assert store.estimate.dims == ("manifold", "integrator", "n_div", "t_final", "cost")
    assert int(store.estimate.count()) == len(table) == 6
    spot = store.sel(manifold="s2", integrator="ito", n_div=20, t_final=2.0, cost="height")
    entry = next(each for each in experiment.entries if each.cell.name == spot.cell.item())
    assert spot.estimate == noise(entry, "height", 100).mean()
    assert spot.reference == pytest.approx(3 * np.exp(-2 * 0.4 / 9 * 2))
    assert (spot.seed, spot.n_guarded, spot.label.item()) == (entry.cell.seed, 100, "=1+1")
    assert json.loads(store.attrs["config"]) == experiment.config

    rows = pd.read_csv(tmp_path / "reports/ragged/cells.csv")
    assert rows.label[0] == "'=1+1"
    assert sorted(rows.estimate) == pytest.approx(sorted(table.estimate))
    assert list(rows.verdict[rows.n_lost == 3]) == ["lost paths"] * 2


def test_a_very_sparse_grid_is_stored_as_rows(tmp_path, monkeypatch):
    times = "t_final=[" + ",".join(str(k) for k in range(1, 8)) + "]"
    experiment = study_with(tmp_path, "ragged", RAGGED, times)
    dense = tabulate(experiment, tmp_path, noise)
    monkeypatch.setattr(aggregation, "MAX_SPARSE_GRID", 10)
    aggregate(experiment, tmp_path)
    assert xr.open_zarr(tmp_path / "data/ragged.zarr").estimate.dims == ("row",)
    keys = list(aggregation.KEYS)
    sparse = read_table(tmp_path, "ragged")
    pd.testing.assert_frame_equal(*(each.set_index(keys).sort_index() for each in (dense, sparse)))


def test_published_values_and_peers_are_compared(tmp_path):
    overrides = "manifolds=[gl2] t_final=[2] n_div=[200,300,700]"
    experiment = study_with(tmp_path, "methods", None, overrides)

    def draw(entry, cost, n_path):
        mean = {"final": 0.702, "running": 1.785}[cost] + 0.1 * (entry.integrator == "ito")
        return np.random.default_rng(entry.cell.seed).normal(mean, 0.1, n_path)

    table = tabulate(experiment, tmp_path, draw)
    assert dict(zip(table.n_div, table.published_source, strict=True)) == {
        200: "table 2",
        300: "",
        700: "table 1",
    }
    compared, odd = table[table.n_div != 300], table.integrator == "ito"
    np.testing.assert_allclose(compared.published_error, compared.stderr / np.sqrt(3))
    assert set(compared.published_verdict[odd]) == {"differs"}
    assert set(compared.published_verdict[~odd]) == set(table.peer_verdict[~odd]) == {"agrees"}
    assert set(table.peer_verdict[odd]) == {"disagrees"}


def test_only_the_papers_own_settings_get_its_values():
    paper = Paper(REPOSITORY)
    study = load_study(REPOSITORY, ["methods", "heat_kernel", "uniform"], "integrators=[ito]")
    for experiment in study.experiments.values():
        for manifold, settings in {e.manifold: e.cell.settings for e in experiment.entries}.items():
            for cost in settings.costs:
                assert (manifold, cost) in paper.names(settings, cost)

    so3 = next(e.cell.settings for e in study.experiments["methods"].entries if e.manifold == "so3")
    so3 = so3.to_json()
    renamed = {"mine": {"final": "x[0,0] ** 2.0", "running": None}}
    assert ("so3", "final") in paper.names(Settings.from_json(so3 | {"costs": renamed}), "mine")
    for change in (
        {"manifold": so3["manifold"] | {"metric": None}},
        {"process": so3["process"] | {"diffusion": 1.0}},
        {"x0": np.diag([-1.0, -1, 1]).tolist()},
        {"costs": {"final": {"final": "x[1, 1]**2", "running": None}}},
    ):
        assert not paper.names(Settings.from_json(so3 | change), "final")
