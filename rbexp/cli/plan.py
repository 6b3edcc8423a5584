"""`rbexp plan`: what a run would do."""

from pathlib import Path

from rbexp.cli.units import cells_text, duration, megabytes
from rbexp.study import sizing
from rbexp.study.plan import load_study
from rbexp.study.store import cell_store
from rbexp.workflow.startup import experiment_names


def plan(root: Path, experiments: list[str], overrides: str, summary: bool) -> None:
    study = load_study(root, experiment_names(experiments), overrides)
    to_do = {
        name: cell for name, cell in study.cells.items() if not cell_store(root, cell).exists()
    }
    for experiment in study.experiments.values():
        names = dict.fromkeys(entry.cell.name for entry in experiment.entries)
        done = sum(name not in to_do for name in names)
        print(f"{experiment.name}: {cells_text(len(names))}, {done} done")
        for name in () if summary else names:
            state = duration(sizing.size(to_do[name], root).seconds) if name in to_do else "done"
            print(f"  {state:>8}  {name}")
    if not to_do:
        print("Every cell is done.")
        return
    seconds = sizing.total_seconds(list(to_do.values()), root)
    space = sum(sizing.size(cell, root).megabytes for cell in to_do.values())
    print(
        f"To run: {len(to_do)} of {cells_text(len(study.cells))}, "
        f"roughly {duration(seconds)} on one core and {megabytes(space)} on disk."
    )
