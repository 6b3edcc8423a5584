"""The page of an experiment with curves, a region, kept paths and a cloud."""

import pytest

from rbexp.report import numbers
from rbexp.study.run import run_cell

EXPERIMENT = """
manifolds: {ball: {type: Sphere, dim: 2, x0: [0, 0, 1]}}
process: {diffusion: 1e9}
integrators: [ito]
t_final: 1e-9
n_div: 50
n_path: 400
times: {count: 10}
keep_paths: true
region: "x[2]"
costs:
  height: {final: "x[2]", exact: "1 - t * 1e9 * (1 - t * 1e9)"}
plot:
  cloud: ["x[0]", "2 * x[1]"]
  labels: {time: t (s), height: "z_{1} (m)", "cloud[0]": east}
"""


@pytest.mark.filterwarnings("ignore:.*had not left")
def test_the_page_shows_all_that_was_measured(study):
    experiment = study.load("spin", EXPERIMENT)
    for entry in experiment.entries:
        run_cell(entry.cell, study.root)
    page = study.report(experiment)
    assert {"t (s)", "z₁ (m)", "exact", "significant gap", "1e−9"} <= set(
        study.figure_text("spin", "curves")
    )
    for figure in ("cloud", "kept_paths"):
        assert {"east", "2 * x[1]"} <= set(study.figure_text("spin", figure))
    assert "never left" in study.figure_text("spin", "exit_times")
    ((*_, never_left),) = page.tables["estimates"]
    assert f"{never_left} paths never left the region" in page.text
    assert "curves.csv" in page.links


def test_costs_can_share_one_panel(study):
    overrides = "~region ~plot.cloud keep_paths=false +costs.side='x[0]' +plot.series=cost"
    experiment = study.load("spin", EXPERIMENT, overrides)
    run_cell(experiment.entries[0].cell, study.root)
    study.report(experiment)
    text = study.figure_text("spin", "curves")
    assert text.count("t (s)") == 1 and {"z₁ (m)", "side"} <= set(text)


@pytest.mark.filterwarnings("ignore:.*(had not left|of the exits came)")
def test_a_cost_called_time_and_a_region_without_a_slope(study):
    overrides = "~plot keep_paths=false ~costs.height +costs.time.running=1"
    overrides += " region='1e-9 - norm(max(-x, 0)[2:])'"
    experiment = study.load("spin", EXPERIMENT, overrides)
    run_cell(experiment.entries[0].cell, study.root)
    assert "100% of the exits (" in study.report(experiment).text
    assert {"time", "t"} <= set(study.figure_text("spin", "curves"))


@pytest.mark.parametrize(
    ("value", "written"), [(2e8, "2e8"), (1e-9, "1e-9"), (1234567.0, "1234567"), (0.0001, "0.0001")]
)
def test_settings_in_any_units_are_short(value, written):
    assert numbers.setting(value) == written
