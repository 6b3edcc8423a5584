"""The references of the costs of one process. This file alone knows the kinds of cost."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rbexp.analysis.exact.functions import Function
from rbexp.analysis.exact.motion import Motion
from rbexp.analysis.words import AT_START, LONG_RUN
from rbexp.reference.finite_time import Value
from rbexp.reference.long_run import Limit
from rbexp.sde.cost import entry_names

EPSILON = float(np.finfo(float).eps)
MIN_LEVELS = 10
"""A value of fewer rounding steps than this has not one sound digit."""
NEGLIGIBLE = 0.25
"""A limit is a reference once its gap is below this share of the comparison's standard error."""
MAX_ENTRIES = 100
"""A larger cost gets no references, since their price grows as the square of its size."""


class Parts(NamedTuple):
    """The functions of one entry of a cost."""

    final: Function | None = None
    running: Function | None = None
    average: Function | None = None


class References(Motion):
    """`costs` are the library's objects, and `shapes` those of the costs that are not numbers.

    The methods take the name of an entry, such as `cov[0, 1]`. Paths are `free` unless a `region`
    or anything else changes their law.
    """

    def __init__(
        self,
        process: Any,
        x0: Any,
        costs: dict[str, Any],
        shared: dict[Any, Any] | None = None,
        *,
        shapes: dict[str, tuple[int, ...]] | None = None,
        region: Any = None,
        free: bool = True,
    ) -> None:
        super().__init__(process, x0, shared, free and region is None)
        self._region = None if region is None else self.function(region)
        self._entries: dict[str, Parts] = {}
        for name, cost in costs.items():
            entries = entry_names(name, (shapes or {}).get(name, ()))
            given = {part: f for part in Parts._fields if (f := getattr(cost, part)) is not None}
            wholes = {part: self.function(f, part == "running") for part, f in given.items()}
            for k, entry in enumerate(entries if len(entries) <= MAX_ENTRIES else ()):
                parts = {part: whole.entry(k, len(entries)) for part, whole in wholes.items()}
                self._entries[entry] = Parts(**parts)

    def reference(self, cost: str, t_final: float, stderr: float) -> Value | None:
        """The cost's expectation, for comparison with an estimate of that `stderr`."""
        return self.along(cost, [t_final], [stderr])[0]

    def along(
        self, cost: str, times: Sequence[float], stderrs: Sequence[float]
    ) -> list[Value | None]:
        """The `reference` at each of some increasing times."""
        final, running, _ = self._parts(cost)
        later = [t for t in times if t > 0]
        if not (later and (final or running)):
            return [None] * len(times)
        parts = [self._final_part(final, later, stderrs[-len(later) :])] if final else []
        parts += [self.means(running, later, running=True)] if running else []
        found = [self._total(cost, t, each) for t, *each in zip(later, *parts, strict=True)]
        if len(later) == len(times):
            return found
        first = final(self.x0[None]).item() if final else 0.0
        return [Value(first, 0.0, AT_START) if any(found) and np.isfinite(first) else None, *found]

    def settled(self, cost: str) -> Value | None:
        """The value in an endless run, of a cost that is meant to be run until it has settled."""
        final, running, average = self._parts(cost)
        if average:
            return self.stationary_mean(average, self._on_points)
        if final or not (running and self._region) or (rate := running.term().constant) is None:
            return None
        if (time := self.exit_time(self._region)) is None:
            return None
        return Value(float(rate * time.value), float(abs(rate) * time.error), time.kind)

    def running_part(self, cost: str, t_final: float) -> Value | None:
        running = self._parts(cost).running
        return self.means(running, [t_final], running=True)[0] if running else None

    def limit(self, cost: str, t_final: float) -> Limit | None:
        """The long-run limit of a cost that has a final part alone."""
        final, running, _ = self._parts(cost)
        return self.approach(final, t_final, self._on_points) if final and not running else None

    def at_start(self, cost: str) -> float:
        """The value at the start of what an average takes the mean of; NaN if it is not known."""
        average = self._parts(cost).average
        return average(self.x0[None]).item() if average else np.nan

    def sensitivity(self, cost: str, t_final: float, share: float) -> float:
        """How far the cost moves when the entries of the start move by that `share`."""
        final, running, average = self._parts(cost)
        parts = (final or average, 0.0, 1.0), (running, t_final / 2, t_final)
        return sum(
            weight * self._once(partial(f.sensitivity, self.x0, t, share), f, self._start, t, share)
            for f, t, weight in parts
            if f
        )

    def vanishes(self, cost: str, share: float) -> bool:
        """Whether the cost's mean stays 0, up to its `sensitivity`, once paths have spread."""
        if not self.has_speed:
            return False
        t = 1 / (self.diffusion * self.space.speed)
        exact = self.reference(cost, t, 0.0)
        return exact is not None and abs(exact.value) <= self.sensitivity(cost, t, share)

    def _parts(self, cost: str) -> Parts:
        return self._entries.get(cost, Parts())

    @cached_property
    def _on_points(self) -> tuple[Function, ...]:
        """All that may be asked for its stationary mean, so that one sample serves them."""
        functions = (parts.final or parts.average for parts in self._entries.values())
        return tuple(dict.fromkeys(filter(None, functions)))

    def _total(self, cost: str, t: float, parts: list[Any]) -> Value | None:
        if not all(parts):
            return None
        # The references round their points too, and a value near that rounding is no better.
        total, blur = sum(parts[1:], parts[0]), self.sensitivity(cost, t, EPSILON)
        error = total.error if abs(total.value) > MIN_LEVELS * blur else max(total.error, blur)
        return replace(total, error=error)

    def _final_part(
        self, function: Function, times: list[float], stderrs: Sequence[float]
    ) -> list[Value | None]:
        def long_run(t: float, stderr: float) -> Value | None:
            limit = self.approach(function, t, self._on_points)
            if limit and limit.gap <= NEGLIGIBLE * np.hypot(stderr, limit.error):
                return Value(limit.value, limit.error + limit.gap, LONG_RUN)
            return None

        found = zip(self.means(function, times), times, stderrs, strict=True)
        return [exact or long_run(t, stderr) for exact, t, stderr in found]
