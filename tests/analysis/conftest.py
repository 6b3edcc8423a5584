"""Experiments whose cells are really run, or whose per-path values a test draws."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from rbexp.analysis.aggregate import aggregate, read_table
from rbexp.sde.results import to_dataset
from rbexp.study.plan import load_study
from rbexp.study.run import run_cell
from rbexp.study.store import cell_store, write_store

REPOSITORY = Path(__file__).parents[2]


class Study:
    def __init__(self, root):
        self.root = root
        shutil.copytree(REPOSITORY / "conf", root / "conf")
        shutil.copytree(REPOSITORY / "data/paper", root / "data/paper")

    def load(self, name, text=None, overrides=""):
        if text:
            (self.root / f"conf/experiment/{name}.yaml").write_text(text)
        return load_study(self.root, [name], overrides).experiments[name]

    def run(self, experiment):
        for entry in experiment.entries:
            run_cell(entry.cell, self.root)
        return self.table(experiment)

    def invent(self, experiment, draw, guarded=lambda entry: 1):
        """Aggregate cells whose per-path values are `draw(entry, cost, n_path)`."""
        for entry in experiment.entries:
            costs, n_path = entry.cell.settings.costs, entry.cell.settings.n_path
            value = np.stack([draw(entry, cost, n_path) for cost in costs], axis=1)
            arrays = {
                "value": value,
                "lost": np.isnan(value).any(1),
                "guarded": (np.arange(n_path) < guarded(entry)).astype(int),
                "constraint_error": np.zeros(n_path),
            }
            run = to_dataset(arrays, list(costs), 0, None, 1)
            write_store(run, cell_store(self.root, entry.cell))
        return self.table(experiment)

    def table(self, experiment):
        aggregate(experiment, self.root)
        return read_table(self.root, experiment.name)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(scope="module")
def shared_study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"))
