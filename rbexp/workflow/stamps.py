"""Stamps tell Snakemake that an experiment's statistics or report are out of date.

A stamp is a file named by a digest of all that a stage depends on besides the cell stores, and
writing one removes the one before. So any change, and any change back, gives the stage a new
input, whether or not Snakemake's own records survive. A stamp lists the experiment's cells.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

from rbexp.study.meaning import meaning
from rbexp.study.model import Experiment, Study

STAMPS = Path("data/stamps")
PACKAGE = Path(__file__).parents[1]
STATISTICS_CODE = ("engine", "geometry", "sde", "reference", "config", "study", "analysis")
# File managers and editors leave files of their own in any folder, so only these kinds count.
SUFFIXES = (".py", ".csv", ".json", ".html", ".css", ".js", ".tex", ".mplstyle")
DIGITS = 16


def folder(stage: str, experiment: str) -> Path:
    return STAMPS / stage / experiment


def digests(study: Study) -> dict[tuple[str, str], str]:
    """The digest of each stage ("statistics", "report") and experiment."""
    statistics = [*(PACKAGE / layer for layer in STATISTICS_CODE), study.root / "data/paper"]
    code = {"statistics": _contents(statistics), "report": _contents([PACKAGE / "report"])}
    described = {name: _describe(experiment) for name, experiment in study.experiments.items()}
    return {
        (stage, name): hashlib.sha256(f"{source} {text}".encode()).hexdigest()[:DIGITS]
        for name, text in described.items()
        for stage, source in code.items()
    }


def products(experiments: Iterable[str]) -> dict[str, list[str]]:
    """The marker of each job that comes after the cells, and the files that the job writes."""
    done = f"{STAMPS.as_posix()}/done"
    files = {f"{done}/front_page": ["reports/index.html"]}
    for name in experiments:
        report = f"reports/{name}"
        files[f"{done}/statistics/{name}"] = [f"data/{name}.zarr/zarr.json", f"{report}/cells.csv"]
        items = ("index.html", "tables", "figures")
        files[f"{done}/report/{name}"] = [f"{report}/{item}" for item in items]
    return files


def write_stamp(experiment: Experiment, stamp: str) -> None:
    for old in _stamps(Path(stamp).parent):
        old.unlink()
    names = "".join(f"{entry.cell.name}\n" for entry in experiment.entries)
    Path(stamp).write_text(names, encoding="utf-8")


def latest_cells(root: Path, experiment: str) -> set[str]:
    """The cells of an experiment's latest run, with whatever overrides it had."""
    stamps = _stamps(root / folder("statistics", experiment))
    return {name for stamp in stamps for name in stamp.read_text(encoding="utf-8").splitlines()}


def _stamps(parent: Path) -> list[Path]:
    return list(parent.glob("[0-9a-f]" * DIGITS))


def _describe(experiment: Experiment) -> str:
    entries = [vars(entry) | {"cell": entry.cell.name} for entry in experiment.entries]
    return json.dumps(vars(experiment) | {"entries": entries})


def _contents(folders: Iterable[Path]) -> str:
    parts = []
    for top in folders:
        for file in sorted(top.rglob("*")):
            name = file.relative_to(top).as_posix()
            if file.suffix in SUFFIXES and "/." not in f"/{name}":
                content = file.read_bytes()
                digest = hashlib.sha256(content).hexdigest()
                parts += [name, meaning(content)[0] if file.suffix == ".py" else digest]
    return " ".join(parts)
