"""Compile the path loop, once for each problem."""

import functools
import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.engine.precision import precision
from rbexp.geometry.compilation import known_options
from rbexp.sde import noise
from rbexp.sde.guard import guarded_step
from rbexp.sde.integrators.base import Increment
from rbexp.sde.loop import Problem, State

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
    # The older code generator, where it still exists: half the time to compile, 7% more to run.
    "xla_cpu_use_fusion_emitters": False,
    # Threads run whole blocks of paths; XLA must not split a block's work any further.
    "xla_cpu_multi_thread_eigen": False,
    # JAX 0.10 drops the barriers of `lanes` before it fuses, which makes steps ten times slower.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}
_CACHE_SIZE = 256


class Span(NamedTuple):
    """What one call is to do. All of it is traced, so none of it recompiles."""

    seed: noise.Words
    paths: noise.Words
    n_blocks: Any
    h: Any
    first_step: Any
    last_step: Any
    parts: Any


class Kernel:
    """The compiled loop of a problem, for `capacity` paths in blocks of `block`.

    The block size depends on the problem alone, so a path's arithmetic never depends on `n_path`.
    """

    def __init__(self, problem: Problem, dtype: np.dtype, coupled: bool, platform: str) -> None:
        self.problem, self.dtype, self.coupled = problem, dtype, coupled
        manifold = problem.process.manifold
        size = math.prod(manifold.shape)
        if not manifold.overrides("ito_drift"):
            size *= manifold.noise_dim  # A derived drift works on every column of the noise.
        if platform == "cpu":
            # Long enough to fill the vector lanes, short enough to stay in the cache. Rows of 256
            # doubles compete for the same cache sets; 200 avoids that, and divides round counts.
            self.block = min(max(2 ** int(math.log2(1500 / size**0.5)), 8), 200)
            self.capacity = self.block * min(max(2**21 // (self.block * size), 1), 16)
        else:
            self.block = self.capacity = max(2 ** int(math.log2(2**19 / size)), 256)
        self._executables: dict[Any, Any] = {}
        self._lock = threading.Lock()
        self._polish = jax.jit(jax.vmap(lambda x: manifold.tubular_retraction(x, x)))

    def empty_state(self) -> State:
        """A state on the host for `capacity` paths, with the path axis first."""
        shape, count = self.problem.process.manifold.shape, len(self.problem.costs)
        return State(
            np.zeros((self.capacity, *shape), self.dtype),
            np.zeros((self.capacity, count), self.dtype),
            np.zeros(self.capacity, np.int32),
        )

    def span(self, seed: int, paths: np.ndarray, h: float, steps: range, parts: int) -> Span:
        """The arguments that take the paths with the numbers `paths` through `steps`."""
        counts = (math.ceil(len(paths) / self.block), steps.start, steps.stop, parts)
        n_blocks, *rest = map(np.int32, counts)
        padded = np.zeros(self.capacity, np.int64)
        padded[: len(paths)] = paths
        return Span(noise.words(seed), noise.words(padded), n_blocks, self.dtype.type(h), *rest)

    def executable(self, device: Any) -> Callable[[State, Span], tuple[State, Array, Array]]:
        """The function (state, span) -> (state, values, constraint errors) on `device`."""
        with self._lock:
            if device not in self._executables:
                example = (self.empty_state(), self.span(0, np.arange(1), 1.0, range(1), 1))
                place = jax.sharding.SingleDeviceSharding(device)
                options = known_options(**CPU_OPTIONS) if device.platform == "cpu" else None
                with precision(self.dtype == np.float64):
                    lowered = jax.jit(self._run, in_shardings=place).lower(*example)
                    self._executables[device] = lowered.compile(options)
            return self._executables[device]

    def polished(self, state: State) -> State:
        """`state` with its points put back on the manifold."""
        with jax.enable_x64(self.dtype == np.float64):
            return state._replace(x=np.asarray(self._polish(state.x)))

    def _run(self, state: State, span: Span) -> tuple[State, Array, Array]:
        problem, parts = self.problem, span.parts if self.coupled else None

        def one_block(index: Array, results: Any) -> Any:
            offset = index * self.block
            block, paths = jax.tree.map(
                lambda a: jnp.moveaxis(lax.dynamic_slice_in_dim(a, offset, self.block), 0, -1),
                (state, span.paths),
            )
            keys = noise.threefry(span.seed, paths)
            block = lax.fori_loop(
                span.first_step,
                span.last_step,
                lambda k, block: problem.step(block, keys, k, span.h, parts),
                block,
            )
            values, errors = problem.outcome(block, span.last_step * span.h, span.h)
            return jax.tree.map(
                lambda a, new: lax.dynamic_update_slice_in_dim(
                    a, jnp.moveaxis(new, -1, 0), offset, 0
                ),
                results,
                (block, values, errors),
            )

        results = (state, state.integrals, jnp.zeros(self.capacity))
        return lax.fori_loop(0, span.n_blocks, one_block, results)


_kernels: OrderedDict[Any, Kernel] = OrderedDict()
_kernels_lock = threading.Lock()


def kernel_for(problem: Problem, dtype: np.dtype, coupled: bool, platform: str) -> Kernel:
    """The kernel of an equal problem, if one was built lately, or else a new one."""
    with precision(dtype == np.float64):
        key = (_fingerprint(problem), problem.retry, dtype, coupled, platform)
    with _kernels_lock:
        if key not in _kernels:
            _kernels[key] = Kernel(problem, dtype, coupled, platform)
            if len(_kernels) > _CACHE_SIZE:
                _kernels.popitem(last=False)
        _kernels.move_to_end(key)
        return _kernels[key]


def _describe(value: Any) -> Any:
    """A hashable description of an object of rbexp; TypeError if the user's code is part of it."""
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, tuple):
        return tuple(map(_describe, value))
    if value is None or isinstance(value, str | int | float):
        return value
    if not type(value).__module__.startswith(("rbexp.geometry.", "rbexp.sde.")):
        raise TypeError(value)
    public = value.__getstate__() or {}
    return type(value), tuple((k, _describe(v)) for k, v in sorted(public.items()))


def _fingerprint(problem: Problem) -> Any:
    """What a kernel depends on.

    The user's code counts by what it computes now, not by its identity: a new but equal lambda
    reuses the kernel, and an old one whose global variable has changed does not.
    """
    process, integrator = problem.process, problem.integrator
    try:
        method = _describe((process, integrator))
    except TypeError:
        method = None
    if method is not None and not problem.costs:
        return method
    area = integrator.needs_area(process)

    def traced(x: Array, t: Array, h: Array, dw: Array, extra: Array) -> Any:
        costs = problem.final(x), problem.running(x, t)
        if method is not None:
            return costs
        step = guarded_step(
            process, integrator, x, Increment(t, h, dw, extra if area else None), False
        )
        return costs, step, process.manifold.constraint_error(x)

    spec = functools.partial(jax.ShapeDtypeStruct, dtype=jnp.result_type(float))
    shapes = (process.manifold.shape, (), (), (process.noise_dim,), (process.noise_dim,))
    text = jax.jit(traced, keep_unused=True).lower(*map(spec, shapes)).as_text()
    return method, area, hashlib.sha256(text.encode()).digest()
