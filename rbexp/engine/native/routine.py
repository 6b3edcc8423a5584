"""Compiled functions over blocks of paths, and the memory that they read and write."""

import ctypes
import functools
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from rbexp.engine.cache import Cache
from rbexp.engine.native import scalars
from rbexp.engine.native.arrays import boxed
from rbexp.engine.native.graph import Graph, Node, Unsupported
from rbexp.engine.native.instructions import Place
from rbexp.engine.program import Type

#: The paths of a block, unless they are large.
BLOCK = 64
_shared_routines = Cache(128)


class Processor(NamedTuple):
    """What the code is built for, in LLVM's words."""

    name: str
    features: str

    @property
    def vector_bytes(self) -> int:
        return 64 if "+avx512f" in self.features else 32

    @property
    def n_registers(self) -> int:
        return 32 if "+avx512f" in self.features else 16


@functools.cache
def host() -> Processor:
    """This machine's processor."""
    features = llvm.get_host_cpu_features()
    if not features.get("fma", True):
        raise Unsupported("this processor has no fused multiply-add")
    return Processor(llvm.get_host_cpu_name(), features.flatten())


@functools.cache
def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple())


class Routine:
    """The machine code of the function `routine` in the module `text`."""

    def __init__(self, text: str, processor: Processor, optimize: bool = True) -> None:
        self.processor = processor
        machine = _target().create_target_machine(*processor, opt=int(optimize), jit=True)
        self._context = llvm.create_context()
        module = llvm.parse_assembly(text, self._context)
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("routine")
        self._function: Callable[..., None] | None = None

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        # While Python shuts down, the hooks that numba puts on LLVM's lock may be gone.
        if hasattr(self, "_engine") and not is_finalizing():
            self._engine.close()  # before its context

    def __call__(self, *args: np.ndarray | int) -> None:
        """Run it on arrays and whole numbers. Other threads run meanwhile."""
        words = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in args]
        if self._function is None:
            self._function = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(words))(self.address)
        self._function(*words)


def compiled(
    processor: Processor, write: Callable[..., str], *args: Any, brief: bool = False
) -> Routine:
    """The routine whose text is `write(*args)`, for all problems. A `brief` one compiles sooner."""
    key = (write, args, processor, brief)
    return _shared_routines.get(key, lambda: Routine(write(*args), processor, not brief))


