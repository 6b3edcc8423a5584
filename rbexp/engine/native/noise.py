"""The ordinary noise in machine code, and what the path loop asks of any source of noise."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbexp.engine import noise
from rbexp.engine.native import elementary
from rbexp.engine.native.arrays import boxed
from rbexp.engine.native.assembly import Assembly, counted
from rbexp.engine.native.graph import Graph, Node
from rbexp.engine.native.mapping import over_blocks
from rbexp.engine.native.routine import BLOCK, Layout, Processor, Routine, compiled
from rbexp.engine.paths import Clock
from rbexp.engine.program import Type

WORD = Type((), np.dtype(np.uint32))


class Noise(NamedTuple):
    """What the routine of a source needs during one call of the loop."""

    context: np.ndarray
    #: The blocks of the paths' keys, and how many of a block's columns belong to one step.
    columns: np.ndarray
    span: int
    #: Memory that `context` points to.
    held: np.ndarray | None = None


class Source(Protocol):
    """routine(shared, context, columns, out, count) gives up to `n_pairs` pairs of a stream."""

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


def pair_of(dtype: Any, block: int) -> Layout:
    """Two numbers for each path."""
    return Layout([Type((2,), np.dtype(dtype))], block)


def load_shared(graph: Graph, dtype: np.dtype) -> tuple[Node, Node, Clock]:
    k, pair, *clock = (a.item() for a in shared(dtype).load(graph, 0))
    return k, pair, Clock(*clock)


def word_lanes(processor: Processor, block: int) -> int:
    """A cipher is one long chain, so the processor is busy only with as many as it can hold."""
    return min(processor.n_registers // 8 * processor.vector_bytes // 4, block)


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


def _ciphers(dtype: np.dtype, block: int, shape: tuple[int, int], processor: Processor) -> str:
    """routine(shared, columns, words, count), for `shape`: so many pairs, and so many streams."""
    graph = Graph()
    k, pair, clock = load_shared(graph, dtype)
    # On arrays the ciphers' operations take turns, so that the processor overlaps them.
    schedule = [tuple(words[:, None]) for words in _columns(block).load(graph, 1)[0]]
    pairs = boxed([pair + (noise.STREAMS[stream] + j) for j, stream in np.ndindex(shape)])
    words = np.stack(noise.encrypt(schedule, (boxed([clock.draw + k]), pairs)), 1)
    stores = Layout([Type(words.shape, WORD.dtype)], block).store(2, [words])
    return Assembly(graph, stores).text(3, word_lanes(processor, block))


def _normals(dtype: np.dtype, block: int, processor: Processor) -> str:
    """routine(words, out, count): one pair."""
    graph = Graph()
    normals = [z.astype(dtype) for z in box_muller(*pair_of(np.uint32, block).load(graph, 0)[0])]
    stores = pair_of(dtype, block).store(1, [normals])
    return Assembly(graph, stores).text(2, word_lanes(processor, block))


def _driver(dtype: np.dtype, block: int, shape: tuple[int, int]) -> str:
    """The routine of a source. The context has the two above, and the number of a step's pairs."""
    words, normals = (f"[{pair_of(t, block).dtype.itemsize} x i8]" for t in (np.uint32, dtype))
    convert = f"""%from = getelementptr {words}, ptr %words, i64 %draw
        %to = getelementptr {normals}, ptr %out, i64 %draw
        call void %normals(ptr %from, ptr %to, i64 %count)"""
    return f"""declare i64 @llvm.umin.i64(i64, i64)
        define void @routine(ptr %shared, ptr %context, ptr %columns, ptr %out,
            i64 %count) nounwind {{
        %words = alloca [{shape[0] * shape[1]} x {words}], align 64
        %fields = load {{ptr, ptr, i64}}, ptr %context
        %ciphers = extractvalue {{ptr, ptr, i64}} %fields, 0
        %normals = extractvalue {{ptr, ptr, i64}} %fields, 1
        %n_pairs = extractvalue {{ptr, ptr, i64}} %fields, 2
        %pair.at = getelementptr i32, ptr %shared, i64 1
        %pair.word = load i32, ptr %pair.at
        %pair = zext i32 %pair.word to i64
        %left = sub i64 %n_pairs, %pair
        %now = call i64 @llvm.umin.i64(i64 %left, i64 {shape[0]})
        %n_draws = mul i64 %now, {shape[1]}
        call void %ciphers(ptr %shared, ptr %columns, ptr %words, i64 %count)
        {counted("draw", 0, "%n_draws", convert)}
        ret void }}"""


