"""The path loop in machine code.

The problem brings two routines, its step and its observer. The noise and the driver are shared by
all problems. A block of paths stays in the processor's cache for all the steps of a call.
"""

import math
from collections.abc import Sequence

import numpy as np

from rbexp.engine.cache import Cache
from rbexp.engine.native.arrays import boxed
from rbexp.engine.native.assembly import Assembly, counted
from rbexp.engine.native.graph import Graph, where
from rbexp.engine.native.instructions import Place, scalar_type
from rbexp.engine.native.noise import PlainNoise, Source, load_shared, shared
from rbexp.engine.native.routine import BLOCK, Data, Layout, Processor, Routine, compiled
from rbexp.engine.native.scalars import Evaluation
from rbexp.engine.native.sobol import SobolNoise
from rbexp.engine.paths import Clock, Dynamics, Moved, State, integrate
from rbexp.engine.program import Code, Type


def _driver(dtype: np.dtype, width: int) -> str:
    """The loops over blocks, stops and steps, which call the routines `draw`, `step` and `observe`.

    A block's noise has `width` columns. With fewer paths than that, `span` of them, the others
    hold the noise of the steps to come.
    """
    real = scalar_type(dtype)
    pointers = "draw step observe shared data seen.data state context columns normals stops saved"
    pointers += " entry_bytes"
    sizes = "n_path span state_bytes column_bytes n_pairs pair_stride pair_bytes"
    sizes += " n_stops stop_stride n_entries"
    draw = f"""%pair.word = trunc i64 %pair to i32
        store i32 %pair.word, ptr %shared.pair
        %pair.offset = mul i64 %pair, %pair_bytes
        %out = getelementptr i8, ptr %normals, i64 %pair.offset
        call void %draw(ptr %shared, ptr %context, ptr %own.columns, ptr %out, i64 {width})"""
    step = f"""%k.word = trunc i64 %k to i32
        store i32 %k.word, ptr %shared
        %done = sub i64 %k, %first
        %used = mul i64 %done, %span
        %column = urem i64 %used, {width}
        %is.empty = icmp eq i64 %column, 0
        %wanted = select i1 %is.empty, i64 %n_pairs, i64 0
        {counted("pair", 0, "%wanted", draw, "%pair_stride")}
        %own.normals = getelementptr {real}, ptr %normals, i64 %column
        call void %step(ptr %shared, ptr %data, ptr %own.state, ptr %own.normals, i64 %count)"""
    observe = """%to.word = trunc i64 %to to i32
        store i32 %to.word, ptr %shared
        call void %observe(
            ptr %shared, ptr %seen.data, ptr %own.state, ptr %line, ptr %entry_bytes, i64 %count)"""
    # The rows that a stop writes lie far apart, so they are fetched while its steps run.
    lines = "\n".join(
        f"""%ahead{k} = getelementptr i8, ptr %row, i64 {k}
        call void @llvm.prefetch.p0(ptr %ahead{k}, i32 1, i32 3, i32 1)"""
        for k in range(0, width * dtype.itemsize + 64, 64)
    )
    warm = f"""%row.offset = mul i64 %entry, %apart
        %row = getelementptr i8, ptr %line, i64 %row.offset
        {lines}"""
    stop = f"""%from.at = getelementptr i64, ptr %stops, i64 %stop
        %to.at = getelementptr i64, ptr %from.at, i64 1
        %from = load i64, ptr %from.at
        %to = load i64, ptr %to.at
        %stop.offset = mul i64 %stop, %stop_stride
        %stop.place = add i64 %stop.offset, %block
        %line = getelementptr {real}, ptr %saved, i64 %stop.place
        {counted("entry", 0, "%n_warmed", warm)}
        {counted("k", "%from", "%to", step)}
        %is.inner = icmp ne i64 %stop, %last.stop
        %is.saved = zext i1 %is.inner to i64
        {counted("saving", 0, "%is.saved", observe)}"""
    block = f"""%index = udiv i64 %block, {width}
        %state.offset = mul i64 %index, %state_bytes
        %own.state = getelementptr i8, ptr %state, i64 %state.offset
        %columns.offset = mul i64 %index, %column_bytes
        %own.columns = getelementptr i8, ptr %columns, i64 %columns.offset
        %left = sub i64 %n_path, %block
        %is.full = icmp sge i64 %left, {width}
        %count = select i1 %is.full, i64 {width}, i64 %left
        %n_warmed = select i1 %is.full, i64 %n_entries, i64 0
        {counted("stop", 0, "%n_stops", stop)}"""
    arguments = [f"ptr %{name}" for name in pointers.split()]
    arguments += [f"i64 %{name}" for name in sizes.split()]
    return f"""declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
        define void @routine({", ".join(arguments)}) nounwind {{
        %shared.pair = getelementptr i32, ptr %shared, i64 1
        %apart = load i64, ptr %entry_bytes
        %first = load i64, ptr %stops
        %last.stop = sub i64 %n_stops, 1
        {counted("block", 0, "%n_path", block, width)}
        ret void }}"""


