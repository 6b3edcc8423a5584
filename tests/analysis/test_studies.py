"""The three shipped studies and the tutorial, from their files to their verdicts."""

import numpy as np
import pytest

from rbexp.analysis.aggregate import read_curves
from tests.analysis.conftest import REPOSITORY
from tests.config.conftest import Folder
from tests.config.test_shipped import write_examples


def assert_agrees(table, count, stderr):
    """`stderr` bounds the errors, so that agreeing means something."""
    assert len(table) == count and set(table["reference_kind"]) == {"given"}
    assert set(table["verdict"]) == {"agrees"} and (table["stderr"] <= stderr).all()


def test_the_molecule_follows_woessners_formula(study):
    study.run(study.load("molecule", overrides="times.count=10"))
    assert_agrees(read_curves(study.root, "molecule"), 3 * 11, 0.004)


def test_the_robot_has_the_exact_moments(study):
    assert_agrees(study.run(study.load("robot")), 3 + 9, 0.03)


def test_the_macrospin_relaxes_and_switches_on_time(study):
    overrides = "barrier=2 manifolds.relaxation.t_final=5e-9 manifolds.relaxation.times.count=5"
    table = study.run(study.load("macrospin", overrides=overrides))
    switching = table[table["cost"] == "switching_time"]
    assert_agrees(switching, 1, 0.015 * switching["reference"])
    assert_agrees(read_curves(study.root, "macrospin"), 6, 0.013)


@pytest.mark.slow
def test_the_tutorial_finds_what_it_says(study, tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("tutorial"))
    for name in write_examples(folder, REPOSITORY / "docs/tutorial.md"):
        (study.root / name).write_text(folder.read(name), "utf-8")
    (first,) = study.load("capture").entries
    assert first.cell in [entry.cell for entry in study.load("shapes").entries]
    table = study.run(study.load("shapes", overrides="patch=0.1")).set_index("manifold")
    assert_agrees(table.loc[["round"]], 1, 1.3)
    ratio = table.at["rod", "estimate"] / table.at["round", "estimate"]
    assert abs(ratio - 4 / 3) < 3 * ratio * np.hypot(*(table["stderr"] / table["estimate"]))
