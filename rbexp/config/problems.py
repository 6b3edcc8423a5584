"""From composed keys to settings, checked by building them and blamed on the right key."""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rbexp.config import build, limits
from rbexp.config.arguments import read_arguments, try_expressions, with_defaults
from rbexp.config.arrays import read_array
from rbexp.config.blame import blame
from rbexp.config.compose import Composed, Part
from rbexp.config.constructors import base_class, find_constructor
from rbexp.config.ends import check_end
from rbexp.config.errors import ConfigError
from rbexp.config.factors import of_factors
from rbexp.config.measures import Start, read_costs, read_exact, read_region
from rbexp.config.node import Node
from rbexp.config.places import Place
from rbexp.config.settings import Component, CostFormulas, Formula, Settings
from rbexp.engine.precision import precision
from rbexp.geometry.fields import Kind, Outline
from rbexp.geometry.points import checked_points
from rbexp.sde import validation
from rbexp.sde.bridges.checks import check_integrator

Read = TypeVar("Read")


class Subject(NamedTuple):
    """What a cell simulates and measures, whatever its integrator and its grid."""

    manifold: Component
    process: Component
    x0: list[Any] | None
    costs: dict[str, CostFormulas]
    region: Formula | None
    x_end: list[Any] | None
    exact: dict[str, Formula]
    start: Start

    def settings(self, integrator: Component, grid: dict[str, Any]) -> Settings:
        own = {key: value for key, value in self._asdict().items() if key not in ("exact", "start")}
        # A bridge has no last points to keep.
        grid = grid | {"keep_final": grid["keep_final"] and self.x_end is None}
        return Settings(**own, integrator=integrator, **grid)