class _OverBlock:
    """Work on a block of paths as a graph, and its machine code at each width that was needed."""

    block: int
    dtype: np.dtype

    def __init__(self, assembly: Assembly, n_pointers: int) -> None:
        self._assembly, self._n_pointers, self._routines = assembly, n_pointers, Cache(8)

    def lanes(self, processor: Processor) -> int:
        """The paths that fill a register."""
        return min(processor.vector_bytes // self.dtype.itemsize, self.block)

    def routine(self, processor: Processor, lanes: int) -> Routine:
        """The machine code, for `count` paths of a block."""
        # A lone path has no others to overlap with, and so takes no stages.
        form = self._n_pointers, lanes, self.block * (lanes > 1)
        return self._routines.get(
            (processor, lanes), lambda: Routine(self._assembly.text(*form), processor)
        )


class Step(_OverBlock):
    """One step of some dynamics: routine(shared, data, state, normals, count)."""

    def __init__(self, dynamics: Dynamics, data: Data, limit: float) -> None:
        move, rates = dynamics.move.code, dynamics.rates.code
        point, extra, _, _, *streams = move.inputs
        self.dtype, self.n_streams = point.dtype, len(streams)
        (self.n_normals,) = streams[0].shape
        self.n_pairs = (self.n_normals + 1) // 2
        # A block should stay in the processor's first cache, where 48 full rows fit.
        self.block = BLOCK if math.prod(point.shape) + 2 * self.n_pairs <= 48 else BLOCK // 4
        count = Type((), np.dtype(np.int32))
        self.state = Layout([point, *rates.outputs * 2, extra, count], self.block)
        self.normals = Layout([Type((self.n_pairs, self.n_streams, 2), self.dtype)], self.block)

        graph = Graph(limit)
        k, _, clock = load_shared(graph, self.dtype)
        captured, state = data.load(graph, 1), State(*self.state.load(graph, 2))
        pairs = self.normals.load(graph, 3)[0]
        normals = [pairs[:, j].ravel()[: self.n_normals] for j in range(self.n_streams)]
        t = clock.start + k.astype(self.dtype) * clock.h
        evaluate = Evaluation(graph, move, captured[: len(move.data)], sparse=True)
        moved = Moved(*evaluate(state.x, state.extra, t, clock.h, *normals))
        (values,) = Evaluation(graph, rates, captured[len(move.data) :], sparse=False)(state.x, t)
        terms = zip(state.sums, state.excess, values, strict=True)
        new = [integrate(*each, moved.share.item(), k, clock.h, where) for each in terms]
        sums, excess = boxed(new).reshape(-1, 2).T
        flags = state.count.item() + moved.flag.item().astype(np.int32)
        after = State(moved.x, sums, excess, moved.extra, flags)
        super().__init__(Assembly(graph, self.state.store(2, after)), 4)


class Observer(_OverBlock):
    """What is saved at a stop: routine(shared, data, state, saved, entry_bytes, count).

    It writes straight to the run's array, in which the entries lie so many bytes apart.
    """

    def __init__(self, code: Code, block: int, data: Data, limit: float) -> None:
        self.block, self.dtype = block, code.inputs[0].dtype
        graph = Graph(limit)
        k, _, clock = load_shared(graph, self.dtype)
        x, sums = Layout(code.inputs[:2], block).load(graph, 2)
        times = clock.start + k.astype(self.dtype) * clock.h, where(k > 0, clock.h, 0)
        (seen,) = Evaluation(graph, code, data.load(graph, 1), sparse=False)(x, sums, *times)
        apart = graph.load(Place(4, 0), np.dtype(np.int64), shared=True)
        super().__init__(Assembly(graph, [(Place(3, apart * j), a) for j, a in enumerate(seen)]), 5)


class NativeLoop:
    """A `Loop` with vectors of `lanes` paths. The step and the observer come with their data.

    If it is `brief`, the routines that all problems share are built for a quick start.
    """

    on_cpu = True

    def __init__(
        self,
        stepping: tuple[Step, Data],
        observing: tuple[Observer, Data] | None,
        clock: Clock,
        processor: Processor,
        lanes: int,
        brief: bool,
    ) -> None:
        step, self._lanes = stepping[0], lanes
        self._step, self.block = step, step.block
        self.capacity = step.block * min(max(2**20 // step.state.dtype.itemsize, 1), 256)
        kind = (step.dtype, step.block, step.n_streams)
        self._source: Source = (
            SobolNoise(*kind, step.n_normals, processor)
            if clock.total
            else PlainNoise(*kind, step.n_pairs, clock.parts > 1, brief, processor)
        )
        # Without an observer there are no stops, and the step fills its place.
        last, last_data = observing or stepping
        self._routines = (
            self._source.routine,
            step.routine(processor, lanes),
            last.routine(processor, lanes),
        )
        self._data = stepping[1].values, last_data.values
        self._driver = compiled(processor, _driver, *kind[:2], brief=brief)

    def __call__(
        self,
        state: State,
        keys: Sequence[np.ndarray],
        clock: Clock,
        stops: np.ndarray,
        saved: np.ndarray,
    ) -> State:
        step, n_path = self._step, len(state.x)
        noise = self._source.prepare(keys, clock, int(stops[0]), self._lanes)
        blocks = step.state.pack(state)
        self._driver(
            *(routine.address for routine in self._routines),
            shared(step.dtype).record(0, 0, *clock.typed(step.dtype)),
            *self._data,
            blocks,
            noise.context,
            noise.columns,
            step.normals.empty(1),
            np.ascontiguousarray(stops, np.int64),
            saved,
            np.array(saved.strides[0], np.int64),
            n_path,
            noise.span,
            step.state.dtype.itemsize,
            noise.columns.itemsize,
            step.n_pairs,
            self._source.n_pairs,
            step.normals.dtype.itemsize // step.n_pairs,
            len(stops) - 1,
            saved.strides[1] // saved.itemsize,
            len(saved),
        )
        return State(*step.state.unpack(blocks, n_path))
