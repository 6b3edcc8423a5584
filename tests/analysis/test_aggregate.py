"""From cell stores to the experiment's store and cells.csv."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

from rbexp.analysis import aggregate as aggregation
from rbexp.analysis.aggregate import aggregate, read_table
from rbexp.analysis.paper import Paper
from rbexp.config.settings import Settings
from rbexp.study.plan import load_study
from rbexp.study.store import StoreError, cell_store, open_store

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


@pytest.fixture(scope="module")
def drift(shared_study):
    (shared_study.root / "conf/integrator/hasty.yaml").write_text("_target_: hasty.Hasty\n")
    (shared_study.root / "hasty.py").write_text(HASTY)
    table = shared_study.run(shared_study.load("drift", DRIFT))
    return table.set_index(["integrator", "cost", "n_div"]).sort_index()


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


def test_the_strong_error_on_the_grassmannian_is_between_planes(study):
    grid = "manifolds=[gr5_3] integrators=[ito] t_final=0.5 n_div=[4,8] noise_div=8 n_path=50"
    experiment = study.load("methods", None, grid)
    row = study.run(experiment).query("n_div == 4").iloc[0]
    ends = [
        open_store(cell_store(study.root, e.cell))["x_final"].values for e in experiment.entries
    ]
    sines = np.sin([linalg.subspace_angles(a, b) for a, b in zip(*ends, strict=True)])
    assert row.strong_difference == pytest.approx(np.sqrt((sines**2).sum(1).mean()))
    between_bases = np.sqrt(((ends[0] - ends[1]) ** 2).sum((1, 2)).mean())
    assert between_bases > 1.05 * row.strong_difference


def noise(entry, cost, n_path):
    values = np.random.default_rng(entry.cell.seed).normal(1, 1, n_path)
    values[: 3 * (entry.manifold == "gl2" and entry.cell.settings.n_div == 20)] = np.nan
    return values


def test_a_ragged_grid_is_labelled_and_has_no_invented_rows(study, tmp_path):
    experiment = study.load("ragged", RAGGED)
    table = study.invent(experiment, noise)
    with warnings.catch_warnings(action="error"):
        store = xr.open_zarr(tmp_path / "data/ragged.zarr").load()
    assert store.estimate.dims == ("manifold", "integrator", "n_div", "t_final", "cost")
    assert int(store.estimate.count()) == len(table) == 6
    spot = store.sel(manifold="s2", integrator="ito", n_div=20, t_final=2.0, cost="height")
    entry = next(each for each in experiment.entries if each.cell.name == spot.cell.item())
    assert spot.estimate == noise(entry, "height", 100).mean()
    assert spot.reference == pytest.approx(3 * np.exp(-2 * 0.4 / 9 * 2))
    assert (spot.seed, spot.n_guarded, spot.label.item()) == (entry.cell.seed, 1, "=1+1")
    assert json.loads(store.attrs["config"]) == experiment.config

    rows = pd.read_csv(tmp_path / "reports/ragged/cells.csv")
    assert rows.label[0] == "'=1+1"
    assert sorted(rows.estimate) == pytest.approx(sorted(table.estimate))
    assert list(rows.verdict[rows.n_lost == 3]) == ["lost paths"] * 2


def test_a_very_sparse_grid_is_stored_as_rows(study, tmp_path, monkeypatch):
    times = "t_final=[" + ",".join(str(k) for k in range(1, 8)) + "]"
    experiment = study.load("ragged", RAGGED, times)
    dense = study.invent(experiment, noise)
    monkeypatch.setattr(aggregation, "MAX_SPARSE_GRID", 10)
    aggregate(experiment, tmp_path)
    assert xr.open_zarr(tmp_path / "data/ragged.zarr").estimate.dims == ("row",)
    keys = list(aggregation.KEYS)
    sparse = read_table(tmp_path, "ragged")
    pd.testing.assert_frame_equal(*(each.set_index(keys).sort_index() for each in (dense, sparse)))


def test_published_values_and_peers_are_compared(study, tmp_path):
    overrides = "manifolds=[gl2] t_final=[2] n_div=[200,300,700]"
    experiment = study.load("methods", None, overrides)

    def draw(entry, cost, n_path):
        mean = {"final": 0.702, "running": 1.785}[cost] + 0.1 * (entry.integrator == "ito")
        return np.random.default_rng(entry.cell.seed).normal(mean, 0.1, n_path)

    table = study.invent(experiment, draw)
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


@pytest.mark.parametrize("fault", ["a cell", "the table", "the store"])
def test_a_failure_leaves_the_last_good_table_and_store(study, monkeypatch, fault):
    def refuse(*_, **__):
        raise OSError("No space left on device")

    def contents():
        files = [*study.root.glob("reports/**/*"), *study.root.glob("data/*ragged*/**/*")]
        return {file: file.is_file() and file.read_bytes() for file in files}

    study.invent(study.load("ragged", RAGGED), noise)
    before, fewer = contents(), study.load("ragged", None, "t_final=1")
    if fault == "a cell":
        (cell_store(study.root, fewer.entries[-1].cell) / "value/c.0.0").unlink()
    elif fault == "the table":
        monkeypatch.setattr(pd.DataFrame, "to_csv", refuse)
    else:
        monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.raises((OSError, StoreError)):
        aggregate(fewer, study.root)
    assert contents() == before


def test_an_experiment_store_of_format_1_opens_whole(tmp_path):
    shutil.copytree(Path(__file__).with_name("format_1.zarr"), tmp_path / "data/old.zarr")
    table = read_table(tmp_path, "old")
    assert table.shape == (8, 34) and table.attrs["format_version"] == 1
    assert table.label.tolist() == ["S^2"] * 4 + ["S^3"] * 4
    assert table.reference[[0, 7]].tolist() == pytest.approx([0.299414, 1.023917], abs=1e-6)
