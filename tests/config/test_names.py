"""What renames a cell, what changes its seed, and what does neither."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from rbexp.study import naming, sources
from rbexp.study.build import simulation

TRIAL, BALL = "conf/experiment/trial.yaml", "conf/manifold/ball.yaml"


@pytest.mark.parametrize(
    ("override", "same_seed"),
    [
        ("integrators=geodesic", True),
        ("integrators.ito.truncation=3", True),
        ("costs.height='x[1]'", True),
        ("+costs=visits", True),
        ("n_path=5", True),
        ("dtype=float32", True),
        ("keep_final=false", True),
        ("seed=1", False),
        ("seed=4294967296", False),
        ("n_div=11", False),
        ("noise_div=20", False),
        ("t_final=2.0000001", False),
        ("x0=[0,2,0]", False),
        ("process.diffusion=1", False),
        ("manifolds.ball.radius=3", False),
    ],
)
def test_every_setting_renames_and_some_reseed(folder, override, same_seed):
    before, after = folder.cell(), folder.cell(override)
    assert before.name != after.name
    assert (before.seed == after.seed) == same_seed


def test_a_coupled_ladder_has_one_seed(folder):
    cells = folder.load("n_div=[5,10,20] noise_div=40").cells.values()
    assert len(cells) == 3 and len({cell.seed for cell in cells}) == 1


@pytest.mark.parametrize("coupling", ["", "noise_div=40 "])
@pytest.mark.parametrize(
    "growth", ["n_div=[20,10]", "t_final=[1,2]", "+manifolds=s3", "+integrators=weak2"]
)
def test_growing_a_grid_keeps_its_cells(folder, coupling, growth):
    cell, grown = folder.cell(coupling), folder.load(coupling + growth).cells
    assert len(grown) == 2 and grown[cell.name] == cell


def test_equal_cells_are_shared_whatever_they_are_called(folder):
    folder.edit(BALL, '"x[2]"', '"x[2]", width: "x[0]"')
    folder.write(
        "conf/experiment/twin.yaml",
        """
        title: Another title
        n_path: 10000
        n_div: 10
        t_final: 2
        costs: {width: "x[0]", height: "x[2]"}
        integrators: {euler: {type: ito}}
        manifolds: {globe: {label: A globe, radius: 2, dim: 2, type: Sphere}}
        """,
    )
    study = folder.load(experiments=["trial", "twin"])
    (name,) = study.cells
    (entry,) = study.experiments["twin"].entries
    assert name.startswith("sphere2-ito-T2-n10-") and entry.cell.name == name
    assert (entry.manifold, entry.label, entry.integrator) == ("globe", "A globe", "euler")


def renamed(folder, overrides, edit):
    """The (manifold, integrator) of the cells that `edit()` renames."""

    def names():
        entries = folder.load(overrides).experiments["trial"].entries
        return {(entry.manifold, entry.integrator): entry.cell.name for entry in entries}

    before = names()
    edit()
    return {key for key, name in names().items() if name != before[key]}


def test_editing_a_metric_file(folder):
    def edit():
        folder.edit("conf/metric/so3.csv", "5.96425", "6")

    assert renamed(folder, "+manifolds=[so3,se3]", edit) == {("so3", "ito")}


@pytest.mark.parametrize(
    ("file", "cells", "value"),
    [
        ("own.py", {("ball", "ito")}, 4),
        ("kit/scale.py", {("ball", "ito")}, 4),
        ("kit/base.py", {("ball", "ito")}, 4),
        ("unused.py", set(), 2),
    ],
)
def test_editing_the_users_modules(folder, file, cells, value):
    folder.write("own.py", "from kit import scale\ndef f(x):\n    return 1 * scale.K * x[0]\n")
    folder.write("kit/__init__.py", "")
    folder.write("kit/scale.py", "from .base import ONE\nK = 1 * ONE\n")
    folder.write("kit/base.py", "ONE = 1\n")
    folder.write("unused.py", "ONE = 1\n")
    folder.edit(BALL, '"x[2]"', "{_target_: own.f}")
    assert renamed(folder, "+manifolds=s2", lambda: folder.edit(file, "1", "2")) == cells
    assert simulation(folder.cell(), folder.root)["costs"]["height"].final([2, 0, 0]) == value


@pytest.mark.parametrize(
    ("file", "manifolds", "integrators"),
    [
        ("sde/integrators/stratonovich.py", ["ball", "spd3"], ["stratonovich"]),
        ("geometry/spd.py", ["spd3"], ["ito", "stratonovich"]),
        ("engine/noise.py", ["ball", "spd3"], ["ito", "stratonovich"]),
        ("config/expressions.py", ["ball", "spd3"], ["ito", "stratonovich"]),
        ("study/aggregate.py", [], []),
        ("reference/heat.py", [], []),
    ],
)
def test_editing_the_library(folder, monkeypatch, file, manifolds, integrators):
    library = folder.root.parent / "rbexp"
    shutil.copytree(sources._LIBRARY, library, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(sources, "_LIBRARY", library)

    def edit():
        (library / file).write_bytes((library / file).read_bytes() + b"EDITED = True\n")

    cells = renamed(folder, "+manifolds=spd3 +integrators=stratonovich", edit)
    assert cells == {(manifold, name) for manifold in manifolds for name in integrators}


def test_another_jax_version_renames_but_keeps_the_seed(folder, monkeypatch):
    before = folder.cell()
    monkeypatch.setattr(naming.jax, "__version__", "99.0")
    assert folder.cell().name != before.name and folder.cell().seed == before.seed


def test_another_process_in_another_folder_finds_the_same_names(folder, other_folder):
    script = (
        "import json, pathlib; from rbexp.study.plan import load_study;"
        "print(json.dumps({n: c.seed for n, c in load_study(pathlib.Path()).cells.items()}))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=other_folder.root,
        env=os.environ | {"PYTHONHASHSEED": "1", "LC_ALL": "C"},
        capture_output=True,
        check=True,
    )
    cells = folder.load(experiments=None).cells
    assert json.loads(run.stdout) == {name: cell.seed for name, cell in cells.items()}
