"""One experiment, composed for each manifold at each point of its axes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rbexp.config.axes import COMMAS, Axis, Group, Shown, with_axes
from rbexp.config.compose import Composed, Composer, merge_run, selections
from rbexp.config.ends import check_bridge
from rbexp.config.errors import ConfigError
from rbexp.config.grid import GRID_KEYS, WHOLE_KEYS, check_cells, grid_values, read_grid
from rbexp.config.interpolation import Namespace, is_literal
from rbexp.config.measures import Start, check_cell
from rbexp.config.node import Node
from rbexp.config.problems import Reader
from rbexp.config.selection import Selector
from rbexp.config.settings import Formula, Settings
from rbexp.config.text import fold

#: For each group of axes, which of its values is taken.
_Point = dict[int, int]


class Row(NamedTuple):
    """One cell of a grid, with the `seed` as the user wrote it."""

    manifold: str
    label: str
    integrator: str
    settings: Settings
    seed: int
    axes: dict[str, Shown]
    exact: dict[str, Formula]


def select_manifolds(selector: Selector, layers: Sequence[Node]) -> dict[str, Node]:
    keys = [layer.value for layer in layers]
    selected = selector.select(
        selections(keys, "manifolds", Namespace(merge_run(keys))), "manifold"
    )
    return {key: name for key, (name, _) in selected.items()}


class Sweep:
    """The cells of the experiment `name`, in a run that has `earlier` cells already."""

    def __init__(
        self, composer: Composer, reader: Reader, name: str, layers: list[Node], earlier: int
    ) -> None:
        self.composer, self.reader, self.name, self.earlier = composer, reader, name, earlier
        self.source = composer.catalog.file("experiment", name)
        self.steps = with_axes(layers)
        self.groups = {k: step for k, step in enumerate(self.steps) if not isinstance(step, Node)}
        self.manifolds = select_manifolds(composer.selector, self._layers({}))
        self.rows: dict[tuple[Any, ...], Row] = {}
        self.config: dict[str, Any] = {}
        self.starts: dict[str, Start] = {}
        self.effective: set[str] = set()
        self.own_labels: dict[str, set[str]] = defaultdict(set)

    def _layers(self, point: _Point) -> list[Node]:
        layers = []
        for k, step in enumerate(self.steps):
            layers += (
                [step] if isinstance(step, Node) else [a.layers[point.get(k, 0)] for a in step]
            )
        return layers

    def _points(self, groups: list[int]) -> list[_Point]:
        sizes = [len(self.groups[k][0].layers) for k in groups]
        check_cells(math.prod(sizes), self.source)
        points = itertools.product(*map(range, sizes))
        return [dict(zip(groups, point, strict=True)) for point in points]

    def _compositions(self, name: Node) -> Iterator[tuple[Composed, list[_Point]]]:
        """The manifold at each point, with the points that differ from it in numbers alone.

        Composing is slow, and a swept seed or `n_path` needs none unless something refers to it.
        """
        groups = [k for k, group in self.groups.items() if _may_reach(group, name.value)]
        numbers = [k for k in groups if _is_numeric(self.groups[k])]
        keys = {axis.name for k in numbers for axis in self.groups[k]}
        outer, inner = self._points([k for k in groups if k not in numbers]), self._points(numbers)
        check_cells(len(outer) * len(inner), self.source)
        for point in outer:
            composed = self.composer.compose(self._layers(point), name)
            points = [point | rest for rest in inner]
            if keys & composed.mentioned:
                yield from ((self.composer.compose(self._layers(p), name), [p]) for p in points)
            else:
                yield composed, points

    def _at(self, composed: Composed, point: _Point) -> tuple[dict[str, Node], dict[str, Shown]]:
        """The run keys at a point, and the values of the axes there."""
        run, values = dict(composed.run), {}
        for k, index in point.items():
            for axis in self.groups[k]:
                if axis.name in run and run[axis.name] is axis.layers[0].value.get(axis.name):
                    run[axis.name] = axis.layers[index].value[axis.name]
                if axis.own_column:
                    values[axis.name] = axis.shown[index]
        return run, values

    def _add(self, composed: Composed, points: list[_Point]) -> None:
        name, cells = composed.manifold.name, []
        for run, values in (self._at(composed, point) for point in points):
            cells += [(*cell, values, run) for cell in read_grid(run, self.source)]
            count = self.earlier + len(self.rows) + len(cells) * len(composed.integrators)
            check_cells(count, self.source)
        subject = self.reader.subject(composed, max(cell[1]["t_final"] for cell in cells))
        self.starts.setdefault(subject.manifold.key, subject.start)
        size = math.prod(subject.start.process.manifold.shape)
        written, given = self.reader.labels(composed)
        label = written or given or name
        if written is None:
            self.own_labels[name].add(label)
        for part in composed.integrators:
            integrator = self.reader.integrator(part, subject, name)
            effective = composed.axes | part.axes
            self.effective |= effective
            for seed, grid, values, run in cells:
                axes = {axis: value for axis, value in values.items() if axis in effective}
                settings = subject.settings(integrator, grid)
                if settings.x_end is not None:
                    check_bridge(settings, run, composed.costs)
                check_cell(settings, run, composed.costs, size)
                # Where an axis does not apply, all its values give this one row.
                key = name, part.name, grid["t_final"], grid["n_div"], *subject.costs, *axes.items()
                self.rows[key] = Row(name, label, part.name, settings, seed, axes, subject.exact)
            first = {"label": label, **settings.to_json(), "integrators": {}}
            first |= {"exact": subject.exact} if subject.exact else {}
            self.config.setdefault(name, first | grid_values(composed.run)).pop("integrator", None)
            self.config[name]["integrators"].setdefault(part.name, integrator.to_json())

    def _place(self, composed: Composed, point: _Point) -> str:
        """Where in the sweep an error arose, as the end of its message."""
        axes = [(a, k) for g, k in point.items() for a in self.groups[g] if not _is_numeric((a,))]
        shown = [f"{a.name}={a.shown[k]}" for a, k in axes if a.name in composed.axes]
        commas = any(a.node.is_override and not isinstance(a.shown[k], str) for a, k in axes)
        return f" (at {', '.join(shown)}{COMMAS if commas else ''})" if shown else ""

    def _distinct_rows(self) -> list[Row]:
        """The rows, with its name beside a manifold's label if another one has that label too."""
        users = defaultdict(set)
        for row in self.rows.values():
            users[row.label].add(row.manifold)
        return [
            row._replace(label=f"{row.label} ({row.manifold})")
            if len(users[row.label]) > 1 and row.label in self.own_labels[row.manifold]
            else row
            for row in self.rows.values()
        ]

    def _note_idle_axes(self) -> None:
        """An axis must change something, unless a later override has taken its key away."""
        selector = self.composer.selector
        for k, group in self.groups.items():
            for axis in group:
                applies = axis.name in self.effective or not axis.own_column
                if applies or self.may_have_lost(axis.path[-1], k):
                    selector.used(axis.node, f"axis {axis.name}")
                else:
                    selector.unused(axis.node, f"axis {axis.name}", _idle)

    def run(self) -> list[Row]:
        """Compose, read and check every cell."""
        for name in self.manifolds.values():
            for composed, points in self._compositions(name):
                try:
                    self._add(composed, points)
                except ConfigError as error:
                    raise ConfigError(f"{error}{self._place(composed, points[0])}") from None
        self._note_idle_axes()
        return self._distinct_rows()

    def live_groups(self) -> list[list[Axis]]:
        """After `run`, the groups without their axes that apply nowhere."""
        return [
            [axis for axis in group if axis.name in self.effective or not axis.own_column]
            for group in self.groups.values()
        ]

    def may_have_lost(self, key: str = "", start: int = 0) -> bool:
        """Whether an override from step `start` on can have taken `key`, or anything, away."""
        harmless = {*GRID_KEYS, *WHOLE_KEYS} - {key, "sweep"}
        layers = (step for step in self.steps[start:] if isinstance(step, Node))
        return any(layer.is_override and not set(layer.value) <= harmless for layer in layers)


def _idle(name: str, _: set[str]) -> str:
    return f"the {name} changes nothing: no manifold, process or reference here has that key"


def _may_reach(group: Group, manifold: str) -> bool:
    return any(a.path[0] != "manifolds" or fold(a.path[1]) == fold(manifold) for a in group)


def _is_numeric(group: Group) -> bool:
    return all(
        axis.path == [axis.name] and axis.name in GRID_KEYS and all(map(is_literal, axis.layers))
        for axis in group
    )
