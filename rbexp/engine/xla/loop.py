"""The path loop in JAX, for a block of paths whose axis is the last."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine import bridge, noise
from rbexp.engine.cache import Cache
from rbexp.engine.paths import Clock, Dynamics, Moved, State, integrate
from rbexp.engine.precision import precision
from rbexp.engine.program import Code, Program
from rbexp.engine.xla import sobol
from rbexp.engine.xla.compiler import CPU_OPTIONS, compiled, evaluate
from rbexp.engine.xla.lanes import over_paths
from rbexp.engine.xla.noise import increments

_executables = Cache(128)


def step(
    move: Callable, rates: Callable, state: State, normals: list[Array], k: Array, clock: Clock
) -> State:
    """Step number `k` of a block of paths."""
    t, h = clock.start + k * clock.h, clock.h

    def one_path(state: State, normals: list[Array]) -> State:
        moved, values = Moved(*move(state.x, state.extra, t, h, *normals)), rates(state.x, t)
        sums = integrate(state.sums, state.excess, values, moved.share, k, h, jnp.where)
        return State(moved.x, *sums, moved.extra, state.count + moved.flag)

    return over_paths(one_path)(state, normals)


def _sizes(codes: Sequence[Code], platform: str) -> tuple[int, int]:
    """The paths of a block, and of a call. They depend on the problem alone, and so do the bits."""
    types = [t for code in codes for op in code.main.walk() for t in op.types]
    size = max(math.prod(t.shape) for t in (*codes[0].inputs, *types)) or 1
    if platform != "cpu":
        block = max(2**19 >> size.bit_length(), 256)
        return block, block
    # Long enough to fill the vector lanes, short enough to stay in the cache. Rows of 256
    # doubles compete for the same cache sets; 200 avoids that, and divides round counts.
    block = min(max(2 ** int(math.log2(1800 / size**0.5)), 8), 200)
    return block, block * min(max(2**16 // (block * size), 1), 16)


def _options(move: Code) -> dict[str, Any]:
    """On large points, XLA's newer code generator is a fifth faster, but for matrix products."""
    has_product = any(
        op.primitive.name == "dot_general"
        and len(op.types[0].shape) > 1
        and not op.options["dimension_numbers"][1][0]
        for op in move.main.walk()
    )
    is_newer = math.prod(move.inputs[0].shape) >= 500 and not has_product
    return CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": is_newer}


