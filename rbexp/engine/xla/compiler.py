"""Compile with XLA, and turn a program back into JAX code."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src import xla_bridge

from rbexp.engine.precision import is_double
from rbexp.engine.program import Block, Code, Op

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The older code generator, where it still exists: half the time to compile, 7% more to run.
    "xla_cpu_use_fusion_emitters": False,
    # Threads run whole blocks of paths; XLA must not split a block's work any further.
    "xla_cpu_multi_thread_eigen": False,
    # JAX 0.10 drops the barriers of `lanes` before it fuses, which makes steps ten times slower.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}
BRIEF_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

_lost_threads = False


def _after_fork() -> None:
    global _lost_threads
    _lost_threads = xla_bridge.backends_are_initialized()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def check_usable() -> None:
    """Raise in a forked process, where XLA would wait for ever on its parent's threads."""
    if _lost_threads:
        raise RuntimeError(
            "this needs XLA, which cannot run in a process that was forked after JAX had started; "
            'start the workers with multiprocessing.get_context("spawn")'
        )


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(
    function: Callable[..., Any], example: Sequence[Any], device: Any, options: dict[str, Any]
) -> Callable[..., Any]:
    """`function` for arguments like `example`. `options` only change a CPU's speed."""
    known = {k: v for k, v in options.items() if device.platform == "cpu" and _is_known(k, v)}
    with jax.default_device(device):
        executable = jax.jit(function).lower(*jax.device_put(example, device)).compile(known)
    return lambda *args: jax.device_get(executable(*args))


def evaluate(code: Code, data: Sequence[Any], *args: Any) -> list[Any]:
    """What `code` gives for these data and arguments, in JAX."""
    values = code.constants() | code.variables(data)

    def run(block: Block, *args: Any) -> list[Any]:
        return block.run(values, args, apply)

    def apply(op: Op, args: list[Any]) -> Sequence[Any]:
        name, options = op.primitive.name, op.options
        blocks = [functools.partial(run, block) for block in op.blocks]
        if name == "cond":
            return lax.switch(args[0], blocks, *args[1:])
        if name == "while":
            return _while(blocks[0], blocks[1], args)
        if name == "scan":
            return _scan(blocks[0], args, **options)
        if name in ("pure_callback", "io_callback"):
            return _callback(op, args)
        result = op.primitive.bind(*args, **op.primitive.get_bind_params(options))
        return result if op.primitive.multiple_results else [result]

    return run(code.main, *args)


def _while(test: Callable, body: Callable, start: list[Any]) -> list[Any]:
    """Under `vmap` the test gives a truth value for each batch, and those that are done wait."""

    def turn(state: list[Any]) -> list[Any]:
        (busy,), new = test(*state), body(*state)
        if not jnp.ndim(busy):
            return new
        flags = [lax.broadcast_in_dim(busy, jnp.shape(a), range(busy.ndim)) for a in state]
        return list(map(lax.select, flags, new, state))

    return lax.while_loop(lambda state: jnp.any(test(*state)[0]), turn, start)


def _scan(body: Callable, args: list[Any], carried: int, length: int, reverse: bool) -> list[Any]:
    def turn(state: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*state, *rows)
        return results[:carried], results[carried:]

    state, stacks = lax.scan(turn, args[:carried], args[carried:], length, reverse)
    return [*state, *stacks]


@dataclasses.dataclass(frozen=True)
class _InWords:
    """A callback whose 64-bit numbers travel as pairs of 32-bit words.

    XLA calls it on a thread of its own, where JAX may be at its default precision and round them.
    """

    callback: Callable[..., Any]
    inputs: tuple[np.dtype, ...]
    outputs: tuple[np.dtype, ...]

    def __call__(self, *args: Any) -> list[Any]:
        pairs = zip((np.array(a, order="C") for a in args), self.inputs, strict=True)
        with jax.enable_x64(True):
            results = self.callback(*(jnp.asarray(_joined(a, dtype)) for a, dtype in pairs))
        typed = zip(results, self.outputs, strict=True)
        return [_split(np.asarray(a).astype(dtype, casting="same_kind")) for a, dtype in typed]


def _is_long(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8 and dtype.kind in "fiu"


def _joined(words: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return words.view(dtype)[..., 0] if _is_long(dtype) else words


def _split(array: np.ndarray) -> np.ndarray:
    return array.copy()[..., None].view(np.uint32) if _is_long(array.dtype) else array


def _callback(op: Op, args: list[Any]) -> list[Any]:
    options, inputs = op.options, tuple(a.dtype for a in args)
    if options.get("vmap_method", "") is None:
        options["vmap_method"] = "sequential"
    if is_double():
        options["callback"] = _InWords(options["callback"], inputs, tuple(t[1] for t in op.types))
        options["result_avals"] = tuple(
            jax.core.ShapedArray((*a.shape, 2), np.uint32) if _is_long(a.dtype) else a
            for a in options["result_avals"]
        )
        args = [lax.bitcast_convert_type(a, np.uint32) if _is_long(a.dtype) else a for a in args]
    results = zip(op.primitive.bind(*args, **options), op.types, strict=True)
    return [a if a.dtype == t.dtype else lax.bitcast_convert_type(a, t.dtype) for a, t in results]
