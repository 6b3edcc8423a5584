"""The path loop in machine code.

The problem brings two routines, its step and its observer. The noise and the driver are shared by
all problems. A block of paths stays in the processor's cache for all the steps of a call.
"""

import math

import numpy as np

from rbexp.engine import noise
from rbexp.engine.cache import Cache
from rbexp.engine.native import elementary
from rbexp.engine.native.arrays import boxed
from rbexp.engine.native.assembly import Assembly, counted, scalar_type
from rbexp.engine.native.graph import Graph, Node, where
from rbexp.engine.native.routine import BLOCK, Data, Layout, Processor, Routine
from rbexp.engine.native.scalars import Evaluation
from rbexp.engine.paths import Clock, Dynamics, Moved, State, integrate
from rbexp.engine.program import Code, Type

_WORD = Type((), np.dtype(np.uint32))
_routines = Cache(64)


def _shared(dtype: np.dtype) -> Layout:
    """The number of the step and of the pair of normals, which the driver sets, and the clock."""
    return Layout([_WORD, _WORD, Type((), dtype), Type((), dtype), _WORD, _WORD], block=None)


def _columns(block: int) -> Layout:
    """A column of noise has a path's key, and says how many steps ahead of this one it is."""
    return Layout([_WORD] * 3, block)


def _load_shared(graph: Graph, dtype: np.dtype) -> tuple[Node, Node, Clock]:
    k, pair, *clock = (a.item() for a in _shared(dtype).load(graph, 0))
    return k, pair, Clock(*clock)


