"""Trace code in float64 or float32, whatever the user's own JAX setting is.

JAX reuses its conversion of a NumPy array for as long as any trace holds it, even after
`enable_x64` changes. The user's functions capture such arrays, so old traces must go when the
precision changes: else dtypes clash, here or in the user's own code.
"""

import functools
import gc
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def _promotions() -> int:
    """The number of collections so far that moved objects to the oldest generation."""
    return sum(generation["collections"] for generation in gc.get_stats()[1:])


@contextmanager
def precision(double: bool = True) -> Iterator[None]:
    """A context in which this thread computes in float64, or float32, and that leaves no trace."""
    if double == (jnp.result_type(float).itemsize == 8):
        yield
        return
    gc.collect(1)
    before = _promotions()
    try:
        with jax.enable_x64(double):
            yield
    finally:
        # Dead traces wait in reference cycles. Most are young, and a full collection takes 0.1 s.
        gc.collect(1 if _promotions() == before else 2)


def clears_stale_traces(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """If a call fails on a clash of float32 and float64, empty JAX's caches and call once more."""

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
            if not re.search("same dtypes|element type|InputMismatch", str(error)):
                raise
        jax.clear_caches()
        gc.collect()
        return function(*args, **kwargs)

    return wrapper
