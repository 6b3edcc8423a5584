"""The boundary between the user's JAX settings and ours.

JAX converts a NumPy array when it first meets it, and reuses the result for as long as any trace
holds it, even after the precision or the array has changed. A function that captures an array
would then keep its float32 rounding in a float64 run. So this module takes the conversion over:
it is remembered apart for each precision, and made afresh inside each `precision` block.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np
from jax._src import config, dtypes
from jax._src.lib import weakref_lru_cache
from jax._src.literals import TypedNdArray

_USUAL: tuple[tuple[Any, Any], ...] = (
    (config.numpy_rank_promotion, "allow"),
    (config.numpy_dtype_promotion, config.NumpyDtypePromotion.STANDARD),
    *((flag, False) for flag in (config.disable_jit, config.debug_nans, config.debug_infs)),
    (config.check_tracer_leaks, False),
    (config.transfer_guard_host_to_device, "allow"),
    (config.transfer_guard_device_to_host, "allow"),
)


def _converter() -> Callable[[np.ndarray], TypedNdArray]:
    """A conversion that gives one result for one array, which lets JAX share equal constants."""
    return weakref_lru_cache.weak_key_weak_value_cache(
        lambda array: TypedNdArray(np.asarray(array, dtypes.canonicalize_dtype(array.dtype)))
    )


class _Converters(threading.local):
    by_precision = {False: _converter(), True: _converter()}


_converters = _Converters()


def is_double() -> bool:
    """Whether JAX computes in float64 here."""
    return bool(jax.enable_x64.value)


dtypes.canonicalize_value_handlers[np.ndarray] = lambda array: _converters.by_precision[
    is_double()
](array)


@contextmanager
def precision(double: bool = True) -> Iterator[None]:
    """A block in which this thread computes in float64, or float32, under JAX's usual rules.

    JAX's strict and debugging flags are off inside it. The library's code relies on broadcasting,
    and it reports a failed step as NaN on purpose.
    """
    with ExitStack() as stack:
        for flag, value in ((jax.enable_x64, double), *_USUAL):
            if flag.value not in (value, None):
                stack.enter_context(flag(value))
        stack.callback(setattr, _converters, "by_precision", _converters.by_precision)
        _converters.by_precision = {False: _converter(), True: _converter()}
        yield
