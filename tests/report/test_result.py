"""A page opens with its result, laid out as the sweep suggests or as `plot` asks."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from rbexp.analysis.aggregate import aggregate
from rbexp.config.plot import Plot
from rbexp.report import drawing, experiment_report, front_page
from rbexp.report.layout import arrange, suits_log
from rbexp.report.results import Results
from rbexp.report.sections import result, setup

BALL = """
manifolds: {ball: {type: Sphere, dim: 2}}
costs: {height: "x[0]"}
integrators: ito
t_final: 1
n_div: 10
n_path: 20
keep_final: false
"""
PAIR = """
manifolds:
  ball: {type: Sphere, dim: 2, costs: {c: "x[0]"}}
  frames: {type: Stiefel, n: 3, p: 1, costs: {c: "x[0, 0]"}}
integrators: ito
t_final: 1
n_div: 10
n_path: 20
keep_final: false
"""
D = "axis:process.diffusion"


def law(entry, cost):
    noise = np.random.default_rng(entry.cell.seed).standard_normal()
    return np.exp(-1) + 0.01 * noise, 0.01


def results_of(study, text, overrides=""):
    experiment = study.load("mine", text, overrides)
    study.write(experiment, law)
    aggregate(experiment, study.root)
    return Results(experiment, study.root)


@pytest.mark.slow
def test_the_shipped_sweep_opens_with_one_figure_of_curves_on_their_exact_values(study):
    experiment = study.load("concentration", None, "keep_final=false step=0.5 n_path=20")
    page = study.invent(experiment, lambda entry, _: (entry.axes["kappa"] / 40, 0.01))
    shown = [each for each in page.ids if each.startswith(("figure-", "table-", "results"))]
    assert shown[:2] == ["figure-estimates_by_kappa", "results"]
    assert page.tables["estimates"][0][:4] == ["S²", "0.5", "2", "alignment"]
    assert r"S$^{2}$ & 0.5 & 2 & alignment" in study.table_file("concentration", "estimates.tex")
    assert "paper" not in page.text.lower() and "paper" not in study.front().text.lower()

    with drawing.style():
        (chart,) = result.section(Results(experiment, study.root)).items
    (axes,) = chart.panels.axes
    assert (axes.get_xscale(), axes.get_yscale(), axes.get_xlabel()) == ("log", "linear", "kappa")
    assert list(chart.panels.legend)[:3] == [
        f"S{d}, dim = {n}" for d, n in zip("²⁴⁸", "248", strict=True)
    ]
    kappa, estimates = chart.panels.legend["S², dim = 2"].get_data()
    np.testing.assert_allclose(estimates, kappa / 40)
    exact = 1 / np.tanh(kappa) - 1 / kappa
    solid = [line.get_ydata() for line in axes.lines if len(line.get_ydata()) == len(kappa)]
    assert any(np.allclose(y, exact, atol=1e-4) for y in solid)


@pytest.mark.parametrize(
    ("overrides", "x", "series", "panels"),
    [
        ("", "integrator", [], []),
        ("seed=1,2", "axis:seed", [], []),
        ("seed=1,2 n_div=[10,20]", "n_div", [], []),
        ("t_final=[1,2] n_div=[10,20] integrators=[ito,weak2]", "t_final", ["integrator"], []),
        ("t_final=[1,3] step=[0.1,0.05]", "t_final", [], []),
        ("dtype=float32,float64 integrators=[ito,weak2]", "axis:dtype", ["integrator"], []),
        ("radius=1,2 process.diffusion=1,2,3 t_final=[1,2]", D, ["axis:radius"], ["t_final"]),
        ("sweep.together={dim:[2,3],radius:[1,2]}", "axis:dim", [], []),
    ],
)
def test_the_layout_tells_every_row_apart(study, overrides, x, series, panels):
    results = results_of(study, BALL, overrides)
    layout = arrange(results, results.replicates, Plot())
    assert layout[1:4] == (x, series, [*panels, "cost"])
    assert not layout.rows.duplicated([x, *series, *layout.panels]).any()


def test_plot_picks_the_axes_scales_and_labels(study):
    plot = """
