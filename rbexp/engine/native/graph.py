"""Scalar expressions, which simplify themselves as they are built.

Equal expressions are one node, constants are folded, and a product that is added to something
becomes a fused multiply-add. All of that is decided here and none of it by the compiler, so the
rounding is the same on every processor and at every vector width.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

BOOL = np.dtype(bool)

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "rounded_mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "roundeven": np.rint,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "rem": np.fmod,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
}


class Unsupported(Exception):
    """The native engine cannot run this code, or not well. The message says why."""


@dataclass(eq=False)
class Scope:
    """Where a node is computed: once for all paths, for each path, or in a loop of its own.

    A loop's `state` holds its variables, and `first` and `then` their values at the start and after
    each turn. The variable number 0 says whether the path is still in the loop.
    """

    depth: int
    state: list["Node"] = field(default_factory=list)
    first: list["Node"] = field(default_factory=list)
    then: list["Node"] = field(default_factory=list)


class Node:
    """One scalar of each path. `value` is a constant's number, or what else the operation needs."""

    __slots__ = ("graph", "op", "dtype", "args", "value", "scope", "number")
    __array_ufunc__ = None  # NumPy's scalars then leave mixed arithmetic to the methods below.

    def __init__(
        self, graph: "Graph", op: str, dtype: np.dtype, args: tuple, value: Any, scope: Scope
    ) -> None:
        self.graph, self.op, self.dtype = graph, op, dtype
        self.args, self.value, self.scope = args, value, scope
        self.number = graph.size
        graph.spend(1)

    def equals(self, number: float) -> bool:
        """Whether this is that constant."""
        return self.op == "constant" and self.value == number

    def lift(self, other: Any) -> "Node":
        """`other` as a node of this type."""
        return other if type(other) is Node else self.graph.constant(other, self.dtype)

    def apply(self, op: str, *others: Any, dtype: np.dtype | None = None) -> "Node":
        """The operation `op` of `instructions` on this node and `others`."""
        args = (self, *map(self.lift, others))
        return self.graph.node(op, self.dtype if dtype is None else dtype, args)

    def __neg__(self) -> "Node":
        return self.args[0] if self.op == "neg" else self.apply("neg")

    def unsigned(self) -> tuple["Node", bool]:
        """This node without its minus sign, and whether it has one."""
        return (self.args[0], True) if self.op == "neg" else (self, False)

    def __add__(self, other: Any) -> "Node":
        other = self.lift(other)
        if other.equals(0) or self.equals(0):
            return self if other.equals(0) else other
        # One order for a + b and b + a keeps symmetric matrices symmetric to the last bit.
        late, early = self, other
        if late.unsigned()[0].number < early.unsigned()[0].number:
            late, early = early, late
        if self.dtype.kind == "f" and late.unsigned()[0] is not early.unsigned()[0]:
            for term, rest in ((late, early), (early, late)):
                product, negative = term.unsigned()
                if product.op == "mul" and product.scope.depth >= rest.scope.depth:
                    a, b = product.args
                    return fma(-a if negative else a, b, rest)
        return early.apply("add", late)

    def __mul__(self, other: Any) -> "Node":
        (a, minus_a), (b, minus_b) = self.unsigned(), self.lift(other).unsigned()
        if b.op != "constant" and (a.op == "constant" or a.number > b.number):
            a, b = b, a
        if b.equals(0.5) and a.op == "add" and a.args[0] is a.args[1]:  # as in a symmetric part
            a, b = a.args[0], b.lift(1)
        product = a if b.equals(1) else -a if b.equals(-1) else a.apply("mul", b)
        return product if minus_a == minus_b else -product

    def __truediv__(self, other: Any) -> "Node":
        top, negative = self.unsigned()
        quotient = top.apply("div", other)
        return -quotient if negative else quotient

    def _logical(self, op: str, other: Any, decisive: bool) -> "Node":
        """`and` or `or`. A truth value equal to `decisive` is the result, whatever the other is."""
        other = self.lift(other)
        for a, b in ((self, other), (other, self)):
            if a.op == "constant" and a.dtype == BOOL:
                return a if a.value == decisive else b
        return self.apply(op, other)

    def astype(self, dtype: Any) -> "Node":
        """The same number in another type; a float saturates as an integer, and NaN gives 0."""
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.apply("ne", 0, dtype=BOOL)
        # NumPy's conversions to integers differ from ours out of range.
        if self.op == "constant" and (dtype.kind == "f" or abs(float(self.value)) < 128):
            return self.graph.constant(self.value.astype(dtype), dtype)
        return self.apply("convert", dtype=dtype)

    def view(self, dtype: Any) -> "Node":
        """The same bits in another type."""
        dtype = np.dtype(dtype)
        if self.op == "constant":
            return self.graph.constant(self.value.view(dtype), dtype)
        return self.apply("bitcast", dtype=dtype)

    def __sub__(self, other: Any) -> "Node":
        return self + -self.lift(other)

    def __rsub__(self, other: Any) -> "Node":
        return -self + other

    def __rtruediv__(self, other: Any) -> "Node":
        return self.lift(other) / self

    def __abs__(self) -> "Node":
        return self.unsigned()[0].apply("abs") if self.dtype.kind == "f" else maximum(self, -self)

    def __lt__(self, other: Any) -> "Node":
        return self.apply("lt", other, dtype=BOOL)

    def __le__(self, other: Any) -> "Node":
        return self.apply("le", other, dtype=BOOL)

    def __gt__(self, other: Any) -> "Node":
        return self.lift(other) < self

    def __ge__(self, other: Any) -> "Node":
        return self.lift(other) <= self

    def __and__(self, other: Any) -> "Node":
        return self._logical("and", other, False)

    def __or__(self, other: Any) -> "Node":
        return self._logical("or", other, True)

    def __xor__(self, other: Any) -> "Node":
        return self.apply("xor", other)

    def __invert__(self) -> "Node":
        return self ^ ~self.dtype.type(0)

    def __lshift__(self, other: Any) -> "Node":
        return self.apply("shl", other)

    def __rshift__(self, other: Any) -> "Node":
        return self.apply("shr", other)

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """The nodes of one routine. More than `limit` of them raise `Unsupported`."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit, self.size = limit, 0
        self.shared, self.per_path = Scope(0), Scope(1)
        self._scope = self.per_path
        self._known: dict[Any, Any] = {}

    def spend(self, count: int) -> None:
        """Count `count` more nodes."""
        self.reserve(count)
        self.size += count

    def reserve(self, count: int) -> None:
        """Raise unless `count` more nodes fit."""
        if self.size + count > self.limit:
            raise Unsupported(f"it has over {self.limit:,} scalar operations")

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        """A number that is the same for all paths."""
        value = dtype.type(value)
        key = (dtype, value.tobytes())
        if key not in self._known:
            self._known[key] = Node(self, "constant", dtype, (), value, self.shared)
        return self._known[key]

    def load(self, place: Any, dtype: np.dtype, shared: bool) -> Node:
        """An input of the routine."""
        return Node(self, "load", dtype, (), place, self.shared if shared else self.per_path)

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...]) -> Node:
        """An operation, in the outermost scope that has all its arguments."""
        key = (op, dtype, args)
        found = self._known.get(key)
        if found is None:
            if op in _FOLDS and all(a.op == "constant" for a in args):
                with np.errstate(all="ignore"):
                    found = self.constant(_FOLDS[op](*(a.value for a in args)), dtype)
            else:
                scope = self.shared
                for arg in args:
                    scope = arg.scope if arg.scope.depth > scope.depth else scope
                found = Node(self, op, dtype, args, None, scope)
            self._known[key] = found
        return found

    def once(self, key: Any, build: Callable[[], Any]) -> Any:
        """`build()`, or what it gave for this key before. Loops do not merge as equal nodes do."""
        if (key, self._scope) not in self._known:
            self._known[key, self._scope] = build()
        return self._known[key, self._scope]

    def loop(
        self, busy: Node, start: Sequence[Node], turn: Callable[[list[Node]], Sequence[Node]]
    ) -> list[Node]:
        """The last state of `while busy: busy, *state = turn(state)`.

        The loop runs until every lane is done, and a lane that is done keeps its state.
        """
        outer = self._scope
        if outer.state:  # A lane that has left the outer loop might never leave this one.
            busy = busy & outer.state[0]
        if busy.equals(False):
            return list(start)
        self._scope = scope = Scope(outer.depth + 1, first=[busy, *start])
        for index, first in enumerate(scope.first):
            scope.state.append(Node(self, "variable", first.dtype, (), index, scope))
        active, *state = scope.state
        again, *new = turn(state)
        scope.then = [active & again]
        scope.then += [where(active, b, a) for a, b in zip(state, new, strict=True)]
        self._scope = outer
        loop = Node(self, "loop", BOOL, (), scope, outer)
        return [Node(self, "result", a.dtype, (loop,), a, outer) for a in state]


def fma(a: Node, b: Any, c: Any) -> Node:
    """a b + c, rounded once."""
    return a.apply("fma", b, c)


def eq(a: Node, b: Any) -> Node:
    return a.apply("eq", b, dtype=BOOL)


def ne(a: Node, b: Any) -> Node:
    return a.apply("ne", b, dtype=BOOL)


def where(flag: Node, a: Any, b: Any) -> Node:
    """`a` if `flag`, else `b`. One of the two may be a plain number."""
    a, b = (a, a.lift(b)) if type(a) is Node else (b.lift(a), b)
    if flag.op == "constant" or a is b:
        return a if a is b or flag.value else b
    return flag.graph.node("select", a.dtype, (flag, a, b))


def _extreme(a: Node, b: Node, beats: Callable[[Node, Node], Node]) -> Node:
    """The one of `a` and `b` that beats the other; NaN if either is."""
    if a.op == "constant":
        a, b = b, a
    wins = beats(b, a) | ne(b, b) if a.dtype.kind == "f" else beats(b, a)
    return where(wins, b, a)


def maximum(a: Node, b: Any) -> Node:
    return _extreme(a, a.lift(b), Node.__gt__)


def minimum(a: Node, b: Any) -> Node:
    return _extreme(a, a.lift(b), Node.__lt__)
