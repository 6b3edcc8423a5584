"""Write a graph as a function in LLVM's assembly language.

The function computes what all paths share once, on scalars, and then each stage of the rest for one
vector of paths after another. No instruction has a flag that would let the compiler change a
rounding.
"""

import functools
import struct
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rbexp.engine.native.graph import BOOL, Graph, Node, Scope
from rbexp.engine.native.stages import stages

# Each operation for floats, signed integers and unsigned ones.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "mul": ("fmul", "mul", "mul"),
    "rounded_mul": ("fmul", "", ""),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "shr": ("", "ashr", "lshr"),
    **{name: ("", name, name) for name in ("and", "or", "xor", "shl")},
}
_BY_LITERALS = ("shl", "lshr", "ashr", "sdiv", "udiv", "srem", "urem")
_ATTRIBUTES = 'nounwind alignstack(64) "min-legal-vector-width"="512"'
_BYTE = np.dtype(np.uint8)
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}


class Place(NamedTuple):
    """So many bytes into the routine's argument with that number, or into memory of its own.

    The offset may be a shared node. The memory there need not have room for spare lanes.
    """

    argument: int | str
    offset: int | Node


def counted(name: str, start: object, stop: object, body: str, stride: object = 1) -> str:
    """The code of `for name in range(start, stop, stride): body`."""
    return f"""br label %{name}.start
        {name}.start: br label %{name}.test
        {name}.test:
        %{name} = phi i64 [{start}, %{name}.start], [%{name}.next, %{name}.step]
        %{name}.more = icmp slt i64 %{name}, {stop}
        br i1 %{name}.more, label %{name}.body, label %{name}.end
        {name}.body:
        {body}
        br label %{name}.step
        {name}.step: %{name}.next = add i64 %{name}, {stride}
        br label %{name}.test
        {name}.end:"""


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(node: Node) -> str:
    if node.dtype.kind == "f":
        return "0x" + struct.pack(">d", node.value).hex()
    return str(int(node.value))


class Assembly:
    """The function `routine(pointers..., count)`, which writes the nodes of `stores`."""

    def __init__(self, graph: Graph, stores: Sequence[tuple[Place, Node]]) -> None:
        self._graph, self._stores = graph, stores
        live, pending = set(), [node for _, node in stores]
        pending += [place.offset for place, _ in stores if isinstance(place.offset, Node)]
        while pending:
            node = pending.pop()
            if node not in live:
                live.add(node)
                pending += node.args
                if node.op == "variable":
                    pending += node.scope.first[node.value], node.scope.then[node.value]
                elif node.op in ("loop", "result"):
                    pending.append(node.value.state[0] if node.op == "loop" else node.value)
        self._nodes: dict[Scope, list[Node]] = defaultdict(list)
        for node in sorted(live, key=lambda node: node.number):
            self._nodes[node.scope].append(node)
        #: The number of operations that each path takes, a loop's counted once.
        self.size = len(live) - len(self._nodes[graph.shared])

    def _inputs(self, node: Node) -> Iterator[Node]:
        """The values of a path that `node` reads. A minus sign is no value, as it costs nothing."""
        args = node.args
        if node.op == "loop":
            scope = node.value
            inner = (a for each in self._nodes[scope] for a in self._inputs(each))
            args = (*scope.first, *scope.then, *inner)
        return (a.unsigned()[0] for a in args if a.scope is self._graph.per_path)

    def _loops(self, frame: "_Frame", lanes: int, block: int) -> Iterator[str]:
        """The loop over the paths for each stage."""
        nodes = [n for n in self._nodes[self._graph.per_path] if n.op not in ("load", "neg")]
        inputs = {node: list(self._inputs(node)) for node in nodes}
        results = [node.unsigned()[0] for _, node in self._stores]
        parts = list(stages(nodes, inputs.__getitem__, results)) if block else [nodes]
        last = {a: k for k, part in enumerate(parts) for node in part for a in inputs[node]}
        last |= dict.fromkeys(results, len(parts) - 1)
        # The rows in which values wait for a later stage, by the last stage that reads them.
        taken: dict[int, list[Place]] = defaultdict(list)
        free: list[Place] = []
        for k, part in enumerate(parts):
            each = _Writer(frame, lanes, f"s{k}")
            for node in part:
                each.write(node, inputs[node])
                if last[node] > k:
                    frame.homes[node] = place = free.pop() if free else frame.new_row(block)
                    each.store(place, node)
                    taken[last[node]].append(place)
            free += taken[k]
            if k + 1 == len(parts):
                each.fetch(results)  # all of them first, since a store may overwrite an input
                for place, node in self._stores:
                    each.store(place, node)
            yield counted(f"s{k}.lane", 0, "%count", "\n".join(each.lines), lanes)

    def text(self, n_pointers: int, lanes: int, block: int = 0) -> str:
        """The module, with vectors of `lanes` paths. It rounds `count` up to a multiple.

        If `count` is at most `block`, the work is cut into stages.
        """
        frame = _Frame(self._nodes)
        frame.once.scope(self._graph.shared)
        loops = list(self._loops(frame, lanes, block))
        pointers = "".join(f"ptr %p{k}, " for k in range(n_pointers))
        words = ", ".join(f"i64 {word}" for word in frame.table)
        table = f"[{len(frame.table)} x i64]"
        # Behind a pointer, the table takes one register, and LLVM cannot move its loads.
        return "\n".join([
            *sorted(frame.declarations),
            f"@words = private global {table} [{words}]",
            "@table = private global ptr @words",
            f"define void @routine({pointers}i64 %count) {_ATTRIBUTES} {{",
            "%ptable = load ptr, ptr @table",
            f"%pshared = alloca [{frame.n_shared} x i64]",
            f"%prows = alloca [{frame.row_bytes} x i8], align 64",
            *frame.once.lines,
            *loops,
            "ret void }",
        ])  # fmt: skip


