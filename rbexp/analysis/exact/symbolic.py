"""Read the structure of a function off its jaxpr.

The jaxpr is run on arrays of `Term`s. An operation that is not listed here gives an unknown
function of all its inputs, so the analysis can miss a polynomial but never invents one. On plain
numbers the same walk evaluates the function in NumPy, which spares a compilation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from jax.extend import core

from rbexp.reference import OutOfReach
from rbexp.reference.terms import Term, total

MAX_PRODUCTS = 300_000

SAME_IN_NUMPY = """abs sign floor ceil exp expm1 log log1p sqrt square add
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"""
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in SAME_IN_NUMPY.split()},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}


def _slice(a: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[index]


def _broadcast(a: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    a = a.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(a.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


REARRANGING: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "squeeze": lambda a, dimensions, **_: a.squeeze(tuple(dimensions)),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or tuple(range(a.ndim))
    ).reshape(new_sizes),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "rev": lambda a, dimensions, **_: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis, **_: np.stack(arrays, axis),
}
REDUCING = {f"reduce_{name}": getattr(np, name) for name in ("sum", "prod", "min", "max")}
INDEXING = ("gather", "dynamic_slice")
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
IN_NUMPY = {*ELEMENTWISE, *REARRANGING, *REDUCING, "convert_element_type", "select_n", "iota"}
IN_NUMPY |= {"integer_pow", "dot_general"}


def operations(closed: core.ClosedJaxpr) -> list[str]:
    """The name of every operation, with calls spelled out."""
    names: list[str] = []
    for equation in closed.jaxpr.eqns:
        name = equation.primitive.name
        names += operations(equation.params[CALLS[name]]) if name in CALLS else [name]
    return names


def calls(closed: core.ClosedJaxpr, name: str) -> bool:
    """Whether a jitted function of this name is called."""
    inner = ((e.params, CALLS.get(e.primitive.name)) for e in closed.jaxpr.eqns)
    return any(p.get("name") == name or calls(p[key], name) for p, key in inner if key)


def analyse(
    jaxpr: core.ClosedJaxpr, times: np.ndarray | None, positive: frozenset[int] = frozenset()
) -> np.ndarray:
    """The `Term`s of a function of `(x, t)` at `times`, None standing for any time.

    `positive` lists the entries of the flattened point that are always positive.
    """
    shape = jaxpr.in_avals[0].shape
    x = np.array([Term.entry(i) for i in range(math.prod(shape))]).reshape(shape)
    t = np.array(Term(frozenset(), None if times is None else {(): times}))
    with np.errstate(all="ignore"):
        return _lift(run(jaxpr, [x, t], positive)[0])


def run(
    closed: core.ClosedJaxpr, inputs: Sequence[Any], positive: frozenset[int] = frozenset()
) -> list[Any]:
    """The outputs for `inputs` that are arrays of numbers or of `Term`s."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, core.Literal) else values[atom])

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], positive)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[np.ndarray], positive: frozenset[int]) -> list[Any]:
    """Arrays that depend on neither `x` nor `t` stay plain numbers."""
    name, parameters = equation.primitive.name, equation.params
    symbolic = [array.dtype == object for array in inputs]
    if name == "jit" and all(symbolic) and _is_small_determinant(parameters, inputs):
        return [np.array(_determinant(inputs[0]))]
    if name in CALLS:
        return run(parameters[CALLS[name]], inputs, positive)
    if name == "cond" and not symbolic[0]:
        return run(parameters["branches"][int(inputs[0])], inputs[1:], positive)
    if name in REARRANGING:
        return [REARRANGING[name](*(map(_lift, inputs) if any(symbolic) else inputs), **parameters)]
    if not any(symbolic):
        return _compute(equation, inputs)
    if name in INDEXING and not any(symbolic[1:]):
        positions = np.arange(inputs[0].size, dtype=float).reshape(inputs[0].shape)
        picked = _compute(equation, [positions, *inputs[1:]])[0]
        fill = parameters.get("fill_value")
        if (fill is None or np.isnan(fill)) and not np.isnan(picked).any():
            return [inputs[0].ravel()[picked.astype(int)]]
    terms = [_lift(array) for array in inputs]
    if [var.aval.dtype for var in equation.outvars] in ([np.float64], [np.bool_]):
        if name in ELEMENTWISE or name in ("integer_pow", "select_n", "convert_element_type"):
            rule = partial(_scalar, name, parameters, positive)
            return [np.frompyfunc(rule, len(terms), 1)(*terms)]
        if name == "dot_general":
            return [_contract(terms[0], terms[1], parameters["dimension_numbers"])]
        if name == "reduce_sum":
            return [_reduce(total, terms[0], parameters["axes"])]
        if name == "reduce_prod":
            product = partial(reduce, Term.__mul__)
            return [_reduce(lambda row: product(row, Term.of(1)), terms[0], parameters["axes"])]
    unknown = Term.opaque(term for array in terms for term in array.flat)
    return [np.full(var.aval.shape, unknown, dtype=object) for var in equation.outvars]


