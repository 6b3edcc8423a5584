"""Checks of the user's arguments. Values that JAX is tracing pass unchecked."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: Any) -> bool:
    """Whether `value` holds a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(value: Any) -> Any:
    """NumPy for known values, which keeps them in float64 and compiles nothing; else JAX."""
    return jnp if is_traced(value) else np


def _number(name: str, value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return value


def whole_number(name: str, value: Any, least: int = 1, below: int | None = None) -> int:
    """`value` as an int; 1e4 is accepted."""
    value = _number(name, value)
    if not math.isfinite(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if below is not None and value >= below:
        raise ValueError(f"{name} must be below {below}, not {value!r}")
    return int(value)


def positive_number(name: str, value: Any) -> Any:
    """`value` as a float."""
    if is_traced(value):
        return value
    value = _number(name, value)
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def real_array(name: str, value: Any) -> Any:
    """A float64 copy of `value`, with finite entries."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of real numbers") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has entries that are not finite")
    return array


def positive_definite(name: str, matrix: Any) -> Any:
    """`matrix`, made exactly symmetric."""
    symmetric = (matrix + matrix.T) / 2
    if is_traced(matrix):
        return symmetric
    gap = np.abs(matrix - matrix.T).max()
    if not gap <= 1e-6 * np.abs(matrix).max():
        raise ValueError(f"{name} is not symmetric: it differs from its transpose by {gap:.3g}")
    eigenvalues = np.linalg.eigvalsh(symmetric)
    if eigenvalues[0] <= 1e-14 * abs(eigenvalues[-1]):
        raise ValueError(
            f"{name} is not positive definite: its smallest eigenvalue is {eigenvalues[0]:.3g}"
        )
    return symmetric


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """`value`, if it is one of `choices`; the error suggests the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"{name} must be one of {', '.join(known)}, not {value!r}.{hint}")