sweep: {process.diffusion: [0.5, 1, 1.5], radius: [1, 2]}
plot:
  x: radius
  panels: process.diffusion
  y_scale: log
  labels: {radius: r (m), process.diffusion: D (m^2/s), height: "x_{0} (m)"}
"""
    with drawing.style():
        (chart,) = result.section(results_of(study, BALL + plot)).items
    titles = [axes.get_title("left") for axes in chart.panels.axes]
    assert titles == [f"S², D (m²/s) = {value}" for value in (0.5, 1, 1.5)]
    axes = chart.panels.axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_yscale()) == ("r (m)", "x₀ (m)", "log")


def test_a_manifold_without_the_axis_has_its_own_figure_after_it(study):
    with drawing.style():
        charts = result.section(results_of(study, PAIR, "manifolds.frames.n=3,4")).items
    names = ["estimates_by_manifolds_frames_n", "estimates_by_integrator"]
    assert [chart.name for chart in charts] == names


@pytest.mark.parametrize(
    ("which", "values", "expected"),
    [
        ("x", [1, 2, 5, 10], True),
        ("x", [0, 1, 10, 100], True),
        ("x", np.linspace(0.01, 1, 50), False),
        ("x", [-1, 1, 10, 100], False),
        ("x", [2, 4, 8], False),
        ("y", [1, 10, 40, 1e5, np.nan], True),
        ("y", [0, 10, 40, 1e5], False),
    ],
)
def test_scales_suit_the_values(which, values, expected):
    assert suits_log(which, np.array(values, float)) == expected


def test_seeds_are_pooled_and_a_large_sweep_stays_readable(study):
    grid = "seed=1,2 process.diffusion=geomspace(0.1,1,11) radius=range(1,11)"
    page = study.invent(study.load("wide", BALL, grid), law)
    assert len(page.tables["estimates"]) == 110 and len(page.tables["seeds"]) == setup.MAX_SEEDS
    assert page.tables["estimates"][10][1] == "0.1259"
    assert "Each pools the paths of 2 seeds" in page.text and "fits 110" in page.text
    assert "Only 8 of 10 series are drawn" in page.text and "figure-seed_spread" in page.ids


def test_grave_findings_are_announced_beside_the_result(study):
    experiment = study.load("rough", BALL, "n_path=400")
    page = study.invent(experiment, law, guarded=lambda _: 400)
    assert "before you use this result: shortened steps" in page.text
    assert page.tables["estimates"][0][5].endswith("¶")
    assert "biased by shortened steps" in study.figure_text("rough", "estimates_by_integrator")


def test_own_experiments_lead_the_front_page_and_released_pages_stay_on_it(study):
    (study.reports / "heat_kernel").mkdir(parents=True)
    released = Path(__file__).with_name("released_summary.html")
    shutil.copy(released, study.reports / "heat_kernel/index.html")
    experiment = study.load("mine", f"title: Mine on S^2{BALL}")
    study.write(experiment, law)
    aggregate(experiment, study.root)
    experiment_report(experiment, study.root)
    front_page(study.root, ["heat_kernel", "mine"])
    text = study.front().text
    assert text.index("Mine on S²") < text.index("Heat kernels on spheres")
    assert text.index("Estimates with 95% intervals") < text.index("2 of 2 published settings")


def test_a_failed_page_leaves_the_last_good_one(study, monkeypatch):
    experiment = study.load("mine", BALL)
    study.invent(experiment, law)

    def contents():
        return {file: file.is_file() and file.read_bytes() for file in study.reports.rglob("*")}

    before = contents()
    monkeypatch.setattr(setup, "provenance", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        experiment_report(experiment, study.root)
    assert contents() == before
