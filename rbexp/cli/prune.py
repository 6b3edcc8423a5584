"""`rbexp prune`: remove the cells that nothing uses, once the user has seen them and agreed."""

from pathlib import Path

from rbexp.cli.units import cells_text, megabytes
from rbexp.config.catalog import Catalog
from rbexp.study.plan import load_study
from rbexp.study.store import CELLS, discard
from rbexp.workflow.stamps import latest_cells
from rbexp.workflow.startup import experiment_names


def prune(root: Path, keep: list[tuple[str, str]], yes: bool) -> None:
    experiments = Catalog(root).names("experiment")
    wanted = set(load_study(root, experiments).cells)
    for names, overrides in keep:
        wanted.update(load_study(root, experiment_names(names), overrides).cells)
    folders = sorted(folder for folder in (root / CELLS).glob("*") if folder.is_dir())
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
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6


def _agrees(question: str) -> bool:
    try:
        return input(question).strip().lower() in ("y", "yes")
    except EOFError:
        print()
        return False
