"""Options for XLA's compiler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def known_options(**options: Any) -> dict[str, Any]:
    """Those of `options` that this version of XLA has. They only ever change the speed."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


def run_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a check that runs a few times only: it compiles sooner, and runs slower."""
    options = known_options(xla_backend_optimization_level=0, xla_cpu_use_fusion_emitters=False)
    return jax.jit(function, compiler_options=options)


def run_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """`run_once` over the first axis of every argument."""
    return run_once(jax.vmap(function))
