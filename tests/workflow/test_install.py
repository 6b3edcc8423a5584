"""A clean environment outside the checkout can lay out a study and run it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.system

CHECKOUT = Path(__file__).parents[2]


def find_python(version):
    """An interpreter of that version on PATH, or else among pyenv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    candidates = [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]
    for python in filter(None, candidates):
        if subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            return python
    return None


@pytest.mark.parametrize(
    ("version", "pins"),
    [("3.11", ["--constraint", CHECKOUT / "constraints.txt"]), ("3.13", [])],
    ids=["3.11 pinned", "3.13 newest"],
)
def test_a_wheel_and_a_git_install_run_the_smoke_experiment(
    tmp_path, study_folder, require, monkeypatch, version, pins
):
    python = require(find_python(version), f"Python {version}")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    outside = study_folder(tmp_path, tmp_path / "venv/bin/python")
    outside.run([python, "-m", "venv", "venv"])
    outside.run([sys.executable, "-m", "build", "--outdir", "dist", CHECKOUT])
    (wheel,) = tmp_path.glob("dist/*.whl")

    for name, source in [("roue à", wheel), ("dépôt git", f"git+{CHECKOUT.as_uri()}")]:
        outside.run(["pip", "uninstall", "--yes", "rbexp"])
        outside.run(["pip", "install", *pins, source])
        outside.run(["rbexp", "init", name])
        study = study_folder(tmp_path / name, outside.python)
        assert "Warning" not in study.snakemake(experiment="smoke", cores=2, prefix=())
        assert study.numbers() and (study.root / "reports/index.html").exists()
        assert "Every cell is done" in study.run(["rbexp", "plan", "smoke"])
        assert (study.root / "data/paper/table1.csv").exists()
        study.snakemake("--report", "report.html", experiment="smoke", prefix=())
    head = study_folder(CHECKOUT).run(["git", "rev-parse", "HEAD"]).strip()
    assert {run.attrs["commit"] for run in study.numbers().values()} == {head}
