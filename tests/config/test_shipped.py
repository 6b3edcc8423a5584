"""The configuration that comes with the project, and the examples in its manual."""

import json
import re

import numpy as np
import pytest

import rbexp
from rbexp.config.catalog import describe
from rbexp.config.settings import Settings
from rbexp.study.build import simulation
from rbexp.study.plan import load_study

SWEEP = "conf/experiment/concentration.yaml"


def test_every_experiment_builds(repository):
    study = load_study(repository, ["all"])
    assert list(study.experiments) == list(describe(repository)["experiment"])
    for cell in study.cells.values():
        assert Settings.from_json(json.loads(json.dumps(cell.settings.to_json()))) == cell.settings
        assert re.fullmatch(r"[\w.-]{20,80}", cell.name, re.ASCII)
        assert simulation(cell, repository)["costs"].keys() == cell.settings.costs.keys()
    for experiment in study.experiments.values():
        assert json.loads(json.dumps(experiment.config)) == experiment.config


def test_every_manifold_integrator_and_cost_builds_and_is_described(folder, repository):
    groups = describe(repository)
    assert all(text for group in groups.values() for text in group.values())
    manifolds, integrators = groups["manifold"], groups["integrator"]
    assert len(folder.names(f"manifolds=[{','.join(manifolds)}]")) == len(manifolds)
    assert len(folder.names(f"integrators=[{','.join(integrators)}]")) == len(integrators)
    for cost in groups["cost"]:
        on = "s4" if cost in ("squares", "visits", "uniform_vector") else "so3"
        assert folder.cell(f"manifolds={on} costs={cost}").settings.costs


def test_the_default_study_is_the_papers(repository):
    study = load_study(repository)
    assert list(study.experiments) == ["methods", "heat_kernel", "uniform", "hypersurface"]
    methods = study.experiments["methods"].entries
    assert len({entry.cell.name for entry in methods}) == 432
    assert all(list(entry.cell.settings.costs) == ["final", "running"] for entry in methods)
    for name, table in (("methods", "table1.csv"), ("uniform", "table3.csv")):
        published = np.genfromtxt(
            repository / "data/paper" / table, None, names=True, delimiter=","
        )
        entries = study.experiments[name].entries
        ours = {(e.manifold, cost) for e in entries for cost in e.cell.settings.costs}
        assert ours == {(row["manifold"], row["cost"]) for row in published}


def write_examples(folder, page):
    """Save each code block whose first line names a file."""
    blocks = re.findall(r"```\w+\n# (\S+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for name, text in blocks:
        folder.write(name, text)
    return [name for name, _ in blocks]


@pytest.mark.parametrize("page", ["config.md", "sweeps.md"])
def test_the_manuals_files_load(folder, repository, page):
    text = (repository / "docs" / page).read_text(encoding="utf-8")
    files = write_examples(folder, repository / "docs" / page)
    assert folder.read(SWEEP) == (repository / SWEEP).read_text(encoding="utf-8")
    assert len(files) == text.count("```yaml") + text.count("```python")
    for group, name in re.findall(r"conf/(\w+)/(\w+)\.yaml", " ".join(files)):
        assert (
            folder.names(f"manifolds={name}") if group == "manifold" else folder.names("", [name])
        )


def test_the_page_on_products_has_a_study_that_loads(folder, repository):
    write_examples(folder, repository / "docs/products.md")
    labels = {entry.label for entry in folder.load("", ["bodies"]).experiments["bodies"].entries}
    assert labels == {"(S^2)^10", "(S^2)^100", "SO(3) x R^2", "SO(3) x R^3"}


def test_the_manuals_overrides_each_change_methods(folder, repository):
    manual = "".join(
        (repository / "docs" / page).read_text(encoding="utf-8")
        for page in ("config.md", "sweeps.md")
    )
    table = manual.partition("## Overrides")[2].partition("## Manifolds")[0]
    examples = re.findall(r"^\| `([^`]*)` \|", table, re.MULTILINE)
    examples += re.findall(r'overrides="(.*?)"', manual)
    assert len(examples) >= 12
    plain = folder.names("", ["methods"])
    for overrides in examples:
        assert folder.names(overrides, ["methods"]) != plain


@pytest.mark.parametrize(
    ("name", "exact"), [("thin_torus", 1 + 0.5**2 / 2), ("fisher", 1 / np.tanh(2) - 1 / 2)]
)
def test_the_manuals_long_runs_reach_their_limits(folder, repository, name, exact):
    write_examples(folder, repository / "docs/sweeps.md")
    (cell,) = folder.load("", [name]).cells.values()
    run = rbexp.simulate(**simulation(cell, folder.root), cores=1, progress=False)
    assert run["n_lost"] == 0
    assert abs(run["estimate"].item() - exact) < 4 * run["stderr"].item()
