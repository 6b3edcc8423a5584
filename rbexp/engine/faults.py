"""Faults that JAX lets pass in silence, found in a function's trace."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from rbexp.engine.cache import Cache
from rbexp.engine.native.graph import Graph, Unsupported
from rbexp.engine.native.scalars import Evaluation
from rbexp.engine.program import Code, Op, Program, trace

_sound = Cache(1024)


def checked_trace(name: str, function: Callable[..., Any], *args: Any) -> Program:
    """The trace of the user's `function`, unless it draws random numbers or indexes too far."""
    program = trace(function, *args)
    data = _contents(program)

    def check() -> None:
        again = trace(function, *args)
        if (again.code.literals, _contents(again)) != (program.code.literals, data):
            raise ValueError(
                f"{name} changes from call to call. A function is traced once and "
                "then compiled, so a number from np.random would be the same for every path and "
                "step; take all noise from dw, and draw other random numbers beforehand"
            )
        _check_indices(name, program.code)

    _sound.get((program.code, data), check)
    return program


def _contents(program: Program) -> tuple[int, ...]:
    return tuple(hash(a.tobytes()) for a in program.data if isinstance(a, np.ndarray))


def _known_values(code: Code, needed: set[int]) -> dict[int, np.ndarray]:
    """As nodes, those of the variables `needed` that depend on no argument and no data."""
    ops = list(code.main.walk())
    for op in reversed(ops):
        if not needed.isdisjoint(op.outputs):
            needed.update(op.inputs)
    evaluation = Evaluation(Graph(), code, [np.empty(0)] * len(code.data), sparse=False)
    values = {v: evaluation.values[v] for v, _, _ in code.literals}
    for op in ops:
        if not op.blocks and not needed.isdisjoint(op.outputs) and values.keys() >= {*op.inputs}:
            with suppress(Unsupported):
                results = evaluation.apply(op, [values[v] for v in op.inputs])
                values.update(zip(op.outputs, results, strict=True))
    return values


def _indices(op: Op, values: dict[int, np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """The axes of its array that `op` indexes with known numbers, and those."""
    if op.primitive.name == "dynamic_slice":
        for axis, (v, size) in enumerate(zip(op.inputs[1:], op.types[0].shape, strict=True)):
            if v in values and size == 1:
                yield axis, values[v]
    elif op.inputs[1] in values:
        numbers = op.options["dimension_numbers"]
        is_gather = op.primitive.name == "gather"
        axes = numbers.start_index_map if is_gather else numbers.scatter_dims_to_operand_dims
        yield from ((axis, values[op.inputs[1]][..., k]) for k, axis in enumerate(axes))


def _check_indices(name: str, code: Code) -> None:
    """Compare each index that is known beforehand with the size of its array."""
    ops, names = list(code.main.walk()), ("gather", "scatter", "dynamic_slice")
    if not (indexing := [op for op in ops if op.primitive.name.startswith(names)]):
        return
    try:
        values = _known_values(code, {v for op in indexing for v in op.inputs[1:]})
    except Unsupported:
        return
    types = {v: t for op in ops for v, t in zip(op.outputs, op.types, strict=True)}
    types |= {v: t for v, t, _ in code.literals} | dict(code.data)
    types |= zip(code.main.inputs, code.inputs, strict=True)
    for op in (op for op in indexing if op.inputs[0] in types):
        mode = getattr(op.options.get("mode"), "name", "PROMISE_IN_BOUNDS")
        for axis, nodes in _indices(op, values):
            size = types[op.inputs[0]].shape[axis]
            wrong = [n.value for n in nodes.flat if n.op == "constant" and not 0 <= n.value < size]
            if not wrong:
                continue
            # JAX has added the size to a negative index by now.
            index = wrong[0] if wrong[0] > 0 else wrong[0] - size
            fault = f"index {index} is out of bounds for an axis of size {size}"
            if mode == "PROMISE_IN_BOUNDS":
                raise IndexError(f'{fault}; to clamp it, write x.at[i].get(mode="clip")')
            if mode == "FILL_OR_DROP" and op.primitive.name != "gather":
                # A trace does not tell this from mode="drop", which would be meant.
                message = f"{name}: {fault}, so JAX drops that update"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
