"""Checks of the user's arguments. Values that JAX is tracing pass unchecked."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(value: Any) -> bool:
    """Whether `value` holds a placeholder of `jit`, `vmap` or `grad`."""
    if type(value) in (float, int, np.ndarray):
        return False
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


def _correlations(matrices: np.ndarray) -> np.ndarray:
    """`matrices` with their rows and columns scaled to a diagonal of ones, which has no units."""
    roots = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    roots = np.where(roots > 0, roots, 1)
    return matrices / roots[..., None] / roots[..., None, :]


def definiteness(matrices: np.ndarray) -> np.ndarray:
    """For each symmetric matrix, its least eigenvalue in size over the largest, without units."""
    values = np.abs(np.linalg.eigvalsh(_correlations(matrices + matrices.mT)))
    return values.min(-1) / np.maximum(values.max(-1), 1)


def _is_symmetric(scaled: np.ndarray) -> bool:
    return bool(np.abs(scaled - scaled.mT).max() <= 1e-6)  # as float32 leaves it


def is_positive_definite(matrices: np.ndarray) -> bool:
    """Whether every matrix is symmetric, with eigenvalues above the rounding of its entries."""
    with np.errstate(all="ignore"):
        scaled, size = _correlations(matrices), matrices.shape[-1]
        if not _is_symmetric(scaled):
            return False
    scaled += scaled.mT
    scaled[..., range(size), range(size)] -= 16 * size * np.finfo(float).eps
    try:
        np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return False
    return True


def positive_definite(name: str, matrix: Any) -> Any:
    """`matrix`, made exactly symmetric. A vector stands for a diagonal matrix."""
    symmetric = (matrix + matrix.T) / 2
    if is_traced(matrix) or (
        matrix.min() > 0 if matrix.ndim == 1 else is_positive_definite(matrix)
    ):
        return symmetric
    if matrix.ndim == 2 and not _is_symmetric(_correlations(matrix)):
        gap = np.abs(matrix - matrix.T).max()
        raise ValueError(f"{name} is not symmetric: it differs from its transpose by {gap:.3g}")
    least = matrix.min() if matrix.ndim == 1 else np.linalg.eigvalsh(symmetric)[0]
    raise ValueError(f"{name} is not positive definite: its smallest eigenvalue is {least:.3g}")


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """`value`, if it is one of `choices`; the error suggests the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    near = difflib.get_close_matches(str(value).lower(), known, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise ValueError(f"{name} must be one of {', '.join(known)}, not {value!r}.{hint}")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning that points at the user's call of the library."""
    level, frame = 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).startswith("rbexp."):
        level, frame = level + 1, frame.f_back
    # Python drops a warning that points at a module without a name, such as a Snakefile.
    is_nameless = frame is not None and frame.f_globals.get("__name__") is None
    warnings.warn(message, category, stacklevel=level - is_nameless)
