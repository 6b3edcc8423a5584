"""Remember what was worked out from some objects, since tracing takes longer than a small run.

An object of this package's own classes is known by its pickle, which says all there is to say
about it. A function of the user's in it is known by its own trace, made afresh each time, since it
may read a global variable. Any other code of the user's, such as a subclass, cannot be known.
"""

import hashlib
import io
import pickle
import types
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.engine.cache import Cache
from rbexp.engine.precision import is_double
from rbexp.engine.program import Code, Program, trace

Value = TypeVar("Value")
Shapes = tuple[tuple[int, ...], ...]

_PACKAGES = ("rbexp", "numpy", "builtins", "copyreg")
# What is remembered holds a copy of the arrays, so large ones are not.
_LARGEST = 2**20
_remembered = Cache(1024)
_signatures: WeakKeyDictionary[Callable[..., Any], tuple[Shapes, ...]] = WeakKeyDictionary()
_traces: ContextVar[dict[Any, Any] | None] = ContextVar("traces", default=None)


@contextmanager
def one_call() -> Iterator[None]:
    """A block in which the user's functions cannot change, so that one trace of each will do."""
    token = _traces.set({})
    try:
        yield
    finally:
        _traces.reset(token)


def for_this_call(function: Any, key: Hashable, build: Callable[[], Value]) -> Value:
    """`build()`, which is about `function`. Inside `one_call` it runs once for each `key`."""
    if (found := _traces.get()) is None:
        return build()
    if (full := (id(function), key, is_double())) not in found:
        found[full] = function, build()  # While it is held, no other object gets its id.
    return found[full][1]


def declare(function: Callable[..., Any], shapes: Shapes, program: Program) -> None:
    """Note that `function` is called with float arrays of these shapes, and has this trace."""
    if isinstance(function, types.FunctionType | jax.stages.Wrapped):
        _signatures[function] = tuple({*_signatures.get(function, ()), shapes})
        if (traces := _traces.get()) is not None:
            traces[function, shapes, is_double()] = program


def _current_trace(function: Callable[..., Any], shapes: Shapes) -> Program:
    if program := (_traces.get() or {}).get((function, shapes, is_double())):
        return program
    dtype = np.float64 if is_double() else np.float32
    args = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    declare(function, shapes, program := trace(lambda *a: jnp.asarray(function(*a)), *args))
    return program


class _Describer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, points: Shapes) -> None:
        super().__init__(file)
        self.points, self.codes = points, list[Code]()

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        module = (value if is_code else type(value)).__module__ or ""
        if module.partition(".")[0] in _PACKAGES:
            return NotImplemented
        uses = sorted(shapes for shapes in _signatures.get(value, ()) if shapes[0] in self.points)
        programs = [_current_trace(value, shapes) for shapes in uses]
        # A rule for a derivative is not part of the code, and the library takes derivatives.
        if not programs or any(program.has_rules or program.is_traced for program in programs):
            raise pickle.PicklingError(module)
        self.codes += [program.code for program in programs]
        return tuple, ([program.data for program in programs],)


def _fingerprint(value: Any, points: Shapes) -> Hashable | None:
    describer = _Describer(file := io.BytesIO(), points)
    try:
        describer.dump(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    if file.tell() > _LARGEST:
        return None
    return hashlib.sha256(file.getbuffer()).digest(), is_double(), *describer.codes


def remembered(subject: Any, build: Callable[[], Value], points: Shapes = ()) -> Value:
    """`build()`, which may depend on nothing but `subject` and the precision.

    `points` holds the shapes that a point may have for the declared functions in `subject`.
    """
    key = _fingerprint(subject, points)
    return build() if key is None else _remembered.get(key, build)
