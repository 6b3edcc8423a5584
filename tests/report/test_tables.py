"""The paper's tables carry the right numbers, on its grid and on others."""

import math
from types import SimpleNamespace

from rbexp.analysis.paper import Paper
from rbexp.config.settings import Component
from rbexp.report.findings import FLOAT32, known_cause
from rbexp.report.sections import setup

OFFSETS = {"ito": 0.0, "stratonovich": 0.01, "geodesic": 0.02, "geodesic_walk": 0.04}
PAPERS_SPD = {(2, "final"): 1.44, (2, "running"): 10.1, (10, "final"): 9.6, (10, "running"): 3e4}
CHANGED = """
reports: [methods, heat_kernel, uniform, convergence]
manifolds:
  s4: {costs: {height: "x[0]"}}
  gl2: {label: S^4, costs: {size: "abs(x[0, 0])", final: {running: "x[0, 1]"}}}
integrators: [weak2, ito]
t_final: [1, 2.5]
step: 0.25
n_path: 100
keep_final: false
"""
SWEEP = """
manifolds: {s4: {costs: {height: "x[0]", square: "x[0]**2"}}}
integrators: ito
t_final: [0.1, 0.2, 0.5, 1, 2, 3, 4, 5, 6]
n_div: 10
n_path: 100
"""


def test_tables_1_and_2_pool_as_the_paper_does(study):
    def law(entry, cost):
        settings = entry.cell.settings
        mean = OFFSETS[entry.integrator] + settings.n_div / 1000 + settings.t_final
        return mean + 10 * (cost == "running"), 0.005

    grid = "manifolds=[gr5_3] t_final=[0.5,2] n_div=[200,700,900]"
    tables = study.invent(study.load("methods", overrides=grid), law).tables
    # The paper's n_div is kept although a finer one was run. All of these are far off.
    assert tables["table1"] == [
        ["Gr(5,3)", "Geodesic", "1.230≠", "2.730≠", "11.230≠", "12.730≠"],
        ["", "Itô", "1.200≠", "2.700≠", "11.200≠", "12.700≠"],
        ["", "Stratonovich", "1.210≠", "2.710≠", "11.210≠", "12.710≠"],
    ]
    compared = tables["table1_compared"]
    assert compared[2][:4] == ["", "Itô", "ours", "1.200 ± 0.005≠"]
    assert compared[3] == ["", "", "paper", "0.632≠", "0.603≠", "0.721≠", "1.820≠"]
    assert compared[6][2:4] == ["exact", f"{0.6 + 0.4 * math.exp(-2.5):.4f}"]
    assert [row[1] for row in tables["table2"]] == ["200", "700", "900"]
    assert tables["table2"][2][3] in ("2.917 (0.040)≠", "2.918 (0.040)≠")
    assert [row[2:4] for row in tables["table2_compared"] if row[2] == "paper"] == [
        ["paper", "0.63 (0.024)≠"],
        ["paper", "0.63 (0.007)≠"],
    ]
    assert "|  | Itô | 1.200≠ | 2.700≠ |" in study.table_file("methods", "table1.md")
    latex = study.table_file("methods", "table1_compared.tex")
    assert r" & Itô & ours & 1.200 $\pm$ 0.005\textsuperscript{$\neq$} & " in latex
    assert r"\multicolumn{2}{c}{With intermediate cost}" in latex
    front = study.front().text
    assert "0 of 4 published settings" in front
    assert "Our own value does not match the reference either" in front
    assert "float32" not in front


def test_the_float32_reason_is_given_only_where_it_applies(study):
    def papers(entry, cost):
        mean = PAPERS_SPD[entry.cell.settings.t_final, cost]
        return mean, mean / 20

    def doubled(entry, cost):
        mean, stderr = papers(entry, cost)
        return 2 * mean, stderr

    grid = "manifolds=[spd3] integrators=[ito] t_final=[2,10] n_div=700"
    experiment = study.load("methods", overrides=grid)
    study.invent(experiment, papers)
    assert "4 of 4 published settings" in study.front().text
    assert "float32" not in study.front().text

    study.invent(experiment, doubled)
    findings = study.front().text.split("not reproduced SPD(3), ")[1:]
    assert {each.split(" Integrators")[0]: FLOAT32 in each for each in findings} == {
        "final, T = 2": False,
        "final, T = 10": True,
        "running, T = 2": False,
        "running, T = 10": True,
    }

    study.invent(study.load("methods", overrides=f"{grid} manifolds.spd3.n=2"), doubled)
    assert "float32" not in study.front().text
    assert "published settings" not in study.front().text


