"""`rbexp prune`: remove the cells that nothing uses, once the user has seen them and agreed."""

import re
from pathlib import Path

from rbexp.cli.units import cells_text, megabytes
from rbexp.config.catalog import Catalog
from rbexp.study.plan import load_study
from rbexp.study.store import CELLS, discard
from rbexp.workflow.stamps import latest_cells
from rbexp.workflow.startup import experiment_names

# A cell's folder, or what an interrupted removal left of one. Other folders are not ours to remove.
OURS = re.compile(r".+-[0-9a-f]{12}|\..+\.partial")


def prune(root: Path, keep: list[tuple[str, str]], yes: bool) -> None:
    experiments = Catalog(root).names("experiment")
    wanted = set(load_study(root, experiments).cells)
    for names, overrides in keep:
        wanted.update(load_study(root, experiment_names(names), overrides).cells)
    found = sorted((root / CELLS).glob("*"))
    folders = [folder for folder in found if OURS.fullmatch(folder.name) and folder.is_dir()]
    unused = [folder for folder in folders if folder.name not in wanted]
    for experiment in experiments:
        latest = latest_cells(root, experiment)
        if count := sum(folder.name in latest for folder in unused):
            print(f"Keeping {cells_text(count)} that only the latest run of {experiment} uses.")
        unused = [folder for folder in unused if folder.name not in latest]
    if not unused:
        print("Nothing to remove.")
        return

    sizes = {folder: _megabytes(folder) for folder in unused}
    print("Neither an experiment in conf/ nor its latest run uses these cells:")
    for folder, size in sizes.items():
        print(f"  {megabytes(size):>9}  {folder.relative_to(root)}")
    print("Cells of earlier runs with overrides are among them; --keep spares those of a run.")
    amount = f"{cells_text(len(unused))} ({megabytes(sum(sizes.values()))})"
    if not (yes or _agrees(f"Remove {amount}? [y/N] ")):
        print("Nothing was removed.")
        return
    for folder in unused:
        discard(folder)
    print(f"Removed {amount}.")


def _megabytes(folder: Path) -> float:
    """The space on disk, which for a small store is many times the size of its files."""
    files = (file.lstat() for file in folder.rglob("*"))
    return sum(max(file.st_size, 512 * getattr(file, "st_blocks", 0)) for file in files) / 1e6


def _agrees(question: str) -> bool:
    try:
        return input(question).strip().lower() in ("y", "yes")
    except EOFError:
        print()
        return False