class Layout:
    """Where some arrays lie in a block. Their last axis is the path, unless they are shared."""

    def __init__(self, types: Iterable[Type], block: int | None = BLOCK) -> None:
        """Without a `block`, the arrays are shared by all paths."""
        self.types, self.shared, self.block = list(types), block is None, block or 1
        # Each scalar has a row for its paths. Rows of exactly 64 would compete for cache sets.
        # With 16 more, rows of floats and words still begin at a line of the cache.
        self.row = self.block + 16 * (block == BLOCK)
        for _, dtype in self.types:
            scalars.check_dtype(dtype)
        paths = () if self.shared else (self.row,)
        fields = [(f"f{k}", t.dtype, (*t.shape, *paths)) for k, t in enumerate(self.types)]
        self.dtype = np.dtype(fields, align=True)

    def places(self, argument: int) -> list[tuple[Place, np.dtype]]:
        """Each scalar's place, if the routine gets the block as that argument."""
        places = []
        fields: Any = self.dtype.fields
        for k, (shape, dtype) in enumerate(self.types):
            start, row = fields[f"f{k}"][1], dtype.itemsize * self.row
            places += [(Place(argument, start + j * row), dtype) for j in range(math.prod(shape))]
        return places

    def load(self, graph: Graph, argument: int) -> list[np.ndarray]:
        """The arrays as nodes."""
        graph.reserve(sum(math.prod(t.shape) for t in self.types))
        nodes = [graph.load(*each, self.shared) for each in self.places(argument)]
        return scalars.shaped(nodes, self.types)

    def store(self, argument: int, arrays: Iterable[Any]) -> list[tuple[Place, Node]]:
        """Each node of `arrays` with its place."""
        nodes = scalars.flat(map(boxed, arrays))
        return [(p, node) for (p, _), node in zip(self.places(argument), nodes, strict=True)]

    def empty(self, n_path: int) -> np.ndarray:
        """Blocks for so many paths, aligned to the lines of the cache."""
        count = -(-n_path // self.block)
        raw = np.empty(count * self.dtype.itemsize + 64, np.uint8)
        return np.ndarray(count, self.dtype, raw, -raw.ctypes.data % 64)

    def record(self, *values: Any) -> np.ndarray:
        """Shared values, ready for a routine."""
        return np.array(values, self.dtype)

    def pack(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Blocks from arrays whose first axis is the path. Spare lanes repeat the last path."""
        n_path = len(arrays[0])
        blocks, whole = self.empty(n_path), n_path // self.block
        for k, array in enumerate(arrays):
            if not array.size:
                continue
            rows = self._by_path(blocks, k)
            if not array.strides[0]:  # One value for all, which a reshape would copy.
                rows[:] = array[0]
                continue
            rows[:whole] = array[: whole * self.block].reshape(whole, *rows.shape[1:])
            if whole < len(rows):
                rows[whole] = array[-1]
                rows[whole, : n_path % self.block] = array[whole * self.block :]
        return blocks

    def unpack(self, blocks: np.ndarray, n_path: int) -> list[np.ndarray]:
        """The inverse of `pack`. In memory the paths stay side by side, which copies quickest."""
        arrays = []
        for k, (shape, _) in enumerate(self.types):
            axes = range(len(shape))
            field = blocks[f"f{k}"][..., : self.block].transpose(*(a + 1 for a in axes), 0, -1)
            lines = field.reshape(*shape, len(blocks) * self.block)
            arrays.append(lines.transpose(-1, *axes)[:n_path])
        return arrays

    def _by_path(self, blocks: np.ndarray, k: int) -> np.ndarray:
        field = blocks[f"f{k}"][..., : self.block]
        return field.transpose(0, -1, *range(1, field.ndim - 1))


class Data:
    """A program's captured arrays as one vector of `values`, and the `pattern` of their entries.

    The pattern is part of the compiled code. An array with zeros among other numbers is taken to
    have structure, such as a basis has: its zeros, ones and repeats are in the pattern. Any other
    array, such as a network's weights, has a value for each entry.
    """

    _known = Cache(64)

    @classmethod
    def of(cls, arrays: Sequence[Any], limit: float) -> "Data":
        """That of these arrays. Finding the pattern takes longer than a short run."""
        if sum(array.size for array in arrays) > limit:
            raise Unsupported(f"it captures over {limit:,} numbers")
        for array in arrays:
            if not isinstance(array, np.ndarray) or array.dtype not in (np.float32, np.float64):
                raise Unsupported(f"it captures a large or special array of {array.dtype}")
        key = tuple((array.shape, array.dtype, array.tobytes()) for array in arrays)
        return cls._known.get(key, lambda: cls(arrays))

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        values, self._labels, count = [np.zeros(0)], [], 2
        for array in arrays:
            entries = array.ravel()
            labels = count + np.arange(array.size)
            if entries.any() and not entries.all():
                numbers = {0.0: 0, 1.0: 1}
                sizes = np.abs(entries).tolist()
                labels = np.array([numbers.setdefault(a, count - 2 + len(numbers)) for a in sizes])
                labels, entries = np.where(entries < 0, -labels, labels), np.array([*numbers][2:])
            values.append(entries)
            self._labels.append((labels.reshape(array.shape), array.dtype))
            count += len(entries)
        self.values = np.concatenate(values)
        self.pattern = tuple(labels.tobytes() for labels, _ in self._labels)

    def load(self, graph: Graph, argument: int) -> list[np.ndarray]:
        """The arrays as nodes, if the routine gets `values` as that argument."""
        double = np.dtype(np.float64)
        nodes = [graph.constant(0, double), graph.constant(1, double)]
        nodes += [graph.load(Place(argument, 8 * k), double, True) for k in range(len(self.values))]

        def entry(label: Any, dtype: np.dtype) -> Node:
            node = nodes[abs(label)].astype(dtype)
            return -node if label < 0 else node

        return [
            boxed([entry(label, dtype) for label in labels.flat]).reshape(labels.shape)
            for labels, dtype in self._labels
        ]
