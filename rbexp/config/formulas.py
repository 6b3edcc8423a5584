"""Check an expression before it runs: first its syntax, then its shapes at the start point."""

import ast
import math
from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any

import numpy as np

from rbexp.config import limits, places
from rbexp.config.expressions import (
    CONSTANTS,
    FUNCTIONS,
    OPERATORS,
    Evaluator,
    tree_of,
)
from rbexp.config.places import Place
from rbexp.config.syntax import whole_number
from rbexp.config.text import meant, shorten, unknown
from rbexp.geometry.products import Power

_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "π": "pi", "×": "*"})
_TOO_DEEP = f"nested deeper than the limit of {limits.EXPRESSION_DEPTH} levels"


@lru_cache(maxsize=4096)
def canonical(text: str, variables: tuple[str, ...]) -> str:
    """`text` with standard spacing and numbers, or a ValueError if it is not allowed."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ValueError(f"longer than the limit of {limits.EXPRESSION_LENGTH:,} characters")
    text = " ".join(text.translate(_TYPOGRAPHY).split())
    try:
        tree = tree_of.__wrapped__(text)  # a tree of its own, since its numbers change
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise ValueError(_TOO_DEEP) from None
        raise ValueError(f"syntax error in {shorten(text)!r}: {error.msg}") from None
    for part in ast.walk(tree):
        if isinstance(part, ast.Constant) and isinstance(part.value, float):
            exact = part.value.is_integer() and part.value < 2**53
            part.value = int(part.value) if exact else part.value
    _check(tree, variables, 0)
    return ast.unparse(tree)


def _check(tree: ast.expr, variables: tuple[str, ...], depth: int) -> None:
    if depth > limits.EXPRESSION_DEPTH:
        raise ValueError(_TOO_DEEP)
    for operand in _operands(tree, variables):
        _check(operand, variables, depth + 1)


def _operands(tree: ast.expr, variables: tuple[str, ...]) -> Sequence[ast.expr]:
    """The operands of an allowed operation."""
    match tree:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e300:
                raise ValueError("holds a number that is too large")
            return []
        case ast.Name(name):
            if name in (*variables, *CONSTANTS, "x0"):
                return []
            raise ValueError(
                f"unknown name {name!r}; the variables here: {', '.join(variables)} "
                f"(a key is written ${{{name}}})"
            )
        case ast.Attribute(value, "T"):
            return [value]
        case ast.Attribute(_, name) | ast.Call(ast.Attribute(_, name)):
            hint = f"; write {name}(...)" if name in FUNCTIONS else ""
            raise ValueError(f"the attribute .{name} is not allowed, only .T{hint}")
        case ast.BinOp(op=ast.BitXor()):
            raise ValueError("write ** for a power, not ^")
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return [operand]
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return [left, right]
        case ast.Compare(left, ops, others) if all(type(op) in OPERATORS for op in ops):
            return [left, *others]
        case ast.List(items) if items:
            return items
        case ast.Tuple():
            raise ValueError("stray comma; a vector is written [a, b] and a decimal 0.5")
        case ast.Subscript(ast.Call(ast.Name("split"), [whole], []), index) if (
            whole_number(index) is not None
        ):
            return [whole]
        case ast.Call(ast.Name("split")):
            raise ValueError("split is followed by the number of a factor, as in split(x)[0]")
        case ast.Subscript(value, index):
            for part in index.elts if isinstance(index, ast.Tuple) else [index]:
                ends = (
                    (part.lower, part.upper, part.step) if isinstance(part, ast.Slice) else [part]
                )
                if any(end is not None and whole_number(end) is None for end in ends):
                    raise ValueError("an index must be a whole number, or a slice such as 0:2")
            return [value]
        case ast.Call(ast.Name(name)):
            return _arguments(name, tree)
    raise ValueError(f"{_KINDS.get(type(tree), 'this syntax')} is not allowed in an expression")


_KINDS: dict[type, str] = {
    ast.Constant: "a constant that is not a real number",
    ast.BinOp: "an operator other than + - * / ** @",
    ast.Compare: "a comparison other than < <= > >=",
    ast.IfExp: "if/else (use where)",
    ast.BoolOp: "and/or (multiply comparisons)",
}


def _arguments(name: str, call: ast.Call) -> Sequence[ast.expr]:
    if name not in FUNCTIONS:
        raise ValueError(_unknown_function(name))
    function, given = FUNCTIONS[name], len(call.args)
    if not function.least <= given <= function.most:
        counts = " to ".join(map(str, sorted({function.least, function.most})))
        raise ValueError(f"{name} takes {counts} argument(s), not {given}")
    for keyword in call.keywords:
        if keyword.arg != "axis" or not function.takes_axis or given > 1:
            raise ValueError(f"{name} does not take the keyword {keyword.arg} here")
        if whole_number(keyword.value) is None:
            raise ValueError("axis must be a whole number")
    arrays = function.most - function.sizes
    sizes = [whole_number(size) or 0 for size in call.args[arrays:]]
    if not all(0 < size <= limits.POINT_ENTRIES for size in sizes):
        raise ValueError(f"sizes in {name} must be whole numbers, 1 to {limits.POINT_ENTRIES:,}")
    return call.args[:arrays]


def _unknown_function(name: str) -> str:
    """`cosm` is a function in its own right, and no slip for `cos`."""
    modules = map(import_module, ("numpy", "numpy.linalg", "scipy.linalg", "scipy.special"))
    if meant(name, FUNCTIONS) != f"arc{name[1:]}" and any(name in dir(m) for m in modules):
        return f"expressions have no function {name!r}; a _target_ can call it from Python"
    return unknown("function", name, FUNCTIONS)


class _Trial(Evaluator):
    """Evaluates with NumPy, and refuses the indices that JAX would silently clamp."""

    def evaluate(self, tree: ast.expr) -> Any:
        try:
            value = super().evaluate(tree)
        except _Refused:
            raise
        except (ValueError, TypeError, IndexError, MemoryError) as error:
            raise _Refused(f"in {shorten(ast.unparse(tree))}: {_cause(error)}") from None
        # Each power adds an axis to its points.
        parts = self._place.manifold._parts if self._place else ()
        powers = sum(isinstance(part, Power) for part in parts)
        if value.ndim > 2 + powers or value.size > limits.EXPRESSION_ENTRIES:
            raise _Refused(
                f"{shorten(ast.unparse(tree))} has shape {value.shape}; the limit is two axes"
                f"{' and one for each power' * bool(powers)}, "
                f"and {limits.EXPRESSION_ENTRIES:,} entries"
            )
        return value

    def _evaluate(self, tree: ast.expr) -> Any:
        try:
            return super()._evaluate(tree)
        except np.linalg.LinAlgError as error:
            if not isinstance(tree, ast.Call) or "ingular" not in str(error):
                raise
            return self.evaluate(tree.args[0]) * math.nan  # as JAX inverts a singular matrix

    def point(self, manifold: Any, tree: ast.expr) -> Any:
        return places.nearest(manifold, np.asarray(self.evaluate(tree)), tree)

    def subscript(self, array: Any, index: tuple[Any, ...]) -> Any:
        if len(index) > array.ndim:
            raise ValueError(f"too many indices for shape {array.shape}")
        for part, size in zip(index, array.shape, strict=False):
            if isinstance(part, slice):
                fits = all(abs(end or 0) <= size for end in (part.start, part.stop))
                fits = fits and len(range(size)[part]) > 0
            else:
                fits = -size <= part < size
            if not fits:
                raise ValueError(f"index out of range for shape {array.shape} (indices start at 0)")
        return array[index]


class _Refused(ValueError):
    """An error that already names the part of the expression at fault."""


def _cause(error: Exception) -> str:
    return "the shapes do not fit" if "gufunc" in str(error) else str(error).strip()


def trial(text: str, variables: dict[str, Any], place: Place | None = None) -> np.ndarray:
    """The value of a canonical expression, or a ValueError that names the part at fault."""
    arrays = {name: np.asarray(value, float) for name, value in variables.items()}
    with np.errstate(all="ignore"):
        return np.asarray(_Trial(np, np.dtype(float), arrays, place).evaluate(tree_of(text)))
