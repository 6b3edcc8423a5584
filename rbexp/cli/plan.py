"""`rbexp plan`: what a run would do, and how long it would take."""

from collections.abc import Iterator
from pathlib import Path

from snakemake.utils import available_cpu_count

from rbexp.cli.units import cells_text, duration, megabytes
from rbexp.study.model import Entry, Experiment
from rbexp.study.plan import load_study
from rbexp.workflow import sizing
from rbexp.workflow.jobs import Jobs
from rbexp.workflow.startup import experiment_names

SHOWN_VALUES = 8


def plan(root: Path, experiments: list[str], overrides: str, summary: bool) -> None:
    jobs = Jobs(load_study(root, experiment_names(experiments), overrides))
    for experiment in jobs.study.experiments.values():
        entries = {entry.cell.name: entry for entry in experiment.entries}
        done = len(entries.keys() - jobs.pending)
        print(f"{experiment.name}: {cells_text(len(entries))}, {done} done")
        for line in _axes(experiment):
            print(f"  {line}")
        for name, entry in () if summary else entries.items():
            state = duration(jobs.sizes[name].seconds) if name in jobs.pending else "done"
            if name in jobs.pending and entry.cell.settings.region:
                state = f"< {state}"
            print(f"  {state:>8}  {name}  {_point(entry)}".rstrip())
    if not jobs.pending:
        print("Every cell is done.")
        return
    space = sum(jobs.sizes[name].stored_megabytes + sizing.STORE_MEGABYTES for name in jobs.pending)
    cores = available_cpu_count()
    on_all = f"; {duration(wall_seconds(jobs, cores))} on {cores} cores" if cores > 1 else ""
    print(
        f"To run: {len(jobs.pending)} of {cells_text(len(jobs.study.cells))}, roughly "
        f"{duration(wall_seconds(jobs, 1))} on one core and {megabytes(space)} on disk{on_all}."
    )
    if any(jobs.cell(name).settings.region for name in jobs.pending):
        print("That is if no path leaves its region. A path that has left takes no more time.")


def wall_seconds(jobs: Jobs, cores: int) -> float:
    """The time of the whole run, from the start of Snakemake to the last page."""
    cells = [jobs.sizes[name] for name in jobs.pending]
    pieces = [jobs.sizes[name].seconds / len(jobs.shards(name)) for name in jobs.pending]
    bookkeeping = sizing.JOB_SECONDS * len(jobs.pending & jobs.own_job)
    simulating = max((sizing.total_seconds(cells) + bookkeeping) / cores, *pieces)
    reports = [
        sizing.report_seconds(experiment)
        for experiment in jobs.study.experiments.values()
        if any(entry.cell.name in jobs.pending for entry in experiment.entries)
    ]
    return sizing.START_SECONDS + simulating + max(sum(reports) / cores, *reports)


def _axes(experiment: Experiment) -> Iterator[str]:
    """A line for each of the experiment's own axes, or for each group that moves together."""
    groups = {name: group for group in experiment.linked for name in group}
    for group in dict.fromkeys(groups.get(name, (name,)) for name in experiment.axes):
        points = ([e.axes[name] for name in group if name in e.axes] for e in experiment.entries)
        values = list(dict.fromkeys(_together(point) for point in points if point))
        if len(values) > SHOWN_VALUES:
            values[SHOWN_VALUES - 2 :] = ["...", f"{values[-1]} ({len(values)} values)"]
        yield f"{_together(list(group))}: {', '.join(values)}"


def _together(values: list) -> str:
    text = ", ".join(map(_text, values))
    return f"({text})" if len(values) > 1 else text


def _point(entry: Entry) -> str:
    return " ".join(f"{name}={_text(value)}" for name, value in entry.axes.items())


def _text(value: float | str) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
