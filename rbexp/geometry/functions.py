"""Checks of the user's functions, made by tracing them."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax._src import config

# JAX clamps x[3] to x[2] unless this is on. Its public switch is global; this one is per thread.
_checked_indices = getattr(config, "check_static_indices", nullcontext)


def result_shape(name: str, function: Callable[..., Any], *shapes: tuple[int, ...]) -> tuple:
    """The shape that the user's `function` returns, found without compiling or running it."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")
    inputs = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    try:
        with _checked_indices(True):
            result = jax.eval_shape(lambda *args: jnp.asarray(function(*args)), *inputs)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} must be written in jax.numpy, with jnp.where in place of `if`: "
            f"{str(error).splitlines()[0]}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            f"{name} fails on arguments of shape {', '.join(map(str, shapes))}: {error}"
        ) from error
    if jnp.iscomplexobj(result):
        raise TypeError(f"{name} must return real numbers, not complex ones")
    return result.shape


def returns(
    name: str, function: Callable[..., Any], expected: tuple[int, ...], *shapes: tuple[int, ...]
) -> None:
    """Raise unless `function` returns an array of the `expected` shape."""
    shape = result_shape(name, function, *shapes)
    if shape != expected:
        wanted = f"an array of shape {expected}" if expected else "a scalar"
        raise ValueError(f"{name} must return {wanted}, not an array of shape {shape}")