def test_heavy_tails_do_not_hide_the_reason_for_a_large_gap(study):
    (entry,) = study.load(
        "methods", overrides="manifolds=[spd3] integrators=[ito] t_final=10 n_div=700"
    ).entries

    def cause(verdict, estimate):
        row = SimpleNamespace(entry=entry, t_final=10, cost="running", published=3e4)
        vars(row).update(published_verdict=verdict, estimate=estimate)
        return known_cause(row, Paper(study.root))

    assert "likely cause is float32" in cause("heavy tails", 1.5e5)
    assert not cause("heavy tails", 4e4) and not cause("lost paths", 1.5e5)


def test_table_3_sets_samples_beside_simulations(study):
    def law(entry, cost):
        mean = 1 + int(cost[1]) + 0.5 * cost.endswith("inverse") + OFFSETS[entry.integrator]
        return mean + 7 * (entry.cell.settings.t_final != 40), 0.005

    grid = "manifolds=[so3] integrators=[ito,geodesic] t_final=[3,40,50]"
    tables = study.invent(study.load("uniform", overrides=grid), law).tables
    direct, inverse = tables["table3"]
    assert [each.rstrip("≠") for each in direct[3::2]] == [f"{k}.010 (0.020)" for k in (2, 3, 4, 5)]
    assert inverse[3].startswith("2.510 (0.020)")
    # Each entry of a uniform rotation is uniform on [-1, 1]. The limits have errors under 0.002.
    assert abs(float(direct[2]) - 1 / 3) < 0.008 and abs(float(direct[4]) - 4.5) < 0.008
    assert tables["table3_compared"][1][2:7] == ["paper", "0.332", "0.329≠", "4.500", "4.506≠"]


def test_every_page_survives_a_ragged_grid(study):
    def law(entry, cost):
        return entry.cell.settings.t_final + (entry.integrator == "ito"), 0.5

    page = study.invent(study.load("mine", CHANGED), law)
    assert [[each.rstrip("≠") for each in row] for row in page.tables["table1"]] == [
        ["S⁴ [s4]", "Itô", "2.0", "3.5", "–", "–", "–", "–"],
        ["", "weak2", "1.0", "2.5", "–", "–", "–", "–"],
        ["S⁴ [gl2]", "Itô", "–", "–", "2.0", "3.5", "2.0", "3.5"],
        ["", "weak2", "–", "–", "1.0", "2.5", "1.0", "2.5"],
    ]
    assert [row[1] for row in page.tables["table2"]] == ["4", "10", "4", "10"]
    assert "At final time only" not in page.text
    assert "No density is drawn" in page.text and "need coupled noise" in page.text


def test_a_long_sweep_is_drawn_against_time_and_replaces_the_old_report(study):
    def law(entry, cost):
        return 0.5, 0.1

    figures = study.reports / "sweep/figures"
    study.invent(study.load("sweep", SWEEP, "t_final=1"), law)
    assert {file.stem for file in figures.iterdir()} == {"estimates_by_integrator"}
    page = study.invent(study.load("sweep"), law)
    assert {file.stem for file in figures.iterdir()} == {"estimates_by_time", "gaps"}
    assert len(page.tables["estimates"]) == 18


def test_a_products_factors_are_written_as_calls():
    line = {"type": "mine.Line", "_target_": "mine.Line", "start": 2}
    factors = [{"type": "Power", "manifold": {"type": "SO", "n": 3}, "count": 2}, line]
    assert setup._call(Component("Product", {"factors": factors})) == (
        "Product(factors=[Power(manifold=SO(n=3), count=2), mine.Line(start=2)])"
    )