def _over_blocks(function: Callable, block: int, n_blocks: Array, args: Any) -> Any:
    """`function` of each of the first blocks of `args`. Outside, the path axis is the first."""

    def one(offset: Any) -> Any:
        def cut(a: Array) -> Array:
            return jnp.moveaxis(lax.dynamic_slice_in_dim(a, offset, block), 0, -1)

        # Without the barrier XLA would transpose a point again for each of its readers.
        results = function(*lax.optimization_barrier(jax.tree.map(cut, args)))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), results)

    def write(index: Array, results: Any) -> Any:
        def put(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(old, new, index * block, 0)

        return jax.tree.map(put, results, traced(index * block))

    traced, count = jax.jit(one, inline=True), len(jax.tree.leaves(args)[0])
    shapes = jax.eval_shape(traced, n_blocks)
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(np.int32(0), n_blocks, write, blank)


def _padded(arrays: Any, count: int) -> Any:
    """`arrays` with the last path repeated, until there are `count`."""
    rows = np.arange(count)
    return jax.tree.map(lambda a: a if len(a) == count else a.take(rows, 0, mode="clip"), arrays)


class XlaLoop:
    """A `Loop` on one device."""

    def __init__(self, dynamics: Dynamics, clock: Clock, device: Any) -> None:
        move, rates = dynamics.move.code, dynamics.rates.code
        point, extra, _, _, *streams = move.inputs
        self.block, self.capacity = block, capacity = _sizes([move, rates], device.platform)
        self._dtype, self.on_cpu = point.dtype, device.platform == "cpu"
        (size,), coupled = streams[0].shape, clock.parts > 1 and not clock.total
        # Room for a bridge's levels, in so few sizes that one kernel serves most numbers of steps.
        depth = (bridge.depth(clock.total) | 15) + 1 if clock.total else 0

        def run(data: Any, count: Array, state: State, keys: Any, clock: Clock, ends: Any) -> Any:
            def one_step(keys: Any, k: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
                state, levels = carry
                if depth:
                    is_first = k == ends[0]
                    levels, normals = sobol.increments(
                        keys, levels, k, is_first, clock, len(streams)
                    )
                else:
                    first = clock.draw + k.astype(jnp.uint32) * clock.parts
                    parts = clock.parts if coupled else None
                    normals = increments(keys, first, size, len(streams), parts)
                return step(
                    functools.partial(evaluate, move, data[0]),
                    lambda x, t: evaluate(rates, data[1], x, t)[0],
                    *(state, normals, k, clock),
                ), levels

            def one_block(state: State, keys: Any) -> State:
                carry = state, sobol.empty_levels(depth, size, block) if depth else None
                return lax.fori_loop(ends[0], ends[1], functools.partial(one_step, keys), carry)[0]

            return _over_blocks(one_block, block, count, (state, keys))

        def build() -> Callable[..., Any]:
            types = (point, *rates.outputs * 2, extra, ((), np.int32))
            state = State(*(np.zeros((capacity, *shape), dtype) for shape, dtype in types))
            keys = (np.zeros(capacity, np.uint32),) * (5 if depth else 2)
            clock, zero = Clock(0, 0).typed(self._dtype), np.int32(0)
            example = (self._data, zero, state, keys, clock, (zero, zero))
            return compiled(run, example, device, _options(move))

        with precision(self._dtype == np.float64):
            self._data = jax.device_put((dynamics.move.data, dynamics.rates.data), device)
            self._run = _executables.get((move, rates, coupled, depth, device), build)
        self._observe = dynamics.observe and mapping(dynamics.observe, device)

    def __call__(
        self,
        state: State,
        keys: Sequence[np.ndarray],
        clock: Clock,
        stops: np.ndarray,
        saved: np.ndarray,
    ) -> State:
        n_path, clock = len(state.x), clock.typed(self._dtype)
        keys = keys if clock.total else noise.path_keys(*keys)
        n_blocks, (state, keys) = (
            -(-n_path // self.block),
            _padded((state, tuple(keys)), self.capacity),
        )
        waiting: list[tuple] = []
        with precision(self._dtype == np.float64):
            for index, ends in enumerate(itertools.pairwise(stops.astype(np.int32))):
                if index and saved.size:
                    waiting.append((state.x[:n_path].copy(), state.sums[:n_path].copy()))
                    if len(waiting) * n_path >= self.capacity or index == len(stops) - 2:
                        some = slice(index - len(waiting), index)
                        saved[:, some] = self._seen(waiting, stops[1:][some], clock)
                        waiting.clear()
                if ends[0] < ends[1]:
                    state = self._run(self._data, np.int32(n_blocks), state, keys, clock, ends)
        return State(*(a[:n_path] for a in state))

    def _seen(self, states: list[tuple], steps: np.ndarray, clock: Clock) -> np.ndarray:
        """What `observe` makes of the points and integrals at some stops, all in one call."""
        assert self._observe is not None
        times = clock.start + steps * clock.h, np.where(steps > 0, clock.h, 0)
        by_path = (np.repeat(a.astype(self._dtype), len(states[0][0])) for a in times)
        (seen,) = self._observe(*map(np.concatenate, zip(*states, strict=True)), *by_path)
        return seen.T.reshape(seen.shape[1], len(steps), -1)


def mapping(program: Program, device: Any) -> Callable[..., list[np.ndarray]]:
    """`program` for any number of points, whose axis is the first."""
    code, double = program.code, program.is_double
    block, capacity = _sizes([code], device.platform)

    def run(data: Any, n_blocks: Array, *args: Array) -> list[Array]:
        function = over_paths(functools.partial(evaluate, code, data))
        return _over_blocks(function, block, n_blocks, args)

    def build() -> Callable[..., Any]:
        args = [np.zeros((capacity, *shape), dtype) for shape, dtype in code.inputs]
        return compiled(run, (data, np.int32(0), *args), device, CPU_OPTIONS)

    with precision(double):
        data = jax.device_put(program.data, device)
        executable = _executables.get((code, device, double), build)

    def apply(*args: np.ndarray) -> list[np.ndarray]:
        parts = []
        with precision(double):
            for first in range(0, len(args[0]), capacity):
                some = [a[first : first + capacity] for a in args]
                n_blocks = np.int32(-(-len(some[0]) // block))
                results = executable(data, n_blocks, *_padded(some, capacity))
                parts.append([a[: len(some[0])] for a in results])
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    return apply
