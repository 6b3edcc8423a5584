"""Write a graph as a function in LLVM's assembly language.

The function computes what all paths share once, on scalars, and then the rest for one vector of
paths after another. No instruction has a flag that would let the compiler change a rounding.
"""

import struct
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbexp.engine.native.graph import BOOL, Graph, Node, Scope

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
_ATTRIBUTES = 'nounwind alignstack(64) "min-legal-vector-width"="512"'
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}


class Place(NamedTuple):
    """So many bytes into the routine's argument with that number."""

    argument: int
    offset: int


def counted(name: str, start: object, stop: object, body: str, stride: int = 1) -> str:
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

    def text(self, n_pointers: int, lanes: int) -> str:
        """The module, with vectors of `lanes` paths. It rounds `count` up to a multiple."""
        declarations: set[str] = set()
        once = _Writer(self._nodes, 1, declarations, None)
        once.scope(self._graph.shared)
        each = _Writer(self._nodes, lanes, declarations, once)
        each.scope(self._graph.per_path)
        for place, node in self._stores:
            each.store(place, node)
        pointers = "".join(f"ptr %p{k}, " for k in range(n_pointers))
        body = counted("lane", 0, "%count", "\n".join(each.lines), lanes)
        head = f"define void @routine({pointers}i64 %count) {_ATTRIBUTES}"
        return "\n".join([*sorted(declarations), head, "{", *once.lines, body, "ret void }"])


