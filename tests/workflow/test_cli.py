import io
import shutil
import tomllib
from pathlib import Path

import pytest

from rbexp.cli import main
from rbexp.cli.init import STUDY_ITEMS
from rbexp.study.plan import load_study
from rbexp.study.store import cell_store
from rbexp.workflow.jobs import Jobs
from rbexp.workflow.stamps import write_stamp


@pytest.fixture
def rbexp(study, monkeypatch, capsys):
    """Run the command in a study whose one experiment is `tiny`; returns what it prints."""
    for file in study.root.glob("conf/experiment/*"):
        if file.stem != "tiny":
            file.unlink()
    monkeypatch.chdir(study.root)

    def rbexp(*arguments, answer=""):
        capsys.readouterr()
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        main(arguments)
        return capsys.readouterr().out

    return rbexp


def pretend_to_run(study, overrides=""):
    """Leave the folders and the stamp of a run of `tiny`; returns the names of its cells."""
    plan = load_study(study.root, ["tiny"], overrides)
    for cell in plan.cells.values():
        cell_store(study.root, cell).mkdir(parents=True, exist_ok=True)
    stamp = study.root / Jobs(plan).stamp("statistics", "tiny")
    stamp.parent.mkdir(parents=True, exist_ok=True)
    write_stamp(plan.experiments["tiny"], str(stamp))
    return set(plan.cells)


def on_disk(study):
    return {folder.name for folder in study.root.glob("data/cells/*")}


def test_init_never_overwrites(rbexp, study):
    study.write("Snakefile", "mine")
    shutil.rmtree(study.root / "profiles")
    with pytest.raises(SystemExit, match="already has Snakefile"):
        rbexp("init", ".")
    assert (study.root / "Snakefile").read_text() == "mine"
    assert not (study.root / "profiles").exists()


def test_the_wheel_carries_what_init_copies():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    carried = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert carried == {item: f"rbexp/template/{item}" for item in STUDY_ITEMS}


def test_list_shows_the_studys_names_or_else_the_shipped_ones(rbexp, tmp_path, monkeypatch):
    assert {"tiny", "so3", "weak2", "corner"} <= set(rbexp("list").split())
    monkeypatch.chdir(tmp_path)
    assert {"methods", "so3"} <= set(rbexp("list").split())


def test_plan_tells_done_cells_from_the_rest(rbexp, study):
    done = pretend_to_run(study)
    lines = rbexp("plan", "tiny", "--overrides", "n_div=[4,8,16]").splitlines()
    assert lines[0] == "tiny: 6 cells, 4 done"
    assert {line.split()[1] for line in lines if line.split()[0] == "done"} == done
    assert lines[-1].startswith("To run: 2 of 6 cells, roughly")
    assert rbexp("plan", "tiny", "--summary") == "tiny: 4 cells, 4 done\nEvery cell is done.\n"


def test_plan_refuses_a_mistake(rbexp):
    with pytest.raises(SystemExit, match="Configuration error.*tiny"):
        rbexp("plan", "tyni")


@pytest.mark.parametrize("answer", ["", "\n", "n\n", "yesterday\n"])
def test_prune_shows_and_removes_nothing_without_consent(rbexp, study, answer):
    old, current = pretend_to_run(study, "seed=1"), pretend_to_run(study)
    output = rbexp("prune", answer=answer)
    assert all(name in output for name in old) and not any(name in output for name in current)
    assert on_disk(study) == old | current


@pytest.mark.parametrize(("flags", "answer"), [((), "y\n"), (("--yes",), "")])
def test_prune_keeps_what_is_configured_last_run_or_named(rbexp, study, flags, answer):
    configured, old, named, latest = (pretend_to_run(study, f"seed={seed}") for seed in range(4))
    output = rbexp("prune", "--keep", "tiny", "seed=2", *flags, answer=answer)
    assert on_disk(study) == configured | named | latest
    assert all(name in output for name in old)
    assert "Keeping 4 cells that only the latest run of tiny uses" in output


def test_prune_minds_only_its_own_files(rbexp, study):
    old, current = pretend_to_run(study, "seed=1"), pretend_to_run(study)
    (study.root / "data/cells/notes").mkdir()
    for folder in [path for path in study.root.rglob("*") if path.is_dir()]:
        (folder / ".DS_Store").write_bytes(b"\0\0\0\1Bud1\xff\xfe")
    (study.root / "data/stamps/statistics/tiny/Thumbs.db").write_bytes(b"\xd0\xcf")
    rbexp("prune", "--yes")
    assert old and on_disk(study) == current | {"notes", ".DS_Store"}
    assert pretend_to_run(study) == current


def test_prune_stops_at_a_config_it_cannot_read(rbexp, study):
    cells = pretend_to_run(study)
    study.write("conf/experiment/tiny.yaml", "manifolds: [")
    with pytest.raises(SystemExit, match="tiny.yaml"):
        rbexp("prune", "--yes")
    assert on_disk(study) == cells
