"""Checks of the user's functions, made by tracing them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.config import check_static_indices

from rbexp.engine.faults import checked_trace
from rbexp.engine.memo import declare, for_this_call, remembered
from rbexp.engine.precision import is_double, precision


def result_shape(name: str, function: Callable[..., Any], *shapes: tuple[int, ...]) -> tuple:
    """The shape that the user's `function` returns, found without compiling or running it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")

    def find() -> tuple:
        with precision(is_double()):
            return remembered(("shape", function, shapes), lambda: _shape(name, function, shapes))

    return for_this_call(function, shapes, find)


def _shape(name: str, function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...]) -> tuple:
    inputs = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    try:
        # JAX clamps x[3] to x[2] unless this is on. Its public switch is not for one thread.
        with check_static_indices(True):
            program = checked_trace(name, lambda *args: jnp.asarray(function(*args)), *inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be written in jax.numpy, with jnp.where in place of `if`: "
            f"{str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"{name} fails on arguments of shape {', '.join(map(str, shapes))}: {error}"
        ) from error
    (result,) = program.code.outputs
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return real numbers, not complex ones")
    declare(function, shapes, program)
    return result.shape


def returns(
    name: str, function: Callable[..., Any], expected: tuple[int, ...], *shapes: tuple[int, ...]
) -> None:
    """Raise unless `function` returns an array of the `expected` shape."""
    shape = result_shape(name, function, *shapes)
    if shape != expected:
        wanted = f"an array of shape {expected}" if expected else "a scalar"
        raise ValueError(f"{name} must return {wanted}, not an array of shape {shape}")
