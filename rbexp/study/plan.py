"""From `conf/` and overrides to a checked study: its experiments and their cells."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rbexp.config import limits
from rbexp.config.catalog import Catalog
from rbexp.config.compose import Composed, compose
from rbexp.config.grid import grid_values, read_grid
from rbexp.config.node import Node
from rbexp.config.overrides import parse_overrides
from rbexp.config.text import fold, unknown
from rbexp.study.model import ConfigError, Entry, Experiment, Study

__all__ = ["ConfigError", "load_study"]

REPORTS = ("methods", "heat_kernel", "uniform", "convergence")


def load_study(root: Path, experiments: Sequence[str] | None = None, overrides: str = "") -> Study:
    """Read, check and expand the study at `root`, or raise `ConfigError`. Nothing is compiled.

    `experiments` are names in `conf/experiment/`, or `all`; None selects those that
    `conf/config.yaml` lists. `overrides` are in Hydra's grammar, separated by spaces.
    """
    root = Path(root).resolve()
    catalog = Catalog(root)
    composed = compose(catalog, _selected(catalog, experiments), parse_overrides(overrides))
    _check_grid_size(composed)

    from rbexp.study.cells import Expander  # imports JAX, which a misspelt name need not wait for

    expander = Expander(root)
    planned = {}
    for experiment in composed:
        entries: list[Entry] = []
        manifolds = {}
        for sweep in experiment.sweeps:
            grid = read_grid(sweep.run, experiment.source)
            expanded = expander.expand(sweep, grid)
            entries += expanded
            manifolds[sweep.manifold.name] = _resolved(expanded) | asdict(grid)
        planned[experiment.name] = _experiment(experiment, entries, manifolds)
    cells = {e.cell.name: e.cell for experiment in planned.values() for e in experiment.entries}
    return Study(root, planned, cells, expander.sources.seen)


def _selected(catalog: Catalog, experiments: Sequence[str] | None) -> list[Node]:
    main = catalog.main()
    if experiments is None:
        node = main.fields(["experiments"], others=True).get("experiments")
        node = node or Node(None, main.source, "experiments")
    else:
        names = [experiments] if isinstance(experiments, str) else list(experiments)
        node = Node.of(names, "", "experiment")
    selected: dict[str, Node] = {}
    known = catalog.names("experiment")
    for item in node.items():
        found = catalog.find("experiment", item.text())
        if found is None and fold(item.text()) != "all":
            raise item.error(unknown("name", item.text(), [*known, "all"]))
        selected |= {name: item.holding(name) for name in ([found] if found else known)}
    if not selected:
        raise node.error(f"name at least one of {', '.join(known)}")
    for name in selected:
        if not re.fullmatch(r"\w[\w.+-]*", name) or fold(name) == "all":
            raise ConfigError(
                f"{catalog.file('experiment', name).source}: rename this file; an experiment's "
                "name has only letters, digits and _ . + -, and is not 'all'"
            )
    return list(selected.values())


def _check_grid_size(composed: list[Composed]) -> None:
    total = 0
    for experiment in composed:
        for sweep in experiment.sweeps:
            total += read_grid(sweep.run, experiment.source).size * len(sweep.integrators)
            if total > limits.CELLS:
                raise experiment.source.error(
                    f"manifolds x integrators x t_final x n_div is past the limit of "
                    f"{limits.CELLS:,} cells"
                )


def _resolved(entries: list[Entry]) -> dict[str, Any]:
    settings = entries[0].cell.settings
    return {
        "label": entries[0].label,
        **{key: settings[key] for key in ("manifold", "process", "x0", "costs")},
        "integrators": {entry.integrator: entry.cell.settings["integrator"] for entry in entries},
    }


def _experiment(composed: Composed, entries: list[Entry], manifolds: dict[str, Any]) -> Experiment:
    fields = composed.fields
    title = fields["title"].text() if "title" in fields else composed.name
    described = "description" in fields and fields["description"].value != ""
    description = fields["description"].text() if described else ""
    listed = fields["reports"].items() if "reports" in fields else []
    reports = tuple(dict.fromkeys(item.choice("report", REPORTS) for item in listed))
    shared = {key: node for key, node in fields.items() if "${" not in str(node.plain())}
    config = {
        "title": title,
        "description": description,
        "reports": list(reports),
        **grid_values(shared),
        "manifolds": manifolds,
    }
    return Experiment(composed.name, title, description, reports, config, tuple(entries))