class _Writer:
    """Writes the nodes of scopes, at one width. `outer` has written those that all paths share."""

    def __init__(
        self,
        nodes: dict[Scope, list[Node]],
        lanes: int,
        declarations: set[str],
        outer: "_Writer | None",
    ) -> None:
        self.nodes, self.lanes, self.declarations, self.outer = nodes, lanes, declarations, outer
        self.lines: list[str] = []
        self._names: dict[Node, str] = {}
        self._types: dict[np.dtype, str] = {}
        self._bases: set[str] = set()
        # What `operand` has read since the last branch.
        self._fetched: dict[Node, str] = {}

    def type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            name = scalar_type(dtype)
            self._types[dtype] = name if self.lanes == 1 else f"<{self.lanes} x {name}>"
        return self._types[dtype]

    def name(self, node: Node) -> str:
        """How an instruction refers to `node`. A shared one is spread over the lanes."""
        if node in self._names:
            return self._names[node]
        number = node.value.number if node.op == "result" else node.number
        name, scalar = f"%n{number}", scalar_type(node.dtype)
        if node.op == "constant":
            name = _literal(node) if self.lanes == 1 else f"splat ({scalar} {_literal(node)})"
        elif self.outer and self.lanes > 1 and node.scope.depth == 0:
            self.outer.lines.append(self._spread(name, node.dtype))
            name += ".all"
        self._names[node] = name
        return name

    def operand(self, node: Node) -> str:
        """As `name`, but a constant or shared float is read from memory where it is needed.

        Vectors that were filled before the loop would crowd the registers, and go to the stack.
        """
        is_stored = node.op in ("constant", "load") and node.scope.depth == 0
        if not (is_stored and self.lanes > 1 and node.dtype.kind == "f"):
            return self.name(node)
        if node not in self._fetched:
            scalar, home = scalar_type(node.dtype), f"%n{node.number}.at"
            if node.op == "constant":  # LLVM would move the load of a true constant out again.
                home = f"@n{node.number}"
                self.declarations.add(f"{home} = private global {scalar} {_literal(node)}")
            name = self._fetched[node] = f"%read{len(self.lines)}"
            self.lines += [f"{name} = load {scalar}, ptr {home}", self._spread(name, node.dtype)]
        return self._fetched[node] + ".all"

    def _spread(self, name: str, dtype: np.dtype) -> str:
        """The code that puts the scalar `name` in every lane of `name.all`."""
        vector = self.type(dtype)
        return (
            f"{name}.one = insertelement {vector} poison, {scalar_type(dtype)} {name}, i32 0\n"
            f"{name}.all = shufflevector {vector} {name}.one, {vector} poison, "
            f"<{self.lanes} x i32> zeroinitializer"
        )

    def typed(self, node: Node) -> str:
        return f"{self.type(node.dtype)} {self.operand(node)}"

    def scope(self, scope: Scope) -> None:
        for node in self.nodes[scope]:
            if node.op == "loop":
                self._loop(node.value, f"n{node.number}")
            elif node.op not in ("constant", "variable", "result"):
                instruction = self._instruction(node)
                self.lines.append(f"%n{node.number} = {instruction}")

    def _instruction(self, node: Node) -> str:
        op, args, out = node.op, node.args, self.type(node.dtype)
        if op in _INSTRUCTIONS:
            name = _INSTRUCTIONS[op][_KINDS[args[0].dtype.kind]]
            return f"{name} {self.typed(args[0])}, {self.operand(args[1])}"
        if op == "neg" and node.dtype.kind == "f":
            return f"fneg {self.typed(args[0])}"
        if op == "neg":
            return f"sub {out} zeroinitializer, {self.name(args[0])}"
        if op == "select":
            return f"select {', '.join(map(self.typed, args))}"
        if op == "bitcast":
            return f"bitcast {self.typed(args[0])} to {out}"
        if op == "convert":
            return self._conversion(args[0], node.dtype)
        if op == "load":
            return self._load(node)
        if op in ("sin", "cos"):
            return self._system_call(node)
        return self._call("fabs" if op == "abs" else op, node.dtype, args)

    def _call(self, name: str, dtype: np.dtype, args: Sequence[Node], *overloads: np.dtype) -> str:
        vector = f"v{self.lanes}" * (self.lanes > 1)
        for each in (dtype, *overloads):
            name += f".{vector}{'f' if each.kind == 'f' else 'i'}{8 * each.itemsize}"
        function = f"{self.type(dtype)} @llvm.{name}"
        self.declarations.add(f"declare {function}({', '.join(self.type(a.dtype) for a in args)})")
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

    def _address(self, name: str, place: Place, dtype: np.dtype) -> str:
        """Set `name` to the place of this vector's first lane, and return it as an operand."""
        base = f"%p{place.argument}"
        if self.outer:
            start, base = base, f"{base}.by{dtype.itemsize}"
            if base not in self._bases:
                self._bases.add(base)
                element = f"i{8 * dtype.itemsize}"
                self.lines.insert(0, f"{base} = getelementptr {element}, ptr {start}, i64 %lane")
        self.lines.append(f"{name} = getelementptr i8, ptr {base}, i64 {place.offset}")
        return f"ptr {name}, align {dtype.itemsize}"

    def _load(self, node: Node) -> str:
        address = self._address(f"%n{node.number}.at", node.value, node.dtype)
        if node.dtype != BOOL:
            return f"load {self.type(node.dtype)}, {address}"
        byte = self.type(np.dtype(np.uint8))
        self.lines.append(f"%n{node.number}.byte = load {byte}, {address}")
        return f"trunc {byte} %n{node.number}.byte to {self.type(BOOL)}"

    def store(self, place: Place, node: Node) -> None:
        name, value = f"%store.{place.argument}.{place.offset}", self.typed(node)
        if node.dtype == BOOL:
            byte = self.type(np.dtype(np.uint8))
            self.lines.append(f"{name}.byte = zext {value} to {byte}")
            value = f"{byte} {name}.byte"
        address = self._address(name, place, node.dtype)
        self.lines.append(f"store {value}, {address}")

    def _branch(self, flag: Node, label: str) -> None:
        """Go to `label.body` if `flag` holds in any lane, and else to `label.end`."""
        self.lines.append(
            f"%{label}.bits = bitcast {self.typed(flag)} to i{self.lanes}\n"
            f"%{label}.any = icmp ne i{self.lanes} %{label}.bits, 0\n"
            f"br i1 %{label}.any, label %{label}.body, label %{label}.end\n{label}.body:"
        )
        self._fetched = {}

    def _system_call(self, node: Node) -> str:
        """The system's function of x in the lanes that need it, and `usual` in the others."""
        (needed, x, usual), label, out = node.args, f"n{node.number}", self.type(node.dtype)
        self.lines.append(f"br label %{label}.start\n{label}.start:")
        self._branch(needed, label)
        self.lines.append(
            f"%{label}.rare = {self._call(node.op, node.dtype, [x])}\n"
            f"%{label}.both = select {self.typed(needed)}, {out} %{label}.rare, "
            f"{self.typed(usual)}\nbr label %{label}.end\n{label}.end:"
        )
        self._fetched = {}
        return f"phi {out} [{self.name(usual)}, %{label}.start], [%{label}.both, %{label}.body]"

    def _loop(self, scope: Scope, label: str) -> None:
        self.lines.append(f"br label %{label}.start\n{label}.start: br label %{label}.test")
        self.lines.append(f"{label}.test:")
        for node in self.nodes[scope]:
            if node.op == "variable":
                first, then = (self.name(nodes[node.value]) for nodes in (scope.first, scope.then))
                self.lines.append(
                    f"%n{node.number} = phi {self.type(node.dtype)} "
                    f"[{first}, %{label}.start], [{then}, %{label}.step]"
                )
        self._branch(scope.state[0], label)
        self.scope(scope)
        self.lines.append(f"br label %{label}.step\n{label}.step: br label %{label}.test")
        self.lines.append(f"{label}.end:")
        self._fetched = {}
