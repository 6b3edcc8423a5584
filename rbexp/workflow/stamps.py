"""Stamps tell Snakemake that an experiment's statistics or report are out of date.

A stamp is a file named by a digest of all that a stage depends on besides the cell stores, and
writing one removes the one before. So any change, and any change back, gives the stage a new
input, whether or not Snakemake's own records survive. A stamp lists the experiment's cells.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

from rbexp.study.model import Experiment, Study

STAMPS = Path("data/stamps")
PACKAGE = Path(__file__).parents[1]


def folder(stage: str, experiment: str) -> Path:
    return STAMPS / stage / experiment


def digests(study: Study) -> dict[tuple[str, str], str]:
    """The digest of each stage ("statistics", "report") and experiment."""
    layers = [
        PACKAGE / layer for layer in ("geometry", "sde", "reference", "config", "study", "analysis")
    ]
    published = study.root / "data/paper"
    code = {
        "statistics": _contents([*_files(layers, "*.py"), *_files([published], "*.csv")]),
        "report": _contents(_files([PACKAGE / "report"], "*")),
    }
    return {
        (stage, name): hashlib.sha256(source + _describe(experiment)).hexdigest()[:16]
        for name, experiment in study.experiments.items()
        for stage, source in code.items()
    }


def write_stamp(experiment: Experiment, stamp: str) -> None:
    for old in Path(stamp).parent.iterdir():
        old.unlink()
    names = "".join(f"{entry.cell.name}\n" for entry in experiment.entries)
    Path(stamp).write_text(names, encoding="utf-8")


def latest_cells(root: Path, experiment: str) -> set[str]:
    """The cells of an experiment's latest run, with whatever overrides it had."""
    stamps = (root / folder("statistics", experiment)).glob("*")
    return {name for stamp in stamps for name in stamp.read_text(encoding="utf-8").splitlines()}


def _describe(experiment: Experiment) -> bytes:
    entries = [(e.manifold, e.label, e.integrator, e.cell.name) for e in experiment.entries]
    return json.dumps({**vars(experiment), "entries": entries}).encode()


def _files(folders: Iterable[Path], pattern: str) -> list[Path]:
    files = (file for folder in folders for file in sorted(folder.rglob(pattern)))
    return [file for file in files if file.is_file() and file.parent.name != "__pycache__"]


def _contents(files: Iterable[Path]) -> bytes:
    return b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)