class _Frame:
    """What the parts of one function have in common. `once` writes the nodes that paths share."""

    def __init__(self, nodes: dict[Scope, list[Node]]) -> None:
        self.nodes, self.declarations = nodes, set[str]()
        self.homes: dict[Node, Place] = {}
        self.table: list[int] = []
        self.n_shared = self.row_bytes = 0
        self.once = _Writer(self, 1, "once")

    def new_row(self, block: int) -> Place:
        """Room for a value of each path. Rows of a power of 2 would compete for cache sets."""
        place = Place("rows", self.row_bytes)
        self.row_bytes += 8 * block + 64
        return place

    def home(self, node: Node) -> Place:
        """Where `node` is in memory. A constant or shared one is put there if need be."""
        if node.op == "load":
            return node.value
        if node not in self.homes:
            if node.op == "constant":
                self.homes[node] = Place("table", 8 * len(self.table))
                self.table.append(int.from_bytes(node.value.tobytes().ljust(8), sys.byteorder))
            else:
                self.homes[node] = Place("shared", 8 * self.n_shared)
                self.n_shared += 1
                self.once.store(self.homes[node], node)
        return self.homes[node]


class _Writer:
    """Writes nodes at one width, under names that begin with `prefix`."""

    def __init__(self, frame: _Frame, lanes: int, prefix: str) -> None:
        self.frame, self.lanes, self.prefix = frame, lanes, prefix
        self.lines: list[str] = []
        self._names: dict[Node, str] = {}
        self._types: dict[np.dtype, str] = {}
        self._bases: set[str] = set()
        # What `operand` has worked out since the last branch.
        self._recent: dict[Node, str] = {}

    def type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            name = scalar_type(dtype)
            self._types[dtype] = name if self.lanes == 1 else f"<{self.lanes} x {name}>"
        return self._types[dtype]

    def _label(self, node: Node) -> str:
        return f"{self.prefix}.{node.number}"

    def _emit(self, instruction: str) -> str:
        """Write an instruction, and give the name of its result."""
        name = f"%{self.prefix}.t{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def literal(self, node: Node) -> str:
        value = _literal(node)
        return value if self.lanes == 1 else f"splat ({scalar_type(node.dtype)} {value})"

    def operand(self, node: Node) -> str:
        """How an instruction refers to `node`. What paths share is read where it is needed.

        Vectors that were filled before the loop would crowd the registers, and go to the stack.
        """
        if name := self._names.get(node) or self._recent.get(node):
            return name
        if node.op == "neg":
            negation = "fneg {} {}" if node.dtype.kind == "f" else "sub {} zeroinitializer, {}"
            name = self._emit(negation.format(self.type(node.dtype), self.operand(node.args[0])))
        elif node.op == "constant" and (self.lanes == 1 or node.dtype == BOOL or not node.value):
            name = self.literal(node)
        elif self.lanes == 1:
            name = self.frame.once.operand(node)
        else:
            name = self._spread(self._read(self.frame.home(node), node.dtype, 1), node.dtype)
        self._recent[node] = name
        return name

    def _spread(self, scalar: str, dtype: np.dtype) -> str:
        """A vector with `scalar` in every lane."""
        vector, order = self.type(dtype), f"<{self.lanes} x i32> zeroinitializer"
        one = self._emit(f"insertelement {vector} poison, {scalar_type(dtype)} {scalar}, i32 0")
        return self._emit(f"shufflevector {vector} {one}, {vector} poison, {order}")

    def typed(self, node: Node) -> str:
        return f"{self.type(node.dtype)} {self.operand(node)}"

    def fetch(self, nodes: Iterable[Node]) -> None:
        """Read those of a path's `nodes` that are inputs or come from an earlier stage."""
        for node in nodes:
            if node.scope.depth and node not in self._names:
                self._names[node] = self._read(self.frame.home(node), node.dtype)

    def write(self, node: Node, inputs: Iterable[Node] = ()) -> None:
        self.fetch(inputs)
        if node.op == "loop":
            self._loop(node.value, self._label(node))
            self._names[node] = ""
        elif node.op == "result":
            self._names[node] = self._names[node.value]
        elif node.op not in ("constant", "variable", "neg"):
            is_input = node.op == "load"
            self._names[node] = (
                self._read(node.value, node.dtype, 1)
                if is_input
                else self._emit(self._instruction(node))
            )

    def scope(self, scope: Scope) -> None:
        for node in self.frame.nodes[scope]:
            self.write(node)

    def _instruction(self, node: Node) -> str:
        op, args, out = node.op, node.args, self.type(node.dtype)
        if op in _INSTRUCTIONS:
            name = _INSTRUCTIONS[op][_KINDS[args[0].dtype.kind]]
            # LLVM has shorter ways to shift and to divide whole numbers, if it sees by what.
            is_plain = args[1].op == "constant" and name in _BY_LITERALS
            second = self.literal(args[1]) if is_plain else self.operand(args[1])
            return f"{name} {self.typed(args[0])}, {second}"
        if op == "select":
            return f"select {', '.join(map(self.typed, args))}"
        if op == "bitcast":
            return f"bitcast {self.typed(args[0])} to {out}"
        if op == "convert":
            return self._conversion(args[0], node.dtype)
        if op in ("sin", "cos"):
            return self._system_call(node)
        return self._call("fabs" if op == "abs" else op, node.dtype, args)

    def _suffix(self, dtype: np.dtype) -> str:
        """The type as it stands in the name of one of LLVM's functions."""
        vector = f"v{self.lanes}" * (self.lanes > 1)
        return f"{vector}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def _call(self, name: str, dtype: np.dtype, args: Sequence[Node], *overloads: np.dtype) -> str:
        name = ".".join([name, *map(self._suffix, (dtype, *overloads))])
        function = f"{self.type(dtype)} @llvm.{name}"
        types = ", ".join(self.type(a.dtype) for a in args)
        self.frame.declarations.add(f"declare {function}({types})")
        return f"call {function}({', '.join(map(self.typed, args))})"

    def _conversion(self, node: Node, dtype: np.dtype) -> str:
        source, growth = node.dtype, dtype.itemsize - node.dtype.itemsize
        if source.kind == "f" and dtype.kind != "f":
            return self._call(
                f"fpto{'s' if dtype.kind == 'i' else 'u'}i.sat", dtype, [node], source
            )
        if dtype.kind == "f":
            widening = "fpext" if growth > 0 else "fptrunc"
            name = (widening, "sitofp", "uitofp")[_KINDS[source.kind]]
        elif growth > 0 or source == BOOL:
            name = "sext" if source.kind == "i" else "zext"
        else:
            name = "trunc" if growth else "bitcast"
        return f"{name} {self.typed(node)} to {self.type(dtype)}"

    def _address(self, place: Place, dtype: np.dtype, is_shared: bool) -> str:
        """The place of a shared value, or of this vector's first lane."""
        base, offset = f"%p{place.argument}", place.offset
        count = self.frame.once.operand(offset) if isinstance(offset, Node) else offset
        if not is_shared:
            start, base = base, f"%{self.prefix}.p{place.argument}.by{dtype.itemsize}"
            if base not in self._bases:
                self._bases.add(base)
                step = f"getelementptr i{8 * dtype.itemsize}, ptr {start}, i64 %{self.prefix}.lane"
                self.lines.insert(0, f"{base} = {step}")
        return self._emit(f"getelementptr i8, ptr {base}, i64 {count}")

    def _read(self, place: Place, dtype: np.dtype, lanes: int = 0) -> str:
        address = f"ptr {self._address(place, dtype, lanes == 1)}, align {dtype.itemsize}"
        kind = scalar_type if lanes == 1 else self.type
        if dtype != BOOL:
            return self._emit(f"load {kind(dtype)}, {address}")
        byte = self._emit(f"load {kind(_BYTE)}, {address}")
        return self._emit(f"trunc {kind(_BYTE)} {byte} to {kind(BOOL)}")

    def store(self, place: Place, node: Node) -> None:
        value = self.typed(node)
        if node.dtype == BOOL:
            value = f"{self.type(_BYTE)} {self._emit(f'zext {value} to {self.type(_BYTE)}')}"
        address = self._address(place, node.dtype, self is self.frame.once)
        if self.lanes == 1 or isinstance(place.offset, int):
            self.lines.append(f"store {value}, ptr {address}, align {node.dtype.itemsize}")
            return
        function = f"void @llvm.masked.store.{self._suffix(node.dtype)}.p0"
        types = f"{self.type(node.dtype)}, ptr, i32, {self.type(BOOL)}"
        self.frame.declarations.add(f"declare {function}({types})")
        self.lines.append(f"call {function}({value}, ptr {address}, i32 1, {self._in_use})")

    @functools.cached_property
    def _in_use(self) -> str:
        """Which lanes hold one of the `count` paths."""
        words = np.dtype(np.int32)
        left = self._emit(f"sub i64 %count, %{self.prefix}.lane")
        left = self._spread(self._emit(f"trunc i64 {left} to i32"), words)
        places = ", ".join(f"i32 {k}" for k in range(self.lanes))
        return f"{self.type(BOOL)} {self._emit(f'icmp sgt {self.type(words)} {left}, <{places}>')}"

    def _enter(self, label: str) -> None:
        self.lines.append(f"br label %{label}\n{label}:")

    def _branch(self, flag: Node, label: str) -> None:
        """Go to `label.body` if `flag` holds in any lane, and else to `label.end`."""
        bits = self._emit(f"bitcast {self.typed(flag)} to i{self.lanes}")
        is_any = self._emit(f"icmp ne i{self.lanes} {bits}, 0")
        self.lines.append(f"br i1 {is_any}, label %{label}.body, label %{label}.end\n{label}.body:")
        self._recent = {}

    def _system_call(self, node: Node) -> str:
        """The system's function of x in the lanes that need it, and `usual` in the others."""
        (needed, x, usual), label, out = node.args, self._label(node), self.type(node.dtype)
        before = self.operand(usual)
        self._enter(f"{label}.start")
        self._branch(needed, label)
        rare = self._emit(self._call(node.op, node.dtype, [x]))
        both = self._emit(f"select {self.typed(needed)}, {out} {rare}, {out} {before}")
        self._enter(f"{label}.end")
        self._recent = {}
        return f"phi {out} [{before}, %{label}.start], [{both}, %{label}.body]"

    def _loop(self, scope: Scope, label: str) -> None:
        variables = [node for node in self.frame.nodes[scope] if node.op == "variable"]
        firsts = [self.operand(scope.first[node.value]) for node in variables]
        self._enter(f"{label}.start")
        self._enter(f"{label}.test")
        for node, first in zip(variables, firsts, strict=True):
            then = f"[%{self._label(node)}.then, %{label}.step]"
            phi = f"phi {self.type(node.dtype)} [{first}, %{label}.start], {then}"
            self._names[node] = self._emit(phi)
        self._branch(scope.state[0], label)
        self.scope(scope)
        for node in variables:
            copy = f"bitcast {self.typed(scope.then[node.value])} to {self.type(node.dtype)}"
            self.lines.append(f"%{self._label(node)}.then = {copy}")
        self._enter(f"{label}.step")
        self.lines.append(f"br label %{label}.test\n{label}.end:")
        self._recent = {}
