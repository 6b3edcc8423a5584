"""From `conf/` and overrides to each experiment's checked grid of settings."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rbexp.config import targets
from rbexp.config.catalog import Catalog
from rbexp.config.compose import EXPERIMENT_KEYS, Composer, merge_run, prose, selections
from rbexp.config.errors import ConfigError
from rbexp.config.grid import grid_values
from rbexp.config.interpolation import Namespace, is_literal
from rbexp.config.measures import read_cloud
from rbexp.config.node import Node
from rbexp.config.overrides import parse_overrides
from rbexp.config.plot import Plot, read_plot
from rbexp.config.problems import Reader
from rbexp.config.selection import Selector, choices
from rbexp.config.settings import DENSITY
from rbexp.config.sweep import Row, Sweep, select_manifolds
from rbexp.config.text import fold, unknown
from rbexp.sde.cost import entry_names

REPORTS = ("methods", "heat_kernel", "uniform", "convergence", "digits")


class Grid(NamedTuple):
    """An experiment before its cells have names. `study.model.Experiment` describes the fields."""

    name: str
    title: str
    description: str
    reports: tuple[str, ...]
    config: dict[str, Any]
    rows: list[Row]
    axes: tuple[str, ...]
    linked: tuple[tuple[str, ...], ...]
    plot: Plot


def read_experiments(root: Path, names: Sequence[str] | None, overrides: str) -> list[Grid]:
    """The named experiments, but for any that the overrides leave without a manifold."""
    targets.refresh(root)
    catalog = Catalog(root)
    composer, reader = Composer(catalog, Selector()), Reader(root)
    changes = _spelled(parse_overrides(overrides, catalog))
    files = {x.value: _spelled(catalog.layers("experiment", x)) for x in _selected(composer, names)}
    owned = {name: set(select_manifolds(Selector(), layers)) for name, layers in files.items()}
    grids: list[Grid] = []
    for name, layers in files.items():
        foreign = set().union(*owned.values()) - owned[name]
        layers = [*layers, *(_narrowed(layer, foreign) for layer in changes)]
        sweep = Sweep(composer, reader, name, layers, sum(len(grid.rows) for grid in grids))
        if sweep.manifolds:
            grids.append(_grid(sweep))
        elif not any("manifolds" in layer.value for layer in changes):
            raise sweep.source.error("manifolds: is missing; name at least one")
    composer.selector.check_all_used()
    if not grids:
        raise changes[-1].error("the overrides leave no manifold to run")
    return grids


def _selected(composer: Composer, names: Sequence[str] | None) -> list[Node]:
    catalog = composer.catalog
    if names is None:
        listed = selections((layer.value for layer in composer.base), "experiments", Namespace({}))
        node = listed[-1] if listed else Node(None, catalog.main().source, "experiments")
    else:
        node = Node.of([names] if isinstance(names, str) else list(names), "", "experiment")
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


def _spelled(layers: Sequence[Node]) -> list[Node]:
    return [layer.holding(layer.fields(EXPERIMENT_KEYS, others=True)) for layer in layers]


def _narrowed(override: Node, foreign: set[str]) -> Node:
    """`manifolds=[a, b]` without the names that belong only to the run's other experiments."""
    node = override.value.get("manifolds")
    if node is None or node.action != "set":
        return override
    kept = [
        name if changes is None else name.holding({name.value: changes})
        for key, (name, changes) in choices(node).items()
        if key not in foreign
    ]
    return override.holding({"manifolds": node.holding(kept)})


def _grid(sweep: Sweep) -> Grid:
    rows, live = sweep.run(), sweep.live_groups()
    axes = {axis.name: axis.shown for group in live for axis in group if axis.own_column}
    linked = tuple(tuple(axis.name for axis in group) for group in live if len(group) > 1)
    fixed = [step for step in sweep.steps if isinstance(step, Node)]
    shared = merge_run(layer.value for layer in (*sweep.composer.base, *fixed))
    page, scope = sweep.source.holding(shared).given(), Namespace(shared)
    title = prose(page["title"], scope) if "title" in page else sweep.name
    described = "description" in page and page["description"].value != ""
    description = prose(page["description"], scope) if described else ""
    listed = page["reports"].items() if "reports" in page else []
    reports = tuple(dict.fromkeys(item.choice("report", REPORTS) for item in listed))
    shapes = {(name, cost.shape) for row in rows for name, cost in row.settings.costs.items()}
    costs = {each for name, shape in shapes for each in (name, *entry_names(name, shape))}
    costs |= {DENSITY for row in rows if row.settings.x_end is not None}
    lost = sweep.may_have_lost() or sum(map(len, live)) < sum(map(len, sweep.groups.values()))
    plot = read_plot(
        page.get("plot"),
        axes,
        costs,
        lost,
        lambda cloud: read_cloud(scope.resolve(cloud), list(sweep.starts.values())),
    )
    config: dict[str, Any] = {"title": title, "description": description, "reports": list(reports)}
    config |= grid_values({key: node for key, node in shared.items() if is_literal(node)})
    config |= {"manifolds": sweep.config} | ({"sweep": axes} if axes else {})
    return Grid(sweep.name, title, description, reports, config, rows, tuple(axes), linked, plot)