class Reader:
    """Reads and checks each distinct part once, however many cells share it."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._done: dict[Hashable, Any] = {}
        self._started: Counter[str] = Counter()

    def _once(self, read: Callable[..., Read], nodes: list[Any], *key: Hashable) -> Read:
        written = [(node.plain(), [x.word for x in node.leaves()]) for node in nodes if node]
        key = (*key, repr(written))
        if key not in self._done:
            self._done[key] = read()
        return self._done[key]

    def subject(self, composed: Composed, t_final: float) -> Subject:
        part, on = composed.manifold, f"on {composed.manifold.name}: "
        manifold = self._once(lambda: self._manifold(part), [part.node], "manifold")
        start, built = composed.run.get("x0"), build.manifold(manifold, self.root)
        x0, point = self._once(lambda: self._start(start, built, on), [start], "x0", manifold.key)
        place = build.place(manifold, x0, self.root)
        process = self._once(
            lambda: self._process(composed.process, place, x0 and point, t_final, on),
            [composed.process.node, start],
            *("process", manifold.key),
        )
        at = Start(build.process(process, place, self.root), point, on, self.root, place)
        end = composed.run.get("x_end")
        key = "x_end", manifold.key, process.key
        x_end = self._once(lambda: self._end(end, at, t_final), [end, start], *key)
        if not composed.costs and x_end is None:
            raise part.node.error(
                f"costs: {part.name} has none; give them here or in the experiment"
            )
        written, edge = [Node(composed.costs, ""), start], composed.run.get("region")
        costs = self._once(lambda: read_costs(composed.costs, at), written, "costs", manifold.key)
        exact = self._once(
            lambda: read_exact(composed.costs, costs, at, t_final), written, "exact", manifold.key
        )
        region = self._once(lambda: read_region(edge, at), [edge, start], "region", manifold.key)
        return Subject(manifold, process, x0, costs, region, x_end, exact, at)

    def integrator(self, part: Part, subject: Subject, manifold: str) -> Component:
        settings = self._once(lambda: self._arguments(part), [part.node], "integrator")

        def check() -> None:
            integrator = self._built("integrator", part, build.integrator, settings)
            with blame(part.node, self.root, f"{part.name} on {manifold}: "), precision():
                integrator.check(subject.start.process)
                if is_bridge:
                    check_integrator(integrator)

        is_bridge = subject.x_end is not None
        self._once(check, [], settings.key, subject.manifold.key, subject.process.key, is_bridge)
        return settings

    def labels(self, composed: Composed) -> tuple[str | None, str | None]:
        """The written label, if it is still true, and the one that the arguments give."""
        label, given, then = composed.label, self._outline(composed.manifold).label, None
        if label is not None and composed.labelled is not None:
            with suppress(ConfigError):  # its arguments may have been incomplete
                then = self._outline(composed.labelled).label
        if label is None or then is None or then == given:
            return label, given
        return None, label.replace(then, given) if given and then in label else given

    def _arguments(self, part: Part) -> Component:
        read = lambda: read_arguments(part.node, part.made_by, self.root)  # noqa: E731
        return self._once(read, [part.node], "arguments", part.made_by.name)

    def _outline(self, part: Part) -> Outline:
        outline = getattr(part.made_by.target, "outline", None)
        # The user's subclass of a library class need not have that class's arguments.
        if outline is None or (part.made_by.imported and outline.__module__.startswith("rbexp.")):
            return Outline()
        given = with_defaults(part.made_by, self._arguments(part).arguments)
        with blame(part.node, self.root):
            return outline(given | self._of_factors(part, self._outline))

    def _of_factors(self, part: Part, function: Callable[[Part], Any]) -> dict[str, Any]:
        """`function` of each of a manifold's factors, by their key."""

        def one(node: Node) -> Any:
            return function(Part(part.name, find_constructor(node, "manifold", self.root), node))

        return of_factors(part.node, part.made_by, one)

    def _built(self, role: str, part: Part, make: Callable[..., Any], *settings: Any) -> Any:
        with blame(part.node, self.root):
            built = make(*settings, self.root)
        if not isinstance(built, base := base_class(role)):
            cause = f"gives {type(built).__name__}, not an rbexp.{base.__name__}"
            raise part.node.value["_target_"].error(cause)
        return built

    def _manifold(self, part: Part) -> Component:
        settings, entries = self._arguments(part), self._outline(part).entries or 0
        if entries > limits.POINT_ENTRIES:
            counts = (name for name, key in part.made_by.keys.items() if key.kind is Kind.COUNT)
            raise part.node.value.get(next(counts, ""), part.node).error(
                f"a point has {entries:,} entries, past the limit of {limits.POINT_ENTRIES:,}"
            )
        self._of_factors(part, self._manifold)  # so that a fault is blamed on the factor's own key
        if isinstance(origin := settings.arguments.get("origin"), list):
            try_expressions(part.node, part.made_by, settings.arguments, origin)
        if not hasattr(self._built("manifold", part, build.manifold, settings), "origin"):
            raise part.node.value["_target_"].error("a manifold must set `origin`, a point on it")
        return settings

    def _point(self, node: Node, manifold: Any, on: str) -> np.ndarray:
        point = read_array(node, self.root)
        if point.ndim == 1 and 1 in manifold.shape and point.size == math.prod(manifold.shape):
            point = point.reshape(manifold.shape)
        if point.shape != tuple(manifold.shape):
            raise node.error(f"{on}must have shape {manifold.shape}, not {point.shape}")
        return point

    def _end(self, node: Node | None, start: Start, t_final: float) -> list[Any] | None:
        if node is None or node.value is None:
            return None
        return check_end(node, self._point(node, start.process.manifold, start.on), start, t_final)

    def _start(self, node: Node | None, manifold: Any, on: str) -> tuple[list[Any] | None, Any]:
        """`x0` as the settings hold it, and the point of the manifold at which paths start."""
        if node is None or node.value is None:
            return None, manifold.origin
        start = self._point(node, manifold, on)
        if np.array_equal(start, manifold.origin):
            return None, manifold.origin
        with blame(node, self.root, on):
            return start.tolist(), checked_points(manifold, "x0", start)

    def _process(self, part: Part, place: Place, x0: Any, t_final: float, on: str) -> Component:
        settings = self._arguments(part)
        try_expressions(part.node, part.made_by, settings.arguments, place.x0, on, place)
        process = self._built("process", part, build.process, settings, place)
        self._started[on] += 1
        if self._started[on] <= limits.CHECKED_STARTS:
            with blame(part.node, self.root, on):
                validation.check_problem(process, "ito", t_final, x0)
        return settings
