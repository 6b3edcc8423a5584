"""Direct samples of the uniform law, and means under any density against it."""

import numpy as np
from numpy.typing import ArrayLike

from rbexp.reference.checks import OutOfReach, require_counts, require_frame, require_positive

Seed = int | np.random.Generator
MIN_EFFECTIVE_SAMPLES = 200


def uniform_sphere(dim: int, radius: float = 1.0, *, size: int, seed: Seed = 0) -> np.ndarray:
    """Uniform points of the sphere, with shape `(size, dim + 1)`."""
    require_counts(dim=dim)
    require_positive(radius=radius)
    return radius * uniform_stiefel(dim + 1, 1, size=size, seed=seed)[..., 0]


def uniform_stiefel(n: int, p: int, *, size: int, seed: Seed = 0) -> np.ndarray:
    """Uniform orthonormal frames, with shape `(size, n, p)`; the law is the same for all alpha.

    Gram-Schmidt commutes with rotations, so it makes a Gaussian matrix a uniform frame.
    """
    require_frame(n, p)
    require_counts(size=size)
    columns = np.random.default_rng(seed).standard_normal((p, n, size))
    for k, column in enumerate(columns):
        for _ in range(2 if k else 0):  # the second pass removes the rounding of the first
            overlaps = np.einsum("jis,is->js", columns[:k], column)
            column -= np.einsum("jis,js->is", columns[:k], overlaps)
        column /= np.linalg.norm(column, axis=0)
    return np.ascontiguousarray(columns.T)


def uniform_grassmann(n: int, p: int, *, size: int, seed: Seed = 0) -> np.ndarray:
    """Orthonormal bases of uniform `p`-planes, with shape `(size, n, p)`."""
    return uniform_stiefel(n, p, size=size, seed=seed)


def uniform_so(n: int, *, size: int, seed: Seed = 0) -> np.ndarray:
    """Haar rotations, with shape `(size, n, n)`: uniform for every left-invariant metric."""
    frames = uniform_stiefel(n, n, size=size, seed=seed)
    frames[..., -1] *= np.sign(np.linalg.det(frames))[:, None]
    return frames


def importance_weights(log_density: ArrayLike) -> np.ndarray:
    """Weights, with sum 1, that turn uniform samples into samples of the density."""
    log_density = np.asarray(log_density, float)
    if not np.isfinite(log_density.max()):
        raise OutOfReach("the log-density is not finite at some samples")
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    effective = 1 / (weights @ weights)
    if effective < min(MIN_EFFECTIVE_SAMPLES, len(weights) / 2):
        raise OutOfReach(
            f"the density is too concentrated: {len(weights)} uniform samples count as "
            f"{effective:.0f}"
        )
    return weights


def stationary_mean(values: ArrayLike, log_density: ArrayLike | None = None) -> tuple[float, float]:
    """The mean of a function under a density, and the standard error of that mean.

    `values` and `log_density` are taken at the same uniform samples; the density need not be
    normalised. Raises `OutOfReach` when too few samples carry the weight to trust the error.
    """
    values = np.asarray(values, float)
    log_density = np.zeros(values.shape) if log_density is None else np.asarray(log_density)
    if values.ndim != 1 or len(values) < 2 or log_density.shape != values.shape:
        raise ValueError("values and log_density must be vectors of one length, at least 2")
    weights = importance_weights(log_density)
    mean = weights @ values
    return float(mean), float(np.linalg.norm(weights * (values - mean)))
