"""A traced function as plain data: its code, and apart from that the arrays that it captured.

Both engines compile from the `Code` alone, and the caches compare whole `Code` objects. So nothing
that a kernel depends on can be missing from its key, and new weights need no new kernel.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src.core import Literal
from jax._src.interpreters import partial_eval

from rbexp.engine.precision import is_double

# Calls are replaced by their bodies. A kernel is never differentiated, so derivative rules can go.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# Integer arrays up to this size are part of the code, since they are mostly indices.
_LONGEST_INDEX = 4096


class Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


class Op(NamedTuple):
    """One primitive. Variables are numbers, and `types` belongs to the outputs."""

    primitive: Any
    params: tuple[tuple[str, Any], ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    types: tuple[Type, ...]
    blocks: tuple["Block", ...] = ()
    has_effects: bool = False

    @property
    def options(self) -> dict[str, Any]:
        return {k: v.value if isinstance(v, _ByIdentity) else v for k, v in self.params}


class Block(NamedTuple):
    """A function, or the body of a loop or branch, which may also read outer variables."""

    inputs: tuple[int, ...]
    ops: tuple[Op, ...]
    outputs: tuple[int, ...]

    def run(self, values: dict[int, Any], args: Iterable[Any], apply: Callable) -> list[Any]:
        """The outputs for `args`, where `apply(op, arguments)` gives those of one primitive."""
        values.update(zip(self.inputs, args, strict=True))
        for op in self.ops:
            results = apply(op, [values[v] for v in op.inputs])
            values.update(zip(op.outputs, results, strict=True))
        return [values[v] for v in self.outputs]

    def walk(self) -> Iterable[Op]:
        """Every primitive, those in loops and branches too."""
        for op in self.ops:
            yield op
            for block in op.blocks:
                yield from block.walk()


@dataclass(frozen=True)
class Code:
    """All of a function but the values of its data."""

    main: Block
    inputs: tuple[Type, ...]
    outputs: tuple[Type, ...]
    literals: tuple[tuple[int, Type, bytes], ...]
    data: tuple[tuple[int, Type], ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.main, self.inputs, self.literals, self.data))

    def __hash__(self) -> int:
        return self._hash

    def constants(self) -> dict[int, np.ndarray]:
        """The value of each literal."""
        return {v: np.frombuffer(raw, t.dtype).reshape(t.shape) for v, t, raw in self.literals}

    def variables(self, data: Iterable[Any]) -> dict[int, Any]:
        """`data` by the number of its variable."""
        return {v: value for (v, _), value in zip(self.data, data, strict=True)}


class Program(NamedTuple):
    """A function's code, a copy of what it captured, its result's structure, and its precision."""

    code: Code
    data: tuple[Any, ...]
    structure: Any
    is_double: bool
    #: Whether it calls a function with a derivative rule of its own, which the code leaves out.
    has_rules: bool

    @property
    def is_traced(self) -> bool:
        """Whether it captured a placeholder of an outer `jit`, `vmap` or `grad`."""
        return any(isinstance(value, jax.core.Tracer) for value in self.data)


def trace(function: Callable[..., Any], *args: Any) -> Program:
    """What `function` computes now, for arguments with the shapes and types of `args`."""
    # JAX remembers the trace of a function that it has seen, and its globals may have changed.
    traced, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    reader = _Reader()
    if getattr(traced, "is_high", False):  # JAX 0.12 keeps some functions whole until it compiles.
        traced, reader.has_rules = partial_eval.lower_jaxpr2(traced), True
    live: set[int] = set()
    main = _pruned(reader.block(traced, []), live)
    data = {v: value for v, value in reader.data.items() if v in live}
    code = Code(
        main,
        tuple(map(_type, traced.in_avals)),
        tuple(map(_type, traced.out_avals)),
        tuple((v, *literal) for literal, v in reader.literals.items() if v in live),
        tuple((v, _type(value)) for v, value in data.items()),
    )
    return Program(
        code, tuple(data.values()), jax.tree.structure(shapes), is_double(), reader.has_rules
    )


def _type(value: Any) -> Type:
    return Type(getattr(value, "shape", ()), getattr(value, "dtype", None))


class _ByIdentity:
    """A parameter that cannot be hashed. It equals itself alone."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


