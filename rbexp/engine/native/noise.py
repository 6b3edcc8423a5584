"""The ordinary noise in machine code, and what the path loop asks of any source of noise."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rbexp.engine import noise
from rbexp.engine.cache import Cache
from rbexp.engine.native import elementary
from rbexp.engine.native.arrays import boxed
from rbexp.engine.native.assembly import Assembly
from rbexp.engine.native.graph import Graph, Node
from rbexp.engine.native.mapping import over_blocks
from rbexp.engine.native.routine import BLOCK, Layout, Processor, Routine
from rbexp.engine.paths import Clock
from rbexp.engine.program import Type

WORD = Type((), np.dtype(np.uint32))
_routines = Cache(64)


class Noise(NamedTuple):
    """What the routine of a source needs during one call of the loop."""

    context: np.ndarray | int
    #: The blocks of the paths' keys, and how many of a block's columns belong to one step.
    columns: np.ndarray
    span: int
    #: Memory that `context` points to.
    held: np.ndarray | None = None


class Source(Protocol):
    """routine(shared, context, columns, out, count) gives `n_pairs` pairs from each stream."""

    routine: Routine
    n_pairs: int

    def prepare(self, keys: Sequence[np.ndarray], clock: Clock, first: int, lanes: int) -> Noise:
        """The noise of a call that begins with step `first`, in vectors of `lanes` paths."""


@functools.cache
def shared(dtype: np.dtype) -> Layout:
    """The number of the step and of the pair of normals, which the driver sets, and the clock."""
    return Layout([WORD, WORD, Type((), dtype), Type((), dtype), *[WORD] * 3], block=None)


@functools.cache
def _paths(block: int) -> Layout:
    """The seed and the number of a column's path, and how many draws it is ahead of the step."""
    return Layout([*[Type((), np.dtype(np.uint64))] * 2, WORD], block)


@functools.cache
def _columns(block: int) -> Layout:
    """A column of noise has the schedule of a path's key."""
    return Layout([Type((6, 2), WORD.dtype)], block)


def load_shared(graph: Graph, dtype: np.dtype) -> tuple[Node, Node, Clock]:
    k, pair, *clock = (a.item() for a in shared(dtype).load(graph, 0))
    return k, pair, Clock(*clock)


def word_lanes(processor: Processor, block: int) -> int:
    """A cipher is one long chain, so the processor is busy only with as many as it can hold."""
    return min(processor.n_registers // 8 * processor.vector_bytes // 4, block)


def _pairs_at_once(processor: Processor, block: int) -> int:
    """In a small block, the ciphers of several pairs make up for the lack of paths."""
    return word_lanes(processor, BLOCK) // word_lanes(processor, block)


def box_muller(bits: Node, phase: Node) -> list[Node]:
    """Two independent normals, in float32."""
    radius = elementary.sqrt(elementary.noise_log(noise.uniform(bits), -31, -2))
    return [radius * noise.cosine(angle) for angle in (phase, phase - noise.QUARTER_TURN)]


def _schedules(block: int, processor: Processor) -> str:
    """routine(nothing, paths, columns, count)."""
    graph = Graph()
    seed, path, ahead = (a.item() for a in _paths(block).load(graph, 1))
    schedule = boxed(noise.schedule(noise.path_keys(seed, path)))
    schedule[0, 0] += ahead  # The cipher adds this word to the number of the draw.
    stores = _columns(block).store(2, [schedule])
    return Assembly(graph, stores).text(3, processor.vector_bytes // 4)


def _noise(dtype: np.dtype, block: int, n_streams: int, coupled: bool, processor: Processor) -> str:
    graph = Graph()
    k, pair, clock = load_shared(graph, dtype)
    schedule = [tuple(words[:, None]) for words in _columns(block).load(graph, 2)[0]]
    pairs = boxed([pair + j for j in range(_pairs_at_once(processor, block))])

    def draw(number: Node) -> list[np.ndarray]:
        """For each stream, an array (pair, 2). On arrays, the ciphers' operations take turns."""
        counters = ((boxed([number]), pairs + stream) for stream in noise.STREAMS[:n_streams])
        words = (zip(*noise.encrypt(schedule, counter), strict=True) for counter in counters)
        return [boxed([[z.astype(dtype) for z in box_muller(*w)] for w in own]) for own in words]

    def add_part(state: list[Node]) -> list[Node]:
        part, *totals = state
        fine = draw(clock.draw + k * clock.parts + part)
        terms = noise.contributions(fine, boxed([part.astype(dtype)]), boxed([parts]))
        return [part + 1 < clock.parts, part + 1, *(boxed(totals) + np.hstack(terms).ravel())]

    count = 2 * n_streams * len(pairs)
    if coupled:
        parts = clock.parts.astype(dtype)
        totals = graph.loop(clock.parts > 0, [k.lift(0), *[parts.lift(0)] * count], add_part)[1:]
        normals = [total * (1 / elementary.sqrt(parts)) for total in totals]
    else:
        normals = list(np.hstack(draw(clock.draw + k)).ravel())
    stores = Layout([Type((count,), dtype)], block).store(3, [normals])
    return Assembly(graph, stores).text(4, word_lanes(processor, block))


class PlainNoise:
    """A `Source` whose draws are independent."""

    def __init__(
        self, dtype: np.dtype, block: int, n_streams: int, coupled: bool, processor: Processor
    ) -> None:
        kind = (dtype, block, n_streams, coupled, processor)
        self.routine = _routines.get(kind, lambda: Routine(_noise(*kind), processor))
        self.n_pairs = _pairs_at_once(processor, block)
        self._block, self._schedules = (
            block,
            _routines.get(
                (block, processor), lambda: Routine(_schedules(block, processor), processor)
            ),
        )

    def prepare(self, keys: Sequence[np.ndarray], clock: Clock, first: int, lanes: int) -> Noise:
        """With few paths, the spare columns draw for the steps to come."""
        n_path, width = len(keys[0]), self._block
        span = min(max(lanes, 1 << (n_path - 1).bit_length()), width)
        ahead = np.zeros(n_path, np.uint32)
        if span < width:
            steps, paths = np.divmod(np.arange(width), span)
            keys, ahead = [key.take(paths, mode="clip") for key in keys], steps * clock.parts
        blocks, count = _paths(width).pack([*keys, ahead]), -(-n_path // width) * width
        return Noise(0, over_blocks(self._schedules, 0, blocks, _columns(width), count), span)