def _coupled(dtype: np.dtype, block: int, n_streams: int, lanes: int) -> str:
    """The routine of a source whose steps are sums of one or more finer ones."""
    graph = Graph()
    k, pair, clock = load_shared(graph, dtype)
    schedule, parts = _columns(block).load(graph, 2)[0].tolist(), clock.parts.astype(dtype)

    def add_part(state: list[Node]) -> list[Node]:
        part, *totals = state
        number = clock.draw + k * clock.parts + part
        words = (noise.encrypt(schedule, (number, pair + s)) for s in noise.STREAMS[:n_streams])
        fine = [boxed([z.astype(dtype) for z in box_muller(*both)]) for both in words]
        terms = noise.contributions(fine, boxed([part.astype(dtype)]), boxed([parts]))
        return [part + 1 < clock.parts, part + 1, *(boxed(totals) + np.concatenate(terms))]

    start = [k.lift(0), *[parts.lift(0)] * (2 * n_streams)]
    totals = graph.loop(clock.parts > 0, start, add_part)[1:]
    normals = [total * (1 / elementary.sqrt(parts)) for total in totals]
    stores = Layout([Type((2 * n_streams,), dtype)], block).store(3, [normals])
    return Assembly(graph, stores).text(4, lanes)


class PlainNoise:
    """A `Source` of `n_pairs` independent pairs a step, or sums of them if it is `coupled`.

    A `brief` one gives the same bits, compiles in a quarter of the time, and is six times slower.
    """

    def __init__(
        self,
        dtype: np.dtype,
        block: int,
        n_streams: int,
        n_pairs: int,
        coupled: bool,
        brief: bool,
        processor: Processor,
    ) -> None:
        build = functools.partial(compiled, processor, brief=brief)
        self._block, self._schedules = block, build(_schedules, block, processor)
        if coupled or brief:
            lanes = processor.vector_bytes // 8 if brief else word_lanes(processor, block)
            self.routine, self.n_pairs = build(_coupled, dtype, block, n_streams, lanes), 1
            self._called: list[Routine] = []
        else:
            # Ciphers alone leave room for twice the lanes, and further pairs fill them.
            room = 2 * word_lanes(processor, BLOCK) // (word_lanes(processor, block) * n_streams)
            self.n_pairs = min(room, n_pairs)
            shape = self.n_pairs, n_streams
            self.routine = build(_driver, dtype, block, shape)
            self._called = [
                build(_ciphers, dtype, block, shape, processor),
                build(_normals, dtype, block, processor),
            ]
        self._context = np.array([*(called.address for called in self._called), n_pairs], np.int64)

    def prepare(self, keys: Sequence[np.ndarray], clock: Clock, first: int, lanes: int) -> Noise:
        """With few paths, the spare columns draw for the steps to come."""
        n_path, width = len(keys[0]), self._block
        span = min(max(lanes, 1 << (n_path - 1).bit_length()), width)
        ahead = np.zeros(n_path, np.uint32)
        if span < width:
            steps, paths = np.divmod(np.arange(width), span)
            keys, ahead = [key.take(paths, mode="clip") for key in keys], steps * clock.parts
        blocks, count = _paths(width).pack([*keys, ahead]), -(-n_path // width) * width
        columns = over_blocks(self._schedules, 0, blocks, _columns(width), count)
        return Noise(self._context, columns, span)
