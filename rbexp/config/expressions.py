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

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.config import places
from rbexp.config.places import Place
from rbexp.config.syntax import parse, whole_number
from rbexp.engine.precision import precision
from rbexp.geometry import matrix_functions, principal, spectra
from rbexp.geometry.compilation import run_once


class Builtin(NamedTuple):
    """`apply(xp, *arguments)`, for the array module `xp`.

    It takes from `least` to `most` arguments, the last `sizes` of which are whole numbers.
    If it `is_costly`, its value at constants is worked out once, and not at every step.
    """

    apply: Callable[..., Any]
    least: int = 1
    most: int = 1
    sizes: int = 0
    takes_axis: bool = False
    is_costly: bool = False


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


def _in_jax(xp: Any, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that exists for JAX alone. For NumPy, it runs at once and in float64."""
    if xp is not np:
        return function(*(jnp.asarray(a, float) for a in args))
    with precision(), jax.core.eval_context():
        return np.asarray(run_once(function)(*(np.asarray(a, float) for a in args)))


def _of_matrix(function: Callable[[Any], Any], square: bool = True) -> Builtin:
    """A function of a matrix, or of each matrix in a stack of them."""

    def each(a: Any) -> Any:
        return function(a) if a.ndim == 2 else jax.vmap(each)(a)

    def apply(xp: Any, a: Any) -> Any:
        if a.ndim < 2 or (square and a.shape[-1] != a.shape[-2]):
            raise ValueError(f"needs a {'square ' * square}matrix, not shape {a.shape}")
        return _in_jax(xp, each, a)

    return Builtin(apply, is_costly=True)


def _transposed(a: Any) -> Any:
    return a.mT if a.ndim > 2 else a.T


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
    "transpose": Builtin(lambda _, a: _transposed(a)),
    "trace": Builtin(lambda xp, a: xp.trace(a, axis1=-2, axis2=-1)),
    "diag": Builtin(_same("diag")),
    "det": Builtin(_same("linalg.det")),
    "inv": Builtin(_same("linalg.inv")),
    "eye": Builtin(_same("eye"), 1, 2, sizes=2),
    "zeros": Builtin(lambda xp, *shape: xp.zeros(shape), 1, 2, sizes=2),
    "reshape": Builtin(lambda xp, a, *shape: xp.reshape(a, shape), 2, 3, sizes=2),
    "expm": _of_matrix(matrix_functions.expm),
    "logm": _of_matrix(principal.logm),
    "sqrtm": _of_matrix(principal.sqrtm),
    "eigvalsh": _of_matrix(spectra.eigvalsh),
    "svdvals": _of_matrix(spectra.svdvals, square=False),
    # The first argument of these is the manifold's own method.
    **dict.fromkeys(places.OF_TWO_POINTS, Builtin(_in_jax, 2, 2, is_costly=True)),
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


class Evaluator:
    """Evaluates a syntax tree with the array module `xp`, in the float type `dtype`."""

    def __init__(
        self, xp: Any, dtype: Any, variables: dict[str, Any], place: Place | None = None
    ) -> None:
        self.xp, self.dtype, self.variables, self._place = xp, dtype, variables, place
        self.names = CONSTANTS | variables
        self._calls: dict[str, Any] = {}

    def place(self, name: str) -> Place:
        """The manifold and the start, which the word `name` needs."""
        if self._place is None:
            raise ValueError(f"{name} needs a finished manifold, so it cannot be used here")
        return self._place

    def evaluate(self, tree: ast.expr) -> Any:
        value = self._call_once(tree) if isinstance(tree, ast.Call) else self._evaluate(tree)
        if isinstance(value, int | float):
            return self.dtype.type(value)
        return value if value.dtype == self.dtype else value.astype(self.dtype)

    def _call_once(self, call: ast.Call) -> Any:
        """A name of the user's own can put one long call in many places, and tracing is slow."""
        if (text := ast.dump(call)) not in self._calls:
            self._calls[text] = self._evaluate(call)
        return self._calls[text]

    def _evaluate(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.names[name] if name in self.names else self.place(name).x0
            case ast.Attribute(value, "T"):
                return _transposed(self.evaluate(value))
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
            case ast.Subscript(ast.Call(ast.Name("split"), [whole]), index):
                manifold, number = self.place("split").home(whole), whole_number(index) or 0
                places.factor(manifold, number)
                return manifold.split(self.evaluate(whole))[number]
            case ast.Subscript(value, index):
                parts = index.elts if isinstance(index, ast.Tuple) else [index]
                return self.subscript(self.evaluate(value), tuple(map(_index, parts)))
            case ast.Call(ast.Name(name)) if (
                self.xp is not np and FUNCTIONS[name].is_costly and self._is_constant(tree)
            ):
                return self._constant(tree)
            case ast.Call(ast.Name(name), arguments) if name in places.OF_TWO_POINTS:
                manifold = self.place(name).home(*arguments)
                method = places.method(manifold, name)
                points = [self.point(manifold, argument) for argument in arguments]
                return FUNCTIONS[name].apply(self.xp, method, *points)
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

    def point(self, manifold: Any, tree: ast.expr) -> Any:
        """A point of `manifold`. One that is written out may have been rounded."""
        if not self._is_constant(tree):
            return self.evaluate(tree)
        return places.nearest(manifold, self._constant(tree), tree).astype(self.dtype)

    def _is_constant(self, tree: ast.expr) -> bool:
        return names_in(tree).isdisjoint(self.variables)

    def _constant(self, tree: ast.expr) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(Evaluator(np, np.dtype(float), {}, self._place).evaluate(tree))


def names_in(tree: ast.expr) -> set[str]:
    """The variables, constants and functions that occur."""
    return {part.id for part in ast.walk(tree) if isinstance(part, ast.Name)}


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
    place: Place | None = None

    def __post_init__(self) -> None:
        # One that makes no use of its place is the same function everywhere.
        if names_in(tree_of(self.text)).isdisjoint(places.NAMES):
            object.__setattr__(self, "place", None)

    def __call__(self, *values: Any) -> Any:
        is_plain = all(isinstance(v, np.ndarray | np.generic | float | int | list) for v in values)
        xp: Any = np if is_plain else jnp
        arrays = [xp.asarray(value) for value in values]
        dtype = np.dtype(xp.result_type(arrays[0], 1.0))
        variables = dict(zip(self.variables, arrays, strict=True))
        return xp.asarray(Evaluator(xp, dtype, variables, self.place).evaluate(tree_of(self.text)))
