"""Cut the work of a path into stages, each of which runs for a whole block before the next.

A processor looks only about a hundred operations ahead. In one long loop it would idle through
every chain of roots and divisions. In a short loop it overlaps the chains of several turns, and a
stage with few values can also fill several registers at once.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from rbexp.engine.native.graph import Node

# The cycles that an operation takes, roughly, and the most that a stage's longest chain may take.
_CYCLES = {"sqrt": 20, "div": 13, "fma": 4, "mul": 3, "rounded_mul": 3, "bitcast": 0, "result": 0}
_USUAL_CYCLES, _LONGEST = 2, 50
_SHARE, _FILL = 0.5, 1.0

Inputs = Callable[[Node], Iterable[Node]]


class Stage(NamedTuple):
    """Some nodes, and how many registers each should fill to keep the processor busy."""

    nodes: Sequence[Node]
    registers: int


def _chains(nodes: Iterable[Node], inputs: Inputs) -> Iterable[int]:
    """The cycles of the longest chain up to each node."""
    ends: dict[Node, int] = {}
    longest = 0
    for node in nodes:
        start = max((ends.get(a, 0) for a in inputs(node)), default=0)
        ends[node] = start + _CYCLES.get(node.op, _USUAL_CYCLES)
        yield (longest := max(longest, ends[node]))


def _n_alive(nodes: Sequence[Node], inputs: Inputs, results: Iterable[Node]) -> list[int]:
    """How many values would have to wait in memory at a cut after each node."""
    last = {a: k for k, node in enumerate(nodes) for a in inputs(node)}
    last |= dict.fromkeys(results, len(nodes))
    changes = [1] * len(nodes) + [0]
    for node in nodes:
        changes[last[node]] -= 1
    return list(itertools.accumulate(changes))


def stages(nodes: Sequence[Node], inputs: Inputs, results: Iterable[Node]) -> list[Stage]:
    """`nodes` in their order, cut where few values are alive."""
    alive, found, first = _n_alive(nodes, inputs, results), [], 0
    # A loop's results belong to it.
    may_end = [node.op != "result" for node in nodes[1:]] + [True]
    while first < len(nodes):
        best = None
        rest = itertools.islice(nodes, first, None)
        for k, cycles in enumerate(_chains(rest, inputs), first):
            if cycles > _LONGEST and best:
                break
            is_last = k + 1 == len(nodes)
            if is_last or (may_end[k] and cycles >= _SHARE * _LONGEST):
                if is_last or not best or alive[k] <= alive[best[0]]:
                    best = k, cycles
        assert best
        last, cycles = best
        own = nodes[first : last + 1]
        found.append(Stage(own, 1 << int(_FILL * cycles / len(own)).bit_length()))
        first = last + 1
    return found or [Stage([], 1)]
