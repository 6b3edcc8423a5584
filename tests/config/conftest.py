import shutil
from pathlib import Path

import pytest

from rbexp.study.plan import ConfigError, load_study

REPOSITORY = Path(__file__).parents[2]
TRIAL = """\
manifolds: [ball]
integrators: [ito]
t_final: [2.0]
n_div: [10]
n_path: 10000
"""
BALL = """\
type: Sphere
dim: 2
radius: 2.0
costs: {height: "x[2]"}
"""


class Folder:
    """A copy of conf/, with the small experiment `trial` on the manifold `ball`."""

    def __init__(self, root):
        self.root = root
        shutil.copytree(REPOSITORY / "conf", root / "conf")
        self.write("conf/experiment/trial.yaml", TRIAL)
        self.write("conf/manifold/ball.yaml", BALL)

    def write(self, name, content):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)

    def read(self, name):
        return (self.root / name).read_text(encoding="utf-8")

    def edit(self, name, old, new):
        assert old in self.read(name)
        self.write(name, self.read(name).replace(old, new))

    def manifold(self, text):
        self.write("conf/manifold/ball.yaml", text)

    def load(self, overrides="", experiments=("trial",)):
        return load_study(self.root, experiments, overrides)

    def names(self, overrides="", experiments=("trial",)):
        return set(self.load(overrides, experiments).cells)

    def cell(self, overrides=""):
        (cell,) = self.load(overrides).cells.values()
        return cell

    def add(self, text):
        """Append to the experiment `trial`."""
        self.write(
            "conf/experiment/trial.yaml", self.read("conf/experiment/trial.yaml") + text + "\n"
        )

    def trial(self, overrides=""):
        return self.load(overrides).experiments["trial"]

    def error(self, overrides="", experiments=("trial",)):
        with pytest.raises(ConfigError) as caught:
            self.load(overrides, experiments)
        message = str(caught.value)
        assert "\n" not in message and len(message) < 400
        return message


@pytest.fixture
def repository():
    return REPOSITORY


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "study")


@pytest.fixture
def other_folder(tmp_path):
    return Folder(tmp_path / "Mes études [2] (é)")
