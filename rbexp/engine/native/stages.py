"""Cut the work of a path into stages, each of which runs for a whole block before the next.

A processor looks only about a hundred operations ahead. In one long loop it would idle through
every chain of roots and divisions. In a short loop it overlaps the chains of several turns.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

from rbexp.engine.native.graph import Node

# The cycles that an operation takes, roughly, and the most that a stage's longest chain should.
_CYCLES = {"sqrt": 20, "div": 13, "fma": 4, "mul": 3, "rounded_mul": 3, "bitcast": 0, "result": 0}
_USUAL_CYCLES, _LONGEST = 2, 64
# The most values that may wait at a cut. They take the stack, and should stay in the first cache.
_MOST_ALIVE = 64

Inputs = Callable[[Node], Iterable[Node]]


def _chains(nodes: Iterable[Node], inputs: Inputs) -> Iterator[int]:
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


def stages(nodes: list[Node], inputs: Inputs, results: Iterable[Node]) -> Iterator[list[Node]]:
    """`nodes` in their order, cut where few values are alive. A loop keeps its results."""
    alive, first = _n_alive(nodes, inputs, results), 0
    while True:
        cut = None
        for k, cycles in enumerate(_chains(nodes[first:], inputs), first):
            if cycles > _LONGEST and cut is not None:
                break
            may_end = k + 1 < len(nodes) and nodes[k + 1].op != "result" and alive[k] <= _MOST_ALIVE
            if may_end and 2 * cycles >= _LONGEST and (cut is None or alive[k] <= alive[cut]):
                cut = k
        else:
            yield nodes[first:]
            return
        yield nodes[first : cut + 1]
        first = cut + 1