class _Reader:
    """Turns nested jaxprs into blocks, and collects their constants from every depth."""

    def __init__(self) -> None:
        self.literals: dict[tuple[Type, bytes], int] = {}
        self.data: dict[int, Any] = {}
        self._seen: dict[int, tuple[int, Any]] = {}
        self._numbers = itertools.count()
        self.has_rules = False

    def block(self, jaxpr: Any, closed: Sequence[int]) -> Block:
        """The block of `jaxpr`, whose first arguments are the outer variables `closed`."""
        count = len(jaxpr.in_avals) - len(closed)
        inputs, ops = tuple(itertools.islice(self._numbers, count)), list[Op]()
        outputs = self._inline(jaxpr, [*closed, *inputs], ops)
        return Block(inputs, tuple(ops), tuple(outputs))

    def _constant(self, value: Any, aval: Any, is_literal: bool) -> int:
        if id(value) in self._seen and not is_literal:
            return self._seen[id(value)][0]
        kept = value
        if isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.core.Tracer | jax.Ref):
            kept = np.asarray(value).astype(aval.dtype)
            if is_literal or (kept.dtype.kind in "biu" and kept.size <= _LONGEST_INDEX):
                return self.literals.setdefault((_type(kept), kept.tobytes()), next(self._numbers))
        number = next(self._numbers)
        self._seen[id(value)], self.data[number] = (number, value), kept
        return number

    def _inline(self, closed: Any, args: Sequence[int], ops: list[Op]) -> list[int]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        numbers = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            numbers[var] = self._constant(value, var.aval, False)

        def read(var: Any) -> int:
            if isinstance(var, Literal):
                return self._constant(var.val, var.aval, not np.ndim(var.val))
            return numbers[var]

        for eqn in jaxpr.eqns:
            outputs = self._equation(eqn, [read(var) for var in eqn.invars], ops)
            numbers.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _equation(self, eqn: Any, args: list[int], ops: list[Op]) -> Sequence[int]:
        name, params, blocks = eqn.primitive.name, eqn.params, []
        self.has_rules |= name.startswith("custom_")
        if name in _CALLS:
            return self._inline(params[_CALLS[name]], args, ops)
        if name == "custom_linear_solve":
            *_, first, last, end = itertools.accumulate(params["const_lengths"])
            return self._inline(params["jaxprs"].solve, args[first:last] + args[end:], ops)
        if "branches_platforms" in params and jax.default_backend() == "cpu":
            suits = [names is None or "cpu" in names for names in params["branches_platforms"]]
            return self._inline(params["branches"][suits.index(True)], args[1:], ops)
        if name == "cond":
            blocks, params = [self.block(branch, []) for branch in params["branches"]], {}
        elif name == "while":
            first, last = itertools.accumulate((params["cond_nconsts"], params["body_nconsts"]))
            blocks.append(self.block(params["cond_jaxpr"], args[:first]))
            blocks.append(self.block(params["body_jaxpr"], args[first:last]))
            args, params = args[last:], {}
        elif name == "scan":
            closed, carried = _scan_counts(params)
            blocks, args = [self.block(params["jaxpr"], args[:closed])], args[closed:]
            params = {"carried": carried, "length": params["length"], "reverse": params["reverse"]}
        outputs = tuple(itertools.islice(self._numbers, len(eqn.outvars)))
        fixed = tuple((key, _hashable(value)) for key, value in params.items())
        types = tuple(_type(var.aval) for var in eqn.outvars)
        ops.append(
            Op(eqn.primitive, fixed, tuple(args), outputs, types, tuple(blocks), bool(eqn.effects))
        )
        return outputs


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many arguments of a scan are constant, and how many are carried."""
    if "num_carry" in params:  # until JAX 0.11
        return params["num_consts"], params["num_carry"]
    closed, carried, _ = params["ft_in"].unpack()
    return len(closed), len(carried)


def _pruned(block: Block, live: set[int]) -> Block:
    """`block` without the primitives that nothing reads. `live` gains what it reads."""
    live.update(block.outputs)
    kept = []
    for op in reversed(block.ops):
        if op.has_effects or not live.isdisjoint(op.outputs):
            live.update(op.inputs)
            if op.blocks:
                op = op._replace(blocks=tuple(_pruned(inner, live) for inner in op.blocks))
            kept.append(op)
    return block._replace(ops=tuple(reversed(kept)))
