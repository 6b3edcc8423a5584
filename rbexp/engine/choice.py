"""Compile a program with the engine that suits it, once."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from rbexp.engine.cache import Cache
from rbexp.engine.native import routine
from rbexp.engine.native.graph import Unsupported
from rbexp.engine.native.loop import NativeLoop, Observer, Step
from rbexp.engine.native.mapping import Mapping
from rbexp.engine.paths import Clock, Dynamics, Loop
from rbexp.engine.program import Program
from rbexp.engine.xla import compiler
from rbexp.engine.xla import loop as xla

ENGINES = ("auto", "native", "xla")
# The most scalar operations that "auto" gives to the native engine. It needs about 0.1 s to compile
# a thousand, which pays for longer in a step than in a program that runs once for each path.
_STEP_LIMIT, _POINT_LIMIT = 40_000, 10_000
# With more rows a program gets the lower limit, and is not tried if it must exceed that. Brownian
# motion on a sphere, which is about the shortest step, takes 17 operations for each entry.
_MANY_ROWS, _OPERATIONS_PER_ENTRY = 32, 16
# The limit when the native engine is asked for, which bounds the compiler's time and memory.
_HARD_LIMIT = 300_000
# Below these counts a better routine saves less time than it takes to compile.
_MANY_POINTS, _MANY_STEPS, _MANY_DRAWS = 100_000, 100_000, 5_000_000

Built = TypeVar("Built")
_graphs = Cache(256)  # Each takes about a megabyte, with its machine code.
_drawn = 0


class Choice(NamedTuple):
    """Which engine runs, and why. `loops` has one for each device."""

    engine: str
    reason: str
    loops: Sequence[Loop]


class Mapped(NamedTuple):
    """A program for arrays of points, and why the native engine does not run it, if it does not."""

    apply: Callable[..., list[np.ndarray]]
    refusal: str | None

    def __call__(self, *args: np.ndarray) -> list[np.ndarray]:
        return self.apply(*args)


@contextlib.contextmanager
def _forgiving(engine: str) -> Iterator[None]:
    """Turn a fault of the native engine into a refusal, unless that engine was asked for."""
    try:
        yield
    except Exception as error:
        if engine == "native" or isinstance(error, Unsupported):
            raise
        fault = f"{type(error).__name__}: {error}"
        raise Unsupported(f"the native engine failed on it ({fault})") from None


def _auto_limit(program: Program, limit: int) -> int:
    """`limit`, or a lower one if the first argument has many rows.

    The native engine compiles each row, and XLA one row for all, which it then runs nearly as fast.
    """
    shape = program.code.inputs[0].shape if program.code.inputs else ()
    if len(shape) < 2 or shape[0] <= _MANY_ROWS:
        return limit
    if _OPERATIONS_PER_ENTRY * math.prod(shape) > _POINT_LIMIT:
        raise Unsupported(f"it works on {shape[0]:,} rows")
    return _POINT_LIMIT


def _native(
    programs: Sequence[Program],
    engine: str,
    limit: int,
    build: Callable[[routine.Data, int], Built],
    variant: Any = None,
) -> tuple[Built, routine.Data]:
    """What `build` makes of the programs' data and the limit; `Unsupported` if XLA is to run."""
    if engine == "xla":
        raise Unsupported("it was asked for")
    if engine == "auto" and jax.default_backend() != "cpu":
        raise Unsupported(f"JAX has a {jax.default_backend().upper()} here")
    routine.host()
    limit = _auto_limit(programs[0], limit) if engine == "auto" else _HARD_LIMIT
    # Products with large matrices, as in a network, are what XLA does best.
    data = routine.Data.of([value for program in programs for value in program.data], limit // 4)

    def attempt() -> Built | str:
        try:
            with _forgiving(engine):
                return build(data, limit)
        except Unsupported as refusal:
            return str(refusal)

    key = (*(program.code for program in programs), data.pattern, engine, variant)
    built = _graphs.get(key, attempt)
    if isinstance(built, str):
        raise Unsupported(built)
    return built, data


def _devices(engine: str, refusal: Unsupported) -> list[Any]:
    """XLA's devices, if XLA may take over."""
    if engine == "native":
        raise ValueError(f'engine="native" cannot run this problem, as {refusal}') from None
    compiler.check_usable()
    return jax.local_devices()


def _is_early(n_draws: int) -> bool:
    """Whether this process will still have drawn too few normals to repay a better routine."""
    global _drawn
    _drawn += n_draws
    return _drawn < _MANY_DRAWS


def _native_loop(
    dynamics: Dynamics, engine: str, clock: Clock, n_path: int, n_div: int
) -> NativeLoop:
    step, data = _native(
        [dynamics.move, dynamics.rates], engine, _STEP_LIMIT, functools.partial(Step, dynamics)
    )
    observing = None
    if dynamics.observe:
        build = functools.partial(Observer, dynamics.observe.code, step.block)
        observing = _native([dynamics.observe], engine, _STEP_LIMIT, build, step.block)
    lanes = 1 if n_path == 1 and n_div > _MANY_STEPS else step.lanes(routine.host())
    brief = _is_early(max(n_path, step.block) * n_div * clock.parts * step.n_normals)
    with _forgiving(engine):
        return NativeLoop((step, data), observing, clock, routine.host(), lanes, brief)


def path_loops(dynamics: Dynamics, engine: str, clock: Clock, n_path: int, n_div: int) -> Choice:
    """The loops for a run. Its sizes choose among routines that give the same bits."""
    try:
        loop = _native_loop(dynamics, engine, clock, n_path, n_div)
    except Unsupported as refusal:
        loops = [xla.XlaLoop(dynamics, clock, device) for device in _devices(engine, refusal)]
        return Choice("xla", str(refusal), loops)
    reason = "it was asked for" if engine == "native" else "the step is small enough for it"
    return Choice("native", reason, [loop])


def _native_mapping(
    program: Program, engine: str, count: int, is_step: bool = False
) -> Callable[..., list[np.ndarray]]:
    build = functools.partial(Mapping, program.code, sparse=is_step)
    limit = _STEP_LIMIT if is_step else _POINT_LIMIT
    mapping, data = _native([program], engine, limit, build, is_step)
    with _forgiving(engine):
        code = mapping.routine(routine.host(), brief=count < _MANY_POINTS)
    return lambda *args: mapping.apply(code, data, args, len(args[0]) if args else 1)


def mapping(program: Program, engine: str, count: int, is_step: bool = False) -> Mapped:
    """`program` for arrays of points, about `count` in all, whose axis is the first.

    If it `is_step` of a path, it has a step's limit of size, and its known zeros drop out.
    """
    try:
        return Mapped(_native_mapping(program, engine, count, is_step), None)
    except Unsupported as refusal:
        return Mapped(xla.mapping(program, _devices(engine, refusal)[0]), str(refusal))


def once(program: Program) -> Callable[..., list[Any]]:
    """`program` for one point at a time. It compiles as soon as it can, and runs slowly."""
    try:
        apply = _native_mapping(program, "auto", 1)
    except Unsupported as refusal:
        code, device = program.code, _devices("auto", refusal)[0]
        example = (program.data, *(np.zeros(*each) for each in code.inputs))
        function, options = functools.partial(compiler.evaluate, code), compiler.BRIEF_OPTIONS
        executable = _graphs.get(
            (code, program.is_double), lambda: compiler.compiled(function, example, device, options)
        )
        return functools.partial(executable, program.data)
    return lambda *args: [a[0] for a in apply(*(a[None] for a in args))]
