"""A program that is applied once to each of many points, in machine code."""

from collections.abc import Sequence

import numpy as np

from rbexp.engine.cache import Cache
from rbexp.engine.native.assembly import Assembly, counted
from rbexp.engine.native.graph import Graph
from rbexp.engine.native.routine import BLOCK, Data, Layout, Processor, Routine, compiled
from rbexp.engine.native.scalars import Evaluation
from rbexp.engine.program import Code, Type

_CALL = """%index = udiv i64 %path, %block
    %in.offset = mul i64 %index, %in_bytes
    %out.offset = mul i64 %index, %out_bytes
    %own.in = getelementptr i8, ptr %in, i64 %in.offset
    %own.out = getelementptr i8, ptr %out, i64 %out.offset
    %left = sub i64 %n_path, %path
    %is.full = icmp sge i64 %left, %block
    %count = select i1 %is.full, i64 %block, i64 %left
    call void %apply(ptr %data, ptr %own.in, ptr %own.out, i64 %count)"""


def _driver() -> str:
    return f"""define void @routine(ptr %apply, ptr %data, ptr %in, ptr %out,
        i64 %in_bytes, i64 %out_bytes, i64 %block, i64 %n_path) {{
        {counted("path", 0, "%n_path", _CALL, "%block")}
        ret void }}"""


def over_blocks(
    routine: Routine, data: np.ndarray | int, blocks: np.ndarray, outputs: Layout, count: int
) -> np.ndarray:
    """The blocks that routine(data, inputs, outputs, count) writes for `count` paths."""
    results = outputs.empty(count)
    sizes = blocks.itemsize, results.itemsize, outputs.block, count
    driver = compiled(routine.processor, _driver, brief=True)
    driver(routine.address, data, blocks, results, *sizes)
    return results


class Mapping:
    """The graph of `code`, and its machine code in a form that is quick to build or to run."""

    def __init__(self, code: Code, data: Data, limit: float, sparse: bool = False) -> None:
        graph = Graph(limit)
        graph.reserve(sum(np.prod(t.shape, dtype=int) for t in (*code.inputs, *code.outputs)))
        # With these a block is never empty, whatever the program takes and gives.
        spare = Type((), np.dtype(np.float64))
        self._inputs, self._outputs = Layout([*code.inputs, spare]), Layout([*code.outputs, spare])
        *args, last = self._inputs.load(graph, 1)
        results = Evaluation(graph, code, data.load(graph, 0), sparse)(*args)
        self._assembly = Assembly(graph, self._outputs.store(2, [*results, last]))
        self._routines = Cache(4)

    def routine(self, processor: Processor, brief: bool) -> Routine:
        """routine(data, inputs, outputs, count). A `brief` one compiles sooner and runs slower."""
        form = (3, 1) if brief else (3, processor.vector_bytes // 8, BLOCK)
        return self._routines.get(
            (processor, brief), lambda: Routine(self._assembly.text(*form), processor, not brief)
        )

    def apply(
        self, routine: Routine, data: Data, args: Sequence[np.ndarray], count: int
    ) -> list[np.ndarray]:
        """The results for `count` points, whose axis is the first of `args` and of the results."""
        blocks = self._inputs.pack([*args, np.zeros(count)])
        results = over_blocks(routine, data.values, blocks, self._outputs, count)
        return self._outputs.unpack(results, count)[:-1]
