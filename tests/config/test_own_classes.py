"""A manifold and a process from outside the package, each in one file, swept from YAML."""

import pickle

import numpy as np
import pytest

import rbexp
from rbexp.study.build import simulation

CYLINDER = '''
import numpy as np

import rbexp
from rbexp.geometry.fields import Outline, Positive


class Cylinder(rbexp.Manifold):
    """A circle times a flat space."""

    def __init__(self, radius: Positive, flat: int = 1):
        self.radius = radius
        self.origin = radius * np.eye(2 + flat)[0]

    @classmethod
    def outline(cls, given):
        return Outline(f"S^1 x R^{given['flat']}", 2 + given["flat"])

    def constraint(self, x):
        return x[0] ** 2 + x[1] ** 2 - self.radius**2
'''
WINDY = '''
import rbexp
from rbexp.geometry.fields import Drift


class Windy(rbexp.Process):
    """Brownian motion, carried along by the tangent part of a wind."""

    def __init__(self, manifold, wind: Drift, speed=1.0):
        super().__init__(manifold)
        self.wind, self.speed, self.noise_dim = wind, speed, manifold.noise_dim

    def noise(self, x, t, dw):
        return self.manifold.noise(x, dw)

    def ito_drift(self, x, t):
        carried = self.speed * self.manifold.projection(x, self.wind(x, t))
        return self.manifold.ito_drift(x) + carried
'''
EXPERIMENT = """\
manifolds:
  tube: {_target_: cylinder.Cylinder, radius: 1}
process: {_target_: windy.Windy, wind: "[0, 0, 1]"}
costs: {along: "x[2]", around: "x[0] / ${radius}"}
integrators: ito
t_final: 1
n_div: 50
n_path: 2000
sweep:
  radius: [1, 2]
  process.speed: [0.5, 3]
"""


@pytest.fixture(autouse=True)
def files(folder):
    folder.write("cylinder.py", CYLINDER)
    folder.write("windy.py", WINDY)
    folder.write("conf/experiment/trial.yaml", EXPERIMENT)


@pytest.mark.slow
def test_their_own_arguments_are_swept_and_give_the_exact_means(folder):
    experiment = pickle.loads(pickle.dumps(folder.trial()))
    assert experiment.axes == ("radius", "process.speed") and len(experiment.entries) == 4
    for entry in experiment.entries:
        run = rbexp.simulate(**simulation(entry.cell, folder.root), cores=1, progress=False)
        exact = [entry.axes["process.speed"], np.exp(-0.5 / entry.axes["radius"] ** 2)]
        assert (abs(run["estimate"] - exact) < 4 * run["stderr"]).all()


def test_they_state_their_label_size_and_keys(folder):
    labels = [entry.label for entry in folder.trial("~sweep process.wind=x flat=1,3").entries]
    assert labels == ["S^1 x R^1", "S^1 x R^3"]
    assert "past the limit" in folder.error("flat=1e9")
    assert "radius: must be a positive number" in folder.error("radius=-1")
    assert "process.wind: on tube: must give an array of shape (3,)" in folder.error(
        "process.wind=t"
    )
    assert "did you mean 'speed'?" in folder.error("process.sped=1")


def test_editing_the_process_renames_its_cells(folder):
    before = folder.names()
    folder.edit("windy.py", "+ carried", "- carried")
    assert not before & folder.names()


def test_a_subclass_need_not_have_its_parents_arguments(folder):
    folder.write(
        "globe.py",
        "import rbexp\nclass Globe(rbexp.Sphere):\n"
        "    def __init__(self, radius):\n        super().__init__(2, radius)\n",
    )
    (entry,) = folder.trial("~sweep manifolds.tube._target_=globe.Globe").entries
    assert entry.label == "tube"
