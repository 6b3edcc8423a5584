"""Studies in temporary folders, driven through the commands that a user would type."""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from rbexp.cli.init import init
from rbexp.study.plan import load_study
from rbexp.study.run import run_cell
from rbexp.study.store import open_store

# Four cells that share one kernel, so that a run costs little more than starting Snakemake.
TINY = """\
manifolds: {s2: {costs: {height: "x[0]"}}}
integrators: ito
t_final: [0.5, 1]
n_div: [4, 8]
n_path: 300
"""

# Both kinds of quote, an interpolation, a backslash, and what a shell would run.
AWKWARD = r"""+title="it's \"`true` $(true)\"" n_path=12 n_div=${n_path} +costs.side='x[1]'"""

# What `rbexp init` of version 0.1.0 lays out, but for data/paper. Never update it.
RELEASED = Path(__file__).with_name("released")

# Importing takes three times as long as a tiny run, so most runs are forks of a process that has.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(
    [
        *("snakemake.cli", "snakemake.report.html_reporter", "smart_open", "yte"),
        *("rbexp.config.experiments", "rbexp.study.naming", "rbexp.study.build"),
        *("rbexp.sde.simulate", "rbexp.workflow.dispatch", "rbexp.study.aggregate"),
        *("rbexp.analysis.statistics", "rbexp.report.experiment"),
        *("scipy.linalg", "scipy.special", "matplotlib.style", "matplotlib.backends.backend_svg"),
    ]
)
IN_FORK = """
import gc, os, sys
gc.freeze()
os.chdir(root)
os.environ.update(env)
os.dup2(os.open(output, os.O_WRONLY), 1)
os.dup2(1, 2)
"""


class StudyFolder:
    awkward = AWKWARD

    def __init__(self, root, python=sys.executable):
        self.prelude = ""  # Python that a forked Snakemake runs first
        self.root, self.python = root, Path(python)
        self.env = os.environ | {"PATH": f"{self.python.parent}{os.pathsep}{os.environ['PATH']}"}

    @classmethod
    def create(cls, parent):
        study = cls(parent / "étude n° 1")
        init(study.root)
        study.write("conf/experiment/tiny.yaml", TINY)
        return study

    def take_released_files(self):
        for item in ("workflow", "profiles", "conf"):
            shutil.rmtree(self.root / item)
        shutil.copytree(RELEASED, self.root, dirs_exist_ok=True)
        self.write("conf/experiment/tiny.yaml", TINY)

    def write(self, name, text):
        (self.root / name).write_text(text, encoding="utf-8")

    def command(self, *arguments, experiment="tiny", cores=1, **config):
        settings = [f"{k}={v}" for k, v in {"experiment": experiment, **config}.items()]
        program = [self.python, "-m", "snakemake"]
        return [*program, *arguments, "--cores", str(cores), "--config", *settings]

    def run(self, command, fails=False):
        """All that a command prints, once it has succeeded or failed as expected."""
        done = subprocess.run(
            command,
            cwd=self.root,
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=900,
        )
        assert bool(done.returncode) == fails, done.stdout
        return done.stdout

    def fork(self, code, fails=False):
        """As `run`, for Python code."""
        with tempfile.NamedTemporaryFile("r", encoding="utf-8") as output:
            names = {"root": self.root, "env": self.env, "output": output.name}
            process = FORKS.Process(target=exec, args=(IN_FORK + code, names))
            process.start()
            process.join(900)
            printed = output.read()
        assert process.exitcode is not None and bool(process.exitcode) == fails, printed
        return printed

    def snakemake(self, *arguments, fails=False, prefix=None, **config):
        """With a `prefix`, even an empty one, the command starts as it does for a user."""
        command = self.command(*arguments, **config)
        if prefix is not None:
            return self.run([*prefix, *command], fails)
        main = f"sys.argv[1:] = {command[3:]!r}\nfrom snakemake.cli import main\nmain()"
        return self.fork(f"{self.prelude}\n{main}", fails)

    @staticmethod
    def job_counts(output):
        """The table of jobs by rule that Snakemake prints."""
        return {rule: int(n) for rule, n in re.findall(r"^(\w+) +(\d+)$", output, re.MULTILINE)}

    def stores(self):
        """For each finished cell, what changes if its store is written again."""
        files = self.root.glob("data/cells/*/cell.zarr/zarr.json")
        return {file.parents[1].name: file.stat().st_mtime_ns for file in files}

    def numbers(self):
        cells = self.root / "data/cells"
        return {name: open_store(cells / name / "cell.zarr") for name in self.stores()}

    def table(self):
        """The tiny experiment's cells.csv, without its timings."""
        return pd.read_csv(self.root / "reports/tiny/cells.csv").drop(columns="seconds_per_path")

    def simulate_directly(self, experiment="tiny", overrides=""):
        """The undisturbed run: a plain loop over the cells, without Snakemake."""
        for cell in load_study(self.root, [experiment], overrides).cells.values():
            run_cell(cell, self.root)

    def assert_same_numbers(self, other):
        ours, theirs = self.numbers(), other.numbers()
        assert ours and set(ours) == set(theirs)
        for name in ours:
            xr.testing.assert_equal(ours[name], theirs[name])


@pytest.fixture(scope="session")
def study_folder():
    return StudyFolder


@pytest.fixture
def study(tmp_path):
    """A new study, in a folder with spaces and accents."""
    return StudyFolder.create(tmp_path)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The cells of `tiny` from a plain loop. Tests must not change it."""
    study = StudyFolder.create(tmp_path_factory.mktemp("undisturbed"))
    study.simulate_directly()
    return study


@pytest.fixture
def twin(tmp_path):
    """A second one, for the numbers of an undisturbed run."""
    return StudyFolder.create(tmp_path / "twin")


@pytest.fixture(scope="session")
def require():
    """Skip a system test that lacks something; under .ci/run, fail it."""

    def require(found, what):
        if not found:
            (pytest.fail if os.environ.get("RBEXP_REQUIRE_SYSTEM") else pytest.skip)(
                f"needs {what}"
            )
        return found

    return require
