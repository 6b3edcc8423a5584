"""The Brownian bridge on Sobol points in machine code, as a source of noise for the path loop.

Its driver walks the levels of `engine.bridge` for one pair of components. The work is cut into
small routines, since the processor overlaps the turns of a short loop better.
"""

import functools
from collections.abc import Sequence

import numpy as np

from rbexp.engine import bridge, noise, sobol
from rbexp.engine.native import elementary
from rbexp.engine.native.arrays import boxed, each
from rbexp.engine.native.assembly import Assembly, counted
from rbexp.engine.native.graph import Graph, Node, where
from rbexp.engine.native.noise import WORD, Noise, box_muller, pair_of, word_lanes
from rbexp.engine.native.routine import Layout, Processor, compiled
from rbexp.engine.paths import Clock
from rbexp.engine.program import Type

# The driver sets the first fields for the routines that it calls, and reads the others.
_WRITTEN = ("pair", "dimension", "rank", "left", "right", "part")
_READ = ("parts", "first", "total", "depth", "n_ranks", "n_sobol")
_POINTERS = ("table", "levels", "normals", "points", "quantiles", "ordinary", "reflect", "add")
_CONTEXT = Layout([Type((), np.dtype(np.int64))] * len(_WRITTEN + _READ + _POINTERS), block=None)


def _context(graph: Graph) -> dict[str, Node]:
    fields = zip(_WRITTEN + _READ, _CONTEXT.load(graph, 0), strict=False)
    return {name: array.item().astype(np.uint32) for name, array in fields}


