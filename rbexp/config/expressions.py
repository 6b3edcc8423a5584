"""Evaluate the array expressions of a configuration, with NumPy or with JAX.

An expression is walked as a syntax tree and never passed to `eval`: it can reach its variables
and the tables below, nothing else. `rbexp.config.formulas` checks one before it runs.
"""

import ast
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple, cast

import numpy as np

from rbexp.config.syntax import parse


class Builtin(NamedTuple):
    """`apply(xp, *arguments)`, for the array module `xp`.

    It takes from `least` to `most` arguments, the last `sizes` of which are whole numbers.
    """

    apply: Callable[..., Any]
    least: int = 1
    most: int = 1
    sizes: int = 0
    takes_axis: bool = False


def _same(name: str) -> Callable[..., Any]:
    return lambda xp, *args, **axis: operator.attrgetter(name)(xp)(*args, **axis)


def _rounded(name: str, low: float, high: float) -> Callable[..., Any]:
    """A function that accepts arguments just outside its domain, as rounding leaves them."""

    def apply(xp: Any, a: Any) -> Any:
        inside = xp.clip(a, low, high)
        slack = math.sqrt(np.finfo(a.dtype).eps)
        return getattr(xp, name)(xp.where(abs(a - inside) <= slack, inside, a))

    return apply


def _extreme(over_entries: str, of_two: str) -> Callable[..., Any]:
    def apply(xp: Any, *args: Any, **axis: int) -> Any:
        if len(args) == 1:
            return getattr(xp, over_entries)(args[0], **axis)
        return reduce(getattr(xp, of_two), args)

    return apply


_ELEMENTWISE = """abs sign sqrt exp log log1p sin cos tan arctan sinh cosh tanh arcsinh arctanh"""
FUNCTIONS = {
    **{name: Builtin(_same(name)) for name in _ELEMENTWISE.split()},
    "arccos": Builtin(_rounded("arccos", -1, 1)),
    "arcsin": Builtin(_rounded("arcsin", -1, 1)),
    "arccosh": Builtin(_rounded("arccosh", 1, math.inf)),
    "arctan2": Builtin(_same("arctan2"), 2, 2),
    "clip": Builtin(_same("clip"), 3, 3),
    "where": Builtin(lambda xp, test, a, b: xp.where(test != 0, a, b), 3, 3),
    **{name: Builtin(_same(name), takes_axis=True) for name in ("sum", "mean", "prod")},
    "norm": Builtin(lambda xp, a, **axis: xp.sqrt(xp.sum(a * a, **axis)), takes_axis=True),
    "min": Builtin(_extreme("min", "minimum"), 1, 100, takes_axis=True),
    "max": Builtin(_extreme("max", "maximum"), 1, 100, takes_axis=True),
    **{name: Builtin(_same(name), 2, 2) for name in ("minimum", "maximum", "dot", "outer")},
    "cross": Builtin(_same("linalg.cross"), 2, 2),
    **{name: Builtin(_same(name)) for name in ("transpose", "trace", "diag")},
    "det": Builtin(_same("linalg.det")),
    "inv": Builtin(_same("linalg.inv")),
    "eye": Builtin(_same("eye"), 1, 2, sizes=2),
    "zeros": Builtin(lambda xp, *shape: xp.zeros(shape), 1, 2, sizes=2),
    "reshape": Builtin(lambda xp, a, *shape: xp.reshape(a, shape), 2, 3, sizes=2),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LARGEST_INTEGER_POWER = 64


def whole_number(tree: ast.AST | None) -> int | None:
    """The value of a literal such as `2` or `-1`; None for anything else."""
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
        value = whole_number(tree.operand)
        return None if value is None else -value
    if isinstance(tree, ast.Constant) and type(tree.value) is int:
        return tree.value
    return None


class Evaluator:
    """Evaluates a syntax tree with the array module `xp`, in the float type `dtype`."""

    def __init__(self, xp: Any, dtype: Any, variables: dict[str, Any]) -> None:
        self.xp = xp
        self.dtype = dtype
        self.names = CONSTANTS | variables

    def evaluate(self, tree: ast.expr) -> Any:
        value = self._evaluate(tree)
        if isinstance(value, int | float):
            return self.dtype.type(value)
        return value if value.dtype == self.dtype else value.astype(self.dtype)

    def _evaluate(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.names[name]
            case ast.Attribute(value, "T"):
                return self.evaluate(value).T
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self.evaluate(operand))
            case ast.BinOp(left, ast.Pow(), right) if (
                abs(whole_number(right) or math.inf) <= _LARGEST_INTEGER_POWER
            ):
                return self.evaluate(left) ** whole_number(right)
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self.evaluate(left), self.evaluate(right))
            case ast.Compare(left, ops, others):
                terms = [self.evaluate(term) for term in (left, *others)]
                tests = (OPERATORS[type(op)](*terms[k : k + 2]) for k, op in enumerate(ops))
                return reduce(operator.and_, tests)
            case ast.List(items):
                return self.xp.stack([self.evaluate(item) for item in items])
            case ast.Subscript(value, index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                return self.subscript(self.evaluate(value), tuple(map(_index, parts)))
            case ast.Call(ast.Name(name), arguments, keywords):
                function = FUNCTIONS[name]
                arrays = function.most - function.sizes
                return function.apply(
                    self.xp,
                    *map(self.evaluate, arguments[:arrays]),
                    *map(whole_number, arguments[arrays:]),
                    **{str(keyword.arg): whole_number(keyword.value) for keyword in keywords},
                )
        raise ValueError(f"{ast.unparse(tree)} is not allowed in an expression")

    def subscript(self, array: Any, index: tuple[Any, ...]) -> Any:
        return array[index]


def _index(tree: ast.expr) -> Any:
    if isinstance(tree, ast.Slice):
        return slice(*map(whole_number, (tree.lower, tree.upper, tree.step)))
    return whole_number(tree)


@lru_cache(maxsize=4096)
def tree_of(text: str) -> ast.expr:
    return cast(ast.Expression, parse(text, mode="eval")).body


@dataclass(frozen=True)
class Expression:
    """A checked expression as a function of `variables`, the first of which is the point.

    NumPy arguments give a NumPy result. Equal expressions compare equal, so cells share kernels.
    """

    text: str
    variables: tuple[str, ...] = ("x",)

    def __call__(self, *values: Any) -> Any:
        xp: Any = np
        if not all(isinstance(v, np.ndarray | np.generic | float | int | list) for v in values):
            import jax.numpy as xp  # type: ignore[no-redef]
        arrays = [xp.asarray(value) for value in values]
        dtype = np.dtype(xp.result_type(arrays[0], 1.0))
        variables = dict(zip(self.variables, arrays, strict=True))
        return xp.asarray(Evaluator(xp, dtype, variables).evaluate(tree_of(self.text)))
