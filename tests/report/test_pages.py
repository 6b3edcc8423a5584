"""Names stay text, lost paths are marked everywhere, and the front page leads to every page."""

import json
import re

import jinja2
import matplotlib
import pytest

from rbexp.report import experiment_report, front_page

LABEL = r"<b>$\frac{a$</b>|%&_"
TITLE = "</script><b>{{ 1 + 1 }} & co"
EVERY_PAGE = """
reports: [methods, heat_kernel, uniform, convergence]
manifolds: {s4: {costs: {height: "x[0]"}}}
integrators: [ito, geodesic]
t_final: 1
n_div: [4, 8, 16]
noise_div: 16
n_path: 100
keep_final: false
"""
PLAIN = """
manifolds: {s4: {costs: {height: "x[0]"}}}
integrators: ito
t_final: 1
n_div: 4
n_path: 100
"""


def law(entry, cost):
    return 0.135 + 0.1 / entry.cell.settings.n_div, 0.04


@pytest.mark.filterwarnings("error")
def test_names_stay_text(study):
    text = EVERY_PAGE.replace("{s4: {", f"{{s4: {{label: {json.dumps(LABEL + '球')}, ")
    experiment = study.load("odd", f"title: {json.dumps(TITLE)}{text}")
    with matplotlib.rc_context({"text.usetex": True}):
        page = study.invent(experiment, law)
    for each in (page, study.front()):
        assert TITLE in each.text
        assert "<b>$" not in each.path.read_text() and "<b>{{" not in each.path.read_text()
    for name, rows in page.tables.items():
        assert rows[0][0] == f"{LABEL}球"
        assert r"| \<b\>\$\\frac{a\$\</b\>\|%\&\_球 |" in study.table_file("odd", f"{name}.md")
        assert r"\$\textbackslash{}frac\{a\$" in study.table_file("odd", f"{name}.tex")
    for figure in (study.reports / "odd/figures").iterdir():
        assert any(LABEL in each for each in study.figure_text("odd", figure.stem)), figure.name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_lost", [4, 100])
def test_lost_paths_and_shortened_steps_are_marked_everywhere(study, n_lost):
    def finest(entry, name):
        return (entry.integrator, entry.cell.settings.n_div) == (name, 16)

    page = study.invent(
        study.load("lossy", EVERY_PAGE),
        law,
        lost=lambda entry: n_lost * finest(entry, "ito"),
        guarded=lambda entry: 3 * finest(entry, "geodesic"),
    )
    assert [row[2][-1] for row in page.tables["table1"]] == ["‡", "†"]
    assert [row[2].endswith("†‡") for row in page.tables["table2"]] == [False, False, True]
    assert [row[5].endswith("†") for row in page.tables["estimates"]].count(True) == 1
    for name in set(page.tables) - {"problems", "seeds"}:
        assert {"†", "‡"} <= set("".join(map("".join, page.tables[name]))), name
        assert re.search(r"†‡? \|", study.table_file("lossy", f"{name}.md")), name
        assert r"\textsuperscript{\dag{}" in study.table_file("lossy", f"{name}.tex"), name
    for figure in (study.reports / "lossy/figures").iterdir():
        legend = study.figure_text("lossy", figure.stem)
        assert {"lost paths", "shortened steps"} <= set(legend), figure.name
    for text in (page.text, study.front().text):
        assert f"{n_lost} lost paths in 1 cell." in text and "3 steps in 1 cell" in text
        assert "Paths were lost with ito" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("overrides", "lost"), [("", 100), ("n_path=1", 0), ("", 0)])
def test_a_run_without_values_or_without_spread_is_reported(study, overrides, lost):
    experiment = study.load("flat", EVERY_PAGE, overrides)
    page = study.invent(experiment, lambda *_: (0.25, 0.0), lost=lambda _: lost)
    assert page.tables["table1"][0][2].rstrip("≠") == ("–†" if lost else "0.25")
    assert not re.search(r"\bnan\b", page.text)


def test_the_front_page_keeps_earlier_reports(study):
    first = study.invent(study.load("first", f"title: The first{PLAIN}"), law)
    assert "†" not in first.text and "No path was lost" in first.text
    assert "lost paths" not in study.figure_text("first", "estimates_by_integrator")
    second = study.load("second", f"title: The second{PLAIN}", "seed=41")
    page = study.invent(second, law)
    assert page.tables["seeds"] == [["S⁴", "1", "4", str(second.entries[0].cell.seed)]]
    assert "seed: 41" in page.text and "Seed 41" in study.front().text

    (study.reports / "première #1").mkdir()
    (study.reports / "première #1/index.html").write_text("<p>Not ours.</p>")
    front_page(study.root, ["second"])
    study.check_links()
    front = study.front().text
    assert front.index("The second") < front.index("The first") < front.index("première #1")
    with pytest.raises(ValueError, match="third has no report"):
        front_page(study.root, ["third"])
    with pytest.raises(ValueError, match="not in the experiment as it is configured now"):
        experiment_report(study.load("second"), study.root)


def test_every_file_has_its_own_caption_for_snakemake(study):
    study.invent(study.load("every", EVERY_PAGE), law)
    for kind in ("table", "figure"):
        template = jinja2.Template((study.root / f"workflow/report/{kind}.rst").read_text())
        captions = [
            template.render(snakemake={"wildcards": {"experiment": "e", "name": file.name}})
            for file in (study.reports / "every" / f"{kind}s").iterdir()
        ]
        assert len(set(captions)) == len(captions) > 1
        assert not any(caption.startswith(f"A {kind},") for caption in captions)
