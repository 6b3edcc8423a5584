"""The nodes of a graph as LLVM's instructions. None has a flag that would let a rounding change."""

import functools
import struct
import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rbexp.engine.native.graph import BOOL, Node, Scope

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
_BYTE = np.dtype(np.uint8)
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}


class Place(NamedTuple):
    """So many bytes into the routine's argument with that number, or into memory of its own.

    The offset may be a shared node. The memory there need not have room for spare lanes.
    """

    argument: int | str
    offset: int | Node


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _literal(node: Node) -> str:
    if node.dtype.kind == "f":
        return "0x" + struct.pack(">d", node.value).hex()
    return str(int(node.value))


class Frame:
    """What the parts of one function have in common. `once` writes the nodes that paths share."""

    def __init__(self, nodes: dict[Scope, list[Node]]) -> None:
        self.nodes, self.declarations = nodes, set[str]()
        self.homes: dict[Node, Place] = {}
        self.table: list[int] = []
        self.n_shared = self.row_bytes = 0
        self.once = Writer(self, 1, "once")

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
                self.table.append(
                    int.from_bytes(node.value.tobytes().ljust(8, b"\0"), sys.byteorder)
                )
            else:
                self.homes[node] = Place("shared", 8 * self.n_shared)
                self.n_shared += 1
                self.once.store(self.homes[node], node)
        return self.homes[node]


class Writer:
    """Writes nodes at one width, under names that begin with `prefix`."""

    def __init__(self, frame: Frame, lanes: int, prefix: str) -> None:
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

    def _literal_vector(self, node: Node) -> str:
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
            name = self._literal_vector(node)
        elif self.lanes == 1:
            name = self.frame.once.operand(node)
        else:
            name = self._spread(self._read(self.frame.home(node), node.dtype, True), node.dtype)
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
            if node.scope.depth and node.op != "loop" and node not in self._names:
                self._names[node] = self._read(self.frame.home(node), node.dtype)

    def write(self, node: Node) -> None:
        """Compute `node`, unless it is one that `operand` gives where it is needed."""
        if node.op == "loop":
            self._loop(node.value, self._label(node))
        elif node.op == "result":
            self._names[node] = self._names[node.value]
        elif node.op == "load":
            self._names[node] = self._read(node.value, node.dtype, is_shared=True)
        elif node.op not in ("constant", "variable", "neg"):
            self._names[node] = self._emit(self._instruction(node))

    def scope(self, scope: Scope) -> None:
        for node in self.frame.nodes[scope]:
            self.write(node)

    def _instruction(self, node: Node) -> str:
        op, args, out = node.op, node.args, self.type(node.dtype)
        if op in _INSTRUCTIONS:
            name = _INSTRUCTIONS[op][_KINDS[args[0].dtype.kind]]
            # LLVM has shorter ways to shift and to divide whole numbers, if it sees by what.
            is_plain = args[1].op == "constant" and name in _BY_LITERALS
            second = self._literal_vector(args[1]) if is_plain else self.operand(args[1])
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

    def _read(self, place: Place, dtype: np.dtype, is_shared: bool = False) -> str:
        address = f"ptr {self._address(place, dtype, is_shared)}, align {dtype.itemsize}"
        kind = scalar_type if is_shared else self.type
        if dtype != BOOL:
            return self._emit(f"load {kind(dtype)}, {address}")
        byte = self._emit(f"load {kind(_BYTE)}, {address}")
        return self._emit(f"trunc {kind(_BYTE)} {byte} to {kind(BOOL)}")

    def store(self, place: Place, node: Node) -> None:
        """Write `node` to memory."""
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