def _noise(dtype: np.dtype, block: int, n_streams: int, coupled: bool, processor: Processor) -> str:
    """routine(shared, columns, out, count): one pair of normals from each stream."""
    graph = Graph()
    k, pair, clock = _load_shared(graph, dtype)
    *key, ahead = (a.item() for a in _columns(block).load(graph, 1))

    def draw(number: Node) -> list[np.ndarray]:
        pairs = []
        for stream in noise.STREAMS[:n_streams]:
            bits, phase = noise.threefry((key[0], key[1]), (number, pair + stream))
            radius = elementary.sqrt(noise.squared_radius(bits, elementary.noise_log))
            angles = (phase, phase - noise.QUARTER_TURN)
            pairs.append(boxed([(radius * noise.cosine(a)).astype(dtype) for a in angles]))
        return pairs

    def add_part(state: list[Node]) -> list[Node]:
        part, *totals = state
        fine = draw(clock.draw + (k + ahead) * clock.parts + part)
        terms = noise.contributions(fine, boxed([part.astype(dtype)]), boxed([parts]))
        return [part + 1 < clock.parts, part + 1, *(boxed(totals) + np.concatenate(terms))]

    if coupled:
        parts = clock.parts.astype(dtype)
        start = [k.lift(0), *[parts.lift(0)] * (2 * n_streams)]
        totals = graph.loop(clock.parts > 0, start, add_part)[1:]
        normals = [total * (1 / elementary.sqrt(parts)) for total in totals]
    else:
        normals = list(np.concatenate(draw(clock.draw + k + ahead)))
    stores = Layout([Type((2 * n_streams,), dtype)], block).store(2, [normals])
    # The cipher is one long chain, so it takes two registers of words to keep the processor busy.
    return Assembly(graph, stores).text(3, min(2 * processor.vector_bytes // 4, block))


def _driver(dtype: np.dtype, width: int) -> str:
    """The loops over blocks, stops and steps, which call the routines `draw`, `step` and `observe`.

    A block's noise has `width` columns. With fewer paths than that, `span` of them, the others
    hold the noise of the steps to come.
    """
    real, columns = scalar_type(dtype), _columns(width)
    pointers = "draw step observe shared data seen.data state columns normals seen stops saved"
    sizes = "n_path span state_bytes n_pairs pair_bytes n_stops n_entries entry_stride stop_stride"
    draw = f"""%pair.word = trunc i64 %pair to i32
        store i32 %pair.word, ptr %shared.pair
        %pair.offset = mul i64 %pair, %pair_bytes
        %out = getelementptr i8, ptr %normals, i64 %pair.offset
        call void %draw(ptr %shared, ptr %own.columns, ptr %out, i64 {width})"""
    step = f"""%k.word = trunc i64 %k to i32
        store i32 %k.word, ptr %shared
        %done = sub i64 %k, %first
        %used = mul i64 %done, %span
        %column = urem i64 %used, {width}
        %is.empty = icmp eq i64 %column, 0
        %wanted = select i1 %is.empty, i64 %n_pairs, i64 0
        {counted("pair", 0, "%wanted", draw)}
        %own.normals = getelementptr {real}, ptr %normals, i64 %column
        call void %step(ptr %shared, ptr %data, ptr %own.state, ptr %own.normals, i64 %count)"""
    copy = f"""%source = getelementptr {real}, ptr %row, i64 %lane
        %target = getelementptr {real}, ptr %line, i64 %lane
        %value = load {real}, ptr %source
        store {real} %value, ptr %target"""
    save = f"""%row = getelementptr [{columns.row} x {real}], ptr %seen, i64 %entry
        %entry.offset = mul i64 %entry, %entry_stride
        %place = add i64 %entry.offset, %stop.place
        %line = getelementptr {real}, ptr %saved, i64 %place
        {counted("lane", 0, "%count", copy)}"""
    observe = f"""%to.word = trunc i64 %to to i32
        store i32 %to.word, ptr %shared
        call void %observe(ptr %shared, ptr %seen.data, ptr %own.state, ptr %seen, i64 %count)
        %stop.offset = mul i64 %stop, %stop_stride
        %stop.place = add i64 %stop.offset, %block
        {counted("entry", 0, "%n_entries", save)}"""
    stop = f"""%from.at = getelementptr i64, ptr %stops, i64 %stop
        %to.at = getelementptr i64, ptr %from.at, i64 1
        %from = load i64, ptr %from.at
        %to = load i64, ptr %to.at
        {counted("k", "%from", "%to", step)}
        %is.inner = icmp ne i64 %stop, %last.stop
        %is.saved = zext i1 %is.inner to i64
        {counted("saving", 0, "%is.saved", observe)}"""
    block = f"""%index = udiv i64 %block, {width}
        %state.offset = mul i64 %index, %state_bytes
        %own.state = getelementptr i8, ptr %state, i64 %state.offset
        %own.columns = getelementptr [{columns.dtype.itemsize} x i8], ptr %columns, i64 %index
        %left = sub i64 %n_path, %block
        %is.full = icmp sge i64 %left, {width}
        %count = select i1 %is.full, i64 {width}, i64 %left
        {counted("stop", 0, "%n_stops", stop)}"""
    arguments = [f"ptr %{name}" for name in pointers.split()]
    arguments += [f"i64 %{name}" for name in sizes.split()]
    return f"""define void @routine({", ".join(arguments)}) nounwind {{
        %shared.pair = getelementptr i32, ptr %shared, i64 1
        %first = load i64, ptr %stops
        %last.stop = sub i64 %n_stops, 1
        {counted("block", 0, "%n_path", block, width)}
        ret void }}"""


class _OverBlock:
    """Work on a block of paths as a graph, and its machine code at each width that was needed."""

    block: int
    dtype: np.dtype

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._routines = assembly, Cache(8)

    def lanes(self, processor: Processor) -> int:
        """The paths in a vector.

        A short step waits on its own results unless it fills two registers at once. A long one has
        enough to do meanwhile, and compiles sooner if it is narrow.
        """
        registers = 2 if self._assembly.size < 600 else 1
        return min(registers * processor.vector_bytes // self.dtype.itemsize, self.block)

    def routine(self, processor: Processor, lanes: int) -> Routine:
        """routine(shared, data, state, other, count), for `count` paths of a block."""
        return self._routines.get(
            (processor, lanes), lambda: Routine(self._assembly.text(4, lanes), processor)
        )


class Step(_OverBlock):
    """One step of some dynamics. The routine's other argument holds the normals."""

    def __init__(self, dynamics: Dynamics, data: Data, limit: float) -> None:
        move, rates = dynamics.move.code, dynamics.rates.code
        point, extra, _, _, *streams = move.inputs
        self.dtype, self.n_streams = point.dtype, len(streams)
        self.n_pairs = (streams[0].shape[0] + 1) // 2
        # A block should stay in the processor's first cache, where 48 full rows fit.
        self.block = BLOCK if math.prod(point.shape) + 2 * self.n_pairs <= 48 else BLOCK // 4
        count = Type((), np.dtype(np.int32))
        self.state = Layout([point, *rates.outputs * 2, extra, count], self.block)
        self.normals = Layout([Type((self.n_pairs, self.n_streams, 2), self.dtype)], self.block)

        graph = Graph(limit)
        k, _, clock = _load_shared(graph, self.dtype)
        captured, state = data.load(graph, 1), State(*self.state.load(graph, 2))
        pairs = self.normals.load(graph, 3)[0]
        normals = [pairs[:, j].ravel()[: streams[0].shape[0]] for j in range(self.n_streams)]
        t = clock.start + k.astype(self.dtype) * clock.h
        evaluate = Evaluation(graph, move, captured[: len(move.data)], sparse=True)
        moved = Moved(*evaluate(state.x, state.extra, t, clock.h, *normals))
        (values,) = Evaluation(graph, rates, captured[len(move.data) :], sparse=False)(state.x, t)
        terms = zip(state.sums, state.excess, values, strict=True)
        new = [integrate(*each, moved.share.item(), k, clock.h, where) for each in terms]
        sums, excess = boxed(new).reshape(-1, 2).T
        flags = state.count.item() + moved.flag.item().astype(np.int32)
        after = State(moved.x, sums, excess, moved.extra, flags)
        super().__init__(Assembly(graph, self.state.store(2, after)))


class Observer(_OverBlock):
    """What is saved at a stop. The routine writes it to its other argument."""

    def __init__(self, code: Code, block: int, data: Data, limit: float) -> None:
        self.block, self.dtype = block, code.inputs[0].dtype
        self.seen, graph = Layout(code.outputs, block), Graph(limit)
        k, _, clock = _load_shared(graph, self.dtype)
        x, sums = Layout(code.inputs[:2], block).load(graph, 2)
        times = clock.start + k.astype(self.dtype) * clock.h, where(k > 0, clock.h, 0)
        seen = Evaluation(graph, code, data.load(graph, 1), sparse=False)(x, sums, *times)
        super().__init__(Assembly(graph, self.seen.store(3, seen)))


class NativeLoop:
    """A `Loop` with vectors of `lanes` paths. The step and the observer come with their data."""

    on_cpu = True

    def __init__(
        self,
        stepping: tuple[Step, Data],
        observing: tuple[Observer, Data] | None,
        coupled: bool,
        processor: Processor,
        lanes: int,
    ) -> None:
        step, self._lanes = stepping[0], lanes
        self._step, self.block = step, step.block
        self.capacity = step.block * min(max(2**20 // step.state.dtype.itemsize, 1), 256)
        kind = (step.dtype, step.block, step.n_streams, coupled, processor)
        # Without an observer there are no stops, and the step fills its place.
        last, last_data = observing or stepping
        self._routines = (
            _routines.get(kind, lambda: Routine(_noise(*kind), processor)),
            step.routine(processor, lanes),
            last.routine(processor, min(lanes, last.lanes(processor))),
        )
        self._data = stepping[1].values, last_data.values
        self._seen = observing[0].seen if observing else step.state
        self._driver = _routines.get(
            (processor, *kind[:2]), lambda: Routine(_driver(*kind[:2]), processor)
        )

    def __call__(
        self, state: State, keys: noise.Words, clock: Clock, stops: np.ndarray, saved: np.ndarray
    ) -> State:
        step, n_path, width = self._step, len(state.x), self.block
        span = min(max(self._lanes, 1 << (n_path - 1).bit_length()), width)
        if span < width:
            ahead, paths = np.divmod(np.arange(width), span)
            paths = np.minimum(paths, n_path - 1)
            columns = _columns(width).pack([keys[0][paths], keys[1][paths], ahead])
        else:
            columns = _columns(width).pack([*keys, np.zeros(n_path, np.uint32)])
        blocks = step.state.pack(state)
        self._driver(
            *(routine.address for routine in self._routines),
            _shared(step.dtype).record(0, 0, *clock.typed(step.dtype)),
            *self._data,
            blocks,
            columns,
            step.normals.empty(1),
            self._seen.empty(1),
            np.ascontiguousarray(stops, np.int64),
            saved,
            n_path,
            span,
            step.state.dtype.itemsize,
            step.n_pairs,
            step.normals.dtype.itemsize // step.n_pairs,
            len(stops) - 1,
            len(saved),
            *(stride // saved.itemsize for stride in saved.strides[:2]),
        )
        return State(*step.state.unpack(blocks, n_path))
