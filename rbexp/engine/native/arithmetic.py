"""JAX's elementwise primitives on single nodes, with XLA's results in the edge cases."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbexp.engine.native import elementary
from rbexp.engine.native.graph import BOOL, Node, eq, maximum, minimum, ne, where


def add(a: Node, b: Node) -> Node:
    return a | b if a.dtype == BOOL else a + b


def multiply(a: Node, b: Node) -> Node:
    return a & b if a.dtype == BOOL else a * b


def _safe_divisor(a: Node, b: Node) -> Node:
    """`b`, or 1 where the processor would trap: at 0, and for the least integer over -1."""
    traps = eq(b, 0)
    if a.dtype.kind == "i":
        traps = traps | (eq(b, -1) & eq(a, np.iinfo(a.dtype).min))
    return where(traps, 1, b)


def _divide(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b
    return where(eq(b, 0), ~a.lift(0), a.apply("div", _safe_divisor(a, b)))


def _remainder(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a.apply("rem", b)
    return where(eq(b, 0), a, a.apply("rem", _safe_divisor(a, b)))


def _shift(kind: str, move: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    """A shift of signed or unsigned words. One by the whole width or more leaves only the sign."""

    def shift(a: Node, count: Node) -> Node:
        size = a.dtype.itemsize
        word, count = a.view(f"{kind}{size}"), count.view(f"u{size}")
        moved = move(word, minimum(count, 8 * size - 1).view(word.dtype))
        return (moved if kind == "i" else where(count < 8 * size, moved, 0)).view(a.dtype)

    return shift


def _whole_power(x: Node, y: int) -> Node:
    if y < 0:
        return _divide(x.lift(1), _whole_power(x, -y))
    if y < 2:
        return x if y else x.lift(1)
    half = _whole_power(x * x, y // 2)
    return half * x if y % 2 else half


def _in_double(function: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *args: function(*(a.astype(np.float64) for a in args)).astype(args[0].dtype)


def _power(x: Node, y: Node) -> Node:
    # Up to this exponent the products lose no more than the general formula does.
    if y.op == "constant" and abs(y.value) <= 4 and y.value % 1 == 0:
        return _whole_power(x, int(y.value))
    if y.equals(0.5):
        return where(eq(x, -math.inf), math.inf, abs(elementary.sqrt(x)))
    return _in_double(elementary.power)(x, y)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _rank(x: Node) -> Node:
    """A signed integer that sorts as `x` does, with -0 before 0 and NaN last."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def choose(index: Node, cases: Sequence[Node]) -> Node:
    """`cases[index]`; an index out of range gives the nearer end."""
    if index.dtype == BOOL:
        return where(index, cases[-1], cases[0])
    if index.op == "constant":
        return cases[min(max(index.value, 0), len(cases) - 1)]
    chosen = cases[0]
    for k, case in enumerate(cases[1:]):
        chosen = where(index > k, case, chosen)
    return chosen


_FUNCTIONS = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh exp exp2 expm1 log log1p
    logistic sin sinh tan tanh"""

RULES: dict[str, Callable[..., Node]] = {
    **{name: _in_double(getattr(elementary, name)) for name in _FUNCTIONS.split()},
    **{name: getattr(operator, name) for name in ("abs", "neg", "sub", "xor")},
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "add": add,
    "add_any": add,
    "mul": multiply,
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fmuladd": lambda a, b, c: a * b + c,
    "sqrt": elementary.sqrt,
    "rsqrt": lambda x: 1 / elementary.sqrt(x),
    "floor": lambda x: x.apply("floor"),
    "ceil": lambda x: x.apply("ceil"),
    "sign": _sign,
    "is_finite": lambda x: abs(x) < math.inf,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "lt_to": lambda a, b: _rank(a) < _rank(b),
    "le_to": lambda a, b: _rank(a) <= _rank(b),
    "eq": eq,
    "ne": ne,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "select_n": lambda index, *cases: choose(index, cases),
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
}


def rule(name: str, options: dict[str, Any], dtype: np.dtype) -> Callable[..., Node] | None:
    """The function of nodes for an elementwise primitive whose result has the type `dtype`."""
    if name == "convert_element_type":
        return lambda x: x.astype(dtype)
    if name == "integer_pow":
        return lambda x: _whole_power(x, options["y"])
    if name == "round":
        return lambda x: x.apply("roundeven" if options["rounding_method"] else "round")
    if options.get("out_dtype") is not None:
        return None
    return RULES.get(name)