def _is_small_determinant(parameters: dict[str, Any], inputs: list[np.ndarray]) -> bool:
    """JAX's own `det`, which in newer versions pivots, and so hides that it is a polynomial."""
    if parameters["name"] != "det" or [a.shape for a in inputs] not in ([(2, 2)], [(3, 3)]):
        return False
    source = parameters["jaxpr"].jaxpr.debug_info.func_src_info
    return "jax/_src/numpy/linalg.py" in source


def _determinant(a: np.ndarray) -> Term:
    minors = (_determinant(np.delete(a[1:], k, 1)) for k in range(len(a)))
    terms = (Term.of((-1) ** k) * a[0, k] * minor for k, minor in enumerate(minors))
    return total(terms) if len(a) else Term.of(1)


def _compute(equation: Any, inputs: list[np.ndarray]) -> list[Any]:
    """One operation on plain numbers; in NumPy where that is the same, since JAX would compile."""
    name, parameters = equation.primitive.name, equation.params
    if name == "convert_element_type":
        return [inputs[0].astype(parameters["new_dtype"])]
    if name == "select_n":
        which, *cases = inputs
        return [np.where(which, *cases[::-1]) if which.dtype == bool else np.choose(which, cases)]
    if name == "iota":
        return [np.indices(parameters["shape"], parameters["dtype"])[parameters["dimension"]]]
    if name == "integer_pow":
        return [inputs[0] ** parameters["y"]]
    if name == "dot_general":
        return [_contract(inputs[0], inputs[1], parameters["dimension_numbers"])]
    if name in REDUCING:
        return [REDUCING[name](inputs[0], tuple(parameters["axes"]))]
    # NumPy rounds the quotient of two integers differently.
    if name in ELEMENTWISE and (name != "div" or inputs[0].dtype.kind == "f"):
        return [np.asarray(ELEMENTWISE[name](*inputs), equation.outvars[0].aval.dtype)]
    outputs = equation.primitive.bind(*inputs, **parameters)
    return list(outputs) if equation.primitive.multiple_results else [np.asarray(outputs)]


def _scalar(name: str, parameters: dict[str, Any], positive: frozenset[int], *terms: Term) -> Term:
    constants = [term.constant for term in terms]
    a, b = terms[0], terms[-1]
    if name in ELEMENTWISE and all(constant is not None for constant in constants):
        return Term.of(ELEMENTWISE[name](*constants))
    match name:
        case "add":
            return a + b
        case "sub":
            return a - b
        case "mul":
            return a * b
        case "neg":
            return -a
        case "square":
            return a * a
        case "div" if b.constant is not None:
            return a * Term.of(1 / b.constant)
        case "integer_pow" if a.constant is not None:
            return Term.of(a.constant ** parameters["y"])
        case "integer_pow":
            return a.power(parameters["y"])
        case "pow" if b.constant is not None and np.ndim(b.constant) == 0:
            return a.power(b.constant)
        case "convert_element_type" if parameters["new_dtype"] == np.float64:
            return a
        case "abs" if a.never_negative(positive):
            return a
        case "max" | "min" if (a - b).never_negative(positive):
            return a if name == "max" else b
        case "max" | "min" if (b - a).never_negative(positive):
            return b if name == "max" else a
        case "select_n" if a.constant is not None:
            chosen = [(Term.of(a.constant == k), case) for k, case in enumerate(terms[1:])]
            return total(mask * case for mask, case in chosen if np.any(mask.constant))
    return Term.opaque(terms)


def _lift(array: Any) -> np.ndarray:
    array = np.asarray(array)
    if array.dtype.kind not in "Ofiub":
        raise OutOfReach(f"cannot analyse values of type {array.dtype}")
    return np.asarray(np.frompyfunc(Term.of, 1, 1)(array))


def _reduce(rule: Callable[[Any], Term], array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
    result = np.empty(moved.shape[: array.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = rule(moved[(*index, ...)].flat)
    return result


def _contract(left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
    def arrange(array: np.ndarray, side: int) -> tuple[np.ndarray, list[int]]:
        summed, batch = dimensions[0][side], dimensions[1][side]
        free = [k for k in range(array.ndim) if k not in (*summed, *batch)]
        sizes = [math.prod(array.shape[k] for k in axes) for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(sizes), free

    (a, a_free), (b, b_free) = arrange(left, 0), arrange(right, 1)
    shape = [left.shape[k] for k in (*dimensions[1][0], *a_free)] + [right.shape[k] for k in b_free]
    if a.dtype != object:
        return (a @ b.mT).reshape(shape)
    if a.size * b.shape[1] > MAX_PRODUCTS:
        raise OutOfReach("the cost is too large to analyse")
    return _reduce(total, a[:, :, None] * b[:, None], [3]).reshape(shape)