def _points(block: int, processor: Processor) -> str:
    """routine(context, columns, directions, out, count): two coordinates of each path's point."""
    graph = Graph()
    first = _context(graph)["dimension"]
    *_, low, high, point = (a.item() for a in Layout([WORD] * 5, block).load(graph, 1))
    (rows,) = Layout([Type((2, sobol.DIGITS), WORD.dtype)], None).load(graph, 2)
    words = [
        sobol.coordinate((low, high), point, first + k, rows[k], lambda a: a.apply("bitreverse"))
        for k in (0, 1)
    ]
    stores = pair_of(np.uint32, block).store(3, [words])
    return Assembly(graph, stores).text(4, processor.vector_bytes // 4)


def _quantiles(block: int, processor: Processor) -> str:
    """routine(pair, count): turn coordinates into normals."""
    graph = Graph()
    (words,) = pair_of(np.uint32, block).load(graph, 0)
    normals = [sobol.normal(word, elementary.noise_log, elementary.sqrt) for word in words]
    stores = pair_of(np.float32, block).store(0, [normals])
    return Assembly(graph, stores).text(1, word_lanes(processor, block))


def _ordinary(block: int, processor: Processor) -> str:
    """routine(context, columns, out, count): two ordinary normals."""
    graph = Graph()
    context = _context(graph)
    low, high, *_ = (a.item() for a in Layout([WORD] * 5, block).load(graph, 1))
    normals = box_muller(*noise.threefry((low, high), (context["rank"], context["pair"])))
    stores = pair_of(np.float32, block).store(2, [normals])
    return Assembly(graph, stores).text(3, word_lanes(processor, block))


def _reflect(dtype: np.dtype, block: int, processor: Processor) -> str:
    """routine(context, normals, whole, parts, count): split a piece."""
    graph = Graph()
    context = _context(graph)
    split = bridge.Split(None, context["left"].astype(dtype), context["right"].astype(dtype))
    (normals,), (whole,) = (
        pair_of(np.float32, block).load(graph, 1),
        pair_of(dtype, block).load(graph, 2),
    )
    parts = [
        split.parts(a, z.astype(dtype), elementary.sqrt)
        for a, z in zip(whole, normals, strict=True)
    ]
    stores = Layout([Type((2, 2), dtype)], block).store(3, [boxed(parts).T])
    return Assembly(graph, stores).text(4, processor.vector_bytes // dtype.itemsize)


def _add(dtype: np.dtype, block: int, n_streams: int, processor: Processor) -> str:
    """routine(context, draw, area, out, count): add a draw to the normals of its step."""
    graph = Graph()
    context, pair = _context(graph), pair_of(dtype, block)
    part, parts = context["part"].astype(dtype), context["parts"].astype(dtype)
    fine = [pair.load(graph, 1 + stream)[0] for stream in range(n_streams)]
    terms = np.concatenate(noise.contributions(fine, boxed([part]), boxed([parts])))
    out = Layout([Type((2 * n_streams,), dtype)], block)
    scale = where(part + 1 < parts, 1, 1 / elementary.sqrt(parts))
    totals = each(lambda a, b: (where(part > 0, a, 0) + b) * scale, out.load(graph, 3)[0], terms)
    return Assembly(graph, out.store(3, [totals])).text(4, processor.vector_bytes // dtype.itemsize)


def _driver(part_bytes: int, n_streams: int) -> str:
    """routine(shared, context, columns, out, count), with the arithmetic of `bridge.split`.

    A pair has its own levels, of two parts each: those of the bridge, the whole, and the area.
    """
    names = _WRITTEN + _READ + _POINTERS
    fields = [
        f"%{name}.at = getelementptr i64, ptr %context, i64 {k}" for k, name in enumerate(names)
    ]
    fields += [f"%{name} = load i64, ptr %{name}.at" for name in _READ]
    fields += [f"%{name} = load ptr, ptr %{name}.at" for name in _POINTERS]
    header, levels = "\n".join(fields), f"[2 x [{part_bytes} x i8]]"
    call = "call void @split(ptr %context, ptr %columns, i64 %pair, i64 %count"
    descend = f"""%above = sub i64 %stale, %done
        %level = sub i64 %above, 1
        %piece = lshr i64 %draw, %above
        %begin = shl i64 %piece, %above
        %half = shl i64 1, %level
        %rest = sub i64 %total, %begin
        %left = call i64 @llvm.umin.i64(i64 %rest, i64 %half)
        %beyond = sub i64 %rest, %left
        %right = call i64 @llvm.umin.i64(i64 %beyond, i64 %half)
        %higher = lshr i64 %last, %above
        %before = add i64 %higher, %piece
        %rank = add i64 %before, 1
        %side = and i64 %piece, 1
        %whole = getelementptr {levels}, ptr %own, i64 %above, i64 %side
        %both = getelementptr {levels}, ptr %own, i64 %level
        {call}, i64 %rank, i64 %left, i64 %right, ptr %whole, ptr %both)"""
    area = f"""%area.rank = add i64 %total, %draw
        {call}, i64 %area.rank, i64 0, i64 1, ptr %own, ptr %area)"""
    part = f"""%draw = add i64 %base, %part
        %is.first = icmp eq i64 %draw, %first
        %is.new = zext i1 %is.first to i64
        {counted("start", 0, "%is.new", f"{call}, i64 0, i64 0, i64 1, ptr %area, ptr %root)")}
        %zeros = call i64 @llvm.cttz.i64(i64 %draw, i1 false)
        %stale = select i1 %is.first, i64 %depth, i64 %zeros
        {counted("done", 0, "%stale", descend)}
        {area if n_streams > 1 else ""}
        store i64 %part, ptr %part.at
        %odd = and i64 %draw, 1
        %leaf = getelementptr {levels}, ptr %own, i64 0, i64 %odd
        %is.whole = icmp eq i64 %parts, {int(n_streams == 1)}
        br i1 %is.whole, label %copying, label %adding
        copying:
        call void @llvm.memcpy.inline.p0.p0.i64(ptr %out, ptr %leaf, i64 {part_bytes}, i1 false)
        br label %added
        adding:
        call void %add(ptr %context, ptr %leaf, ptr %area, ptr %out, i64 %count)
        br label %added
        added:"""
    return f"""declare i64 @llvm.umin.i64(i64, i64)
        declare void @llvm.memcpy.inline.p0.p0.i64(ptr, ptr, i64, i1)
        declare i64 @llvm.cttz.i64(i64, i1)
        define internal void @split(ptr %context, ptr %columns, i64 %pair, i64 %count,
            i64 %rank, i64 %left, i64 %right, ptr %whole, ptr %both) nounwind {{
        {header}
        %entry = shl i64 %pair, 1
        %earlier = mul i64 %rank, %n_sobol
        %dimension = add i64 %earlier, %entry
        {" ".join(f"store i64 %{name}, ptr %{name}.at" for name in _WRITTEN[:-1])}
        %is.coarse = icmp ult i64 %rank, %n_ranks
        %is.early = icmp ult i64 %entry, %n_sobol
        %is.sobol = and i1 %is.coarse, %is.early
        br i1 %is.sobol, label %sobol, label %plain
        sobol:
        %rows = getelementptr [{sobol.DIGITS} x i32], ptr %table, i64 %dimension
        call void %points(ptr %context, ptr %columns, ptr %rows, ptr %normals, i64 %count)
        call void %quantiles(ptr %normals, i64 %count)
        br label %drawn
        plain:
        call void %ordinary(ptr %context, ptr %columns, ptr %normals, i64 %count)
        br label %drawn
        drawn:
        call void %reflect(ptr %context, ptr %normals, ptr %whole, ptr %both, i64 %count)
        ret void }}
        define void @routine(ptr %shared, ptr %context, ptr %columns, ptr %out,
            i64 %count) nounwind {{
        {header}
        %counters = load <2 x i32>, ptr %shared, align 4
        %wide = zext <2 x i32> %counters to <2 x i64>
        %k = extractelement <2 x i64> %wide, i32 0
        %pair = extractelement <2 x i64> %wide, i32 1
        %base = mul i64 %k, %parts
        %last = sub i64 %total, 1
        %n_levels = add i64 %depth, 2
        %offset = mul i64 %pair, %n_levels
        %own = getelementptr {levels}, ptr %levels, i64 %offset
        %root = getelementptr {levels}, ptr %own, i64 %depth
        %area = getelementptr {levels}, ptr %root, i64 1
        {counted("part", 0, "%parts", part)}
        ret void }}"""


class SobolNoise:
    """A `Source` for vectors of `size` normals."""

    n_pairs = 1

    def __init__(
        self, dtype: np.dtype, block: int, n_streams: int, size: int, processor: Processor
    ) -> None:
        self._size, self._columns = size, Layout([WORD] * 5, block)
        self._part = pair_of(dtype, block)
        self._directions = sobol.directions()  # The machine code has only its address.

        build = functools.partial(compiled, processor)
        self.routine = build(_driver, self._part.dtype.itemsize, n_streams)
        self._called = (
            *(build(write, block, processor) for write in (_points, _quantiles, _ordinary)),
            build(_reflect, dtype, block, processor),
            build(_add, dtype, block, n_streams, processor),
        )

    def prepare(self, keys: Sequence[np.ndarray], clock: Clock, first: int, lanes: int) -> Noise:
        """The noise of a call that begins with step `first`."""
        block, depth = self._part.block, bridge.depth(clock.total)
        # Two parts for each level of each pair, and then room for a pair of normals.
        levels = self._part.empty(block * (2 * (depth + 2) * ((self._size + 1) // 2) + 1))
        levels.view(np.uint8)[:] = 0  # What a split multiplies by 0 must be finite.
        numbers = (
            clock.parts,
            first * clock.parts,
            clock.total,
            depth,
            *bridge.sobol_share(self._size),
        )
        pointers = self._directions.ctypes.data, levels.ctypes.data, levels[-1:].ctypes.data
        context = _CONTEXT.record(
            *[0] * len(_WRITTEN), *numbers, *pointers, *(called.address for called in self._called)
        )
        return Noise(context, self._columns.pack(keys), block, levels)
