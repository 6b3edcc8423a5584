"""From `conf/` and overrides to a checked study: its experiments and their named cells."""

from collections.abc import Sequence
from pathlib import Path

from rbexp.study.model import ConfigError, Entry, Experiment, Study

__all__ = ["ConfigError", "load_study"]


def load_study(root: Path, experiments: Sequence[str] | None = None, overrides: str = "") -> Study:
    """Read, check and expand the study at `root`, or raise `ConfigError`. No paths are run.

    `experiments` are names in `conf/experiment/`, or `all`; None selects those that
    `conf/config.yaml` lists. `overrides` are in Hydra's grammar, separated by spaces.
    """
    # These import JAX, which `rbexp --help` need not wait for.
    from rbexp.config.experiments import read_experiments
    from rbexp.study.naming import Namer

    root = Path(root).resolve()
    grids = read_experiments(root, experiments, overrides)
    namer, planned = Namer(root), {}
    for grid in grids:
        fields = grid._asdict()
        entries = tuple(
            Entry(
                row.manifold,
                row.label,
                row.integrator,
                namer.cell(row.settings, row.seed),
                row.axes,
                row.exact,
            )
            for row in fields.pop("rows")
        )
        code = namer.of_targets([grid.plot.cloud, *(entry.exact for entry in entries)])
        planned[grid.name] = Experiment(**fields, entries=entries, code=code)
    cells = {e.cell.name: e.cell for experiment in planned.values() for e in experiment.entries}
    return Study(root, planned, cells, namer.sources.seen)
