"""The report `digits`, and the stores without every path's value that it runs on."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from rbexp.analysis import digits
from rbexp.analysis.samples import describe
from rbexp.config.errors import ConfigError
from rbexp.report.results import Results
from rbexp.report.sections.digits import NO_LADDER, section
from rbexp.study import condensed
from rbexp.study.run import merge_shards, run_cell, run_shard
from rbexp.study.store import cell_store, open_store

SMALL = """
reports: [digits]
manifolds: {s: {type: Sphere, dim: 2}}
costs:
  final: "x[0]"
  running: {final: "x[0]", running: "t * x[0]"}
  heavy: "(1 + 1e-9 - x[1])**-0.99"
integrators: weak2
sampling: sobol
keep_final: false
t_final: 1
n_div: [2, 4, 8]
noise_div: 8
n_path: 5000
"""


@pytest.fixture
def few_kept(monkeypatch):
    monkeypatch.setattr(condensed, "KEPT_PATHS", 1024)


def ladder(bias, noise):
    """Samples of 32 scramblings at the steps 1, 2 and 4, whose limit is 0."""
    return [
        describe(bias(h) + each, np.arange(32)) for h, each in zip((1, 2, 4), noise, strict=True)
    ]


@pytest.mark.parametrize("size", [0, 0.1, 0.3, 3])
def test_the_total_error_is_the_root_mean_square_of_the_true_one(size):
    noises = np.random.default_rng(0).normal(size=(500, 3, 32)).cumsum(1)
    found = [digits.best(ladder(lambda h: size * (h**2 + h**3 / 20), z), 2) for z in noises]
    true, claimed = np.mean([(best.sample.mean**2, best.error**2) for best in found], 0) ** 0.5
    # Choosing the smaller error flatters it where the two are close; the docs allow a fifth.
    assert true / claimed == pytest.approx(1, abs=0.2)


def test_a_gap_that_vanishes_by_accident_hides_no_bias():
    best = digits.best(ladder(lambda h: h**2 - 3 / 7 * h**3, np.zeros((3, 32))), 2)
    assert best.error > abs(best.sample.mean) / 2 > 0


def test_a_store_without_values_gives_the_same_table(study, few_kept):
    whole = study.run(study.load("small", SMALL))
    experiment = study.load("small", overrides="keep_values=false")
    table = study.run(experiment)
    assert open_store(cell_store(study.root, experiment.entries[0].cell)).sizes["path"] == 1024
    same = ["n_path", "estimate", "stderr", "deviation", "constraint_error", "heavy_tails"]
    same += ["weak_difference", "weak_difference_stderr", "best_estimate", "total_error"]
    pd.testing.assert_frame_equal(table[same], whole[same], rtol=1e-8)

    best = table[table["n_div"] == 8].set_index("cost")
    assert list(best.loc[["final", "running"], "best_verdict"]) == ["agrees"] * 2
    assert best.loc["heavy", "best_kind"] == "heavy tails"
    assert np.isnan(best.loc["heavy", "total_error"])
    assert (table.loc[table["n_div"] < 8, "best_kind"] == "").all()


def test_shards_without_values_merge_into_the_same_store(study, few_kept):
    cell = study.load("small", SMALL, "keep_values=false times=[0.5,1]").entries[0].cell
    run_cell(cell, study.root / "whole")
    shards = [range(700), range(700, 2001), range(2001, 5000)]
    for paths in shards:
        run_shard(cell, study.root, paths)
    merge_shards(cell, study.root, shards)
    merged, whole = (open_store(cell_store(r, cell)) for r in (study.root, study.root / "whole"))
    xr.testing.assert_allclose(merged["fourth_norm"], whole["fourth_norm"], rtol=0.01)
    xr.testing.assert_allclose(
        *(run.drop_vars("fourth_norm") for run in (merged, whole)), rtol=1e-10
    )


@pytest.mark.parametrize("override", ["sampling=random", "region='x[0]'"])
def test_values_are_kept_where_the_statistics_need_them(study, override):
    with pytest.raises(ConfigError, match="keep_values.*only with sampling: sobol"):
        study.load("small", SMALL, f"keep_values=false {override}")


def test_without_a_ladder_the_page_says_what_it_needs(study):
    experiment = study.load("small", SMALL, "n_div=[4,8] n_path=64 costs=squares")
    study.run(experiment)
    assert section(Results(experiment, study.root)).items == [NO_LADDER]


def test_the_shipped_experiment_has_the_settings_of_table_one(study):
    def settings(name):
        cells = (entry.cell.settings for entry in study.load(name).entries)
        keys = ("manifold", "process", "costs", "t_final")
        return {json.dumps([cell.to_json()[key] for key in keys]) for cell in cells}

    assert len(settings("digits")) == 36 and settings("digits") == settings("methods")


@pytest.mark.slow
def test_the_table_uses_the_exact_part_and_shows_the_paper(study):
    experiment = study.load("digits", overrides="manifolds=spd3 n_path=4096")
    rows = study.run(experiment).query("n_div == 40").set_index("cost")
    running = rows.loc["running", "best_estimate"] - rows.loc["final", "best_estimate"]
    assert running == pytest.approx(9 * np.exp(10) + 1, rel=1e-9)
    paper = pd.read_csv(study.root / "data/paper/table1.csv")
    published = paper.query("manifold == 'spd3' and t_final == 10").groupby("cost")["value"].mean()
    np.testing.assert_allclose(rows["published"], published)
    summary, table = section(Results(experiment, study.root)).items
    assert "8 of 8 values" in summary and "9.579" in table.markdown()
