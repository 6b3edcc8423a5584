"""Quadrature on a closed surface in R^3 that is given by an equation, and its slow modes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

from rbexp.reference.checks import OutOfReach

Field = Callable[[np.ndarray], np.ndarray]
"""A scalar function of many points, shape `(n, 3) -> (n,)`."""

BISECTIONS = 36
DOUBLINGS = 5
LINES = 72, 50, 53, 59
"""On a cost with a jump, any one of the coarse grids may err by chance as the fine one does."""


class Surface(NamedTuple):
    """Points, their unit normals, and their shares of the Euclidean area."""

    points: np.ndarray
    normals: np.ndarray
    areas: np.ndarray


def surface_rules(constraint: Field, start: np.ndarray) -> list[Surface]:
    """A fine rule and coarser ones on the component of `constraint = 0` that contains `start`.

    The nodes are where the lines of a grid cross the surface. A line along axis `k` stands for
    the area `spacing**2 / |n_k|`, and the three axes share each spot in proportion to `n_k**6`,
    which keeps the integrand smooth where a line grazes the surface.
    """
    reach = 2.5 * (np.linalg.norm(start) or 1.0)
    for doubling in range(DOUBLINGS):
        half = reach * 2**doubling
        if rough := _crossings(constraint, start, start - half, start + half, 48):
            low, high = rough.points.min(0) - half / 12, rough.points.max(0) + half / 12
            fine, coarse, *others = (_crossings(constraint, start, low, high, n) for n in LINES)
            if fine and coarse and abs(coarse.areas.sum() / fine.areas.sum() - 1) < 2e-3:
                return [fine, coarse, *filter(None, others)]
            break
    raise OutOfReach("the surface is not closed, or has detail too fine for the grid")


def slow_modes(
    points: np.ndarray, weights: np.ndarray, cometric: np.ndarray, start: np.ndarray, degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rayleigh-Ritz on polynomials: eigenvalues, and the normalised modes' values at `start`.

    The energy of a function is the mean of `gradient @ cometric @ gradient` under `weights`.
    """
    centre, half = (points.max(0) + points.min(0)) / 2, np.ptp(points, axis=0) / 2
    scaled = (np.vstack([points, start]) - centre) / half
    values = chebyshev.chebvander(scaled.T, degree)
    slopes = values[..., :-1] @ chebyshev.chebder(np.eye(degree + 1)) / half[:, None, None]
    powers = np.array([p for p in np.ndindex((degree + 1,) * 3) if 0 < sum(p) <= degree]).T

    def products(differentiated: int | None) -> np.ndarray:
        factors = [(slopes if k == differentiated else values)[k][:, powers[k]] for k in range(3)]
        return factors[0] * factors[1] * factors[2]

    features = products(None)
    features -= weights @ features[:-1]
    gradients = np.stack([products(k)[:-1] for k in range(3)], axis=1)
    fluxes = (weights[:, None, None] * cometric) @ gradients
    energy = gradients.reshape(-1, features.shape[1]).T @ fluxes.reshape(-1, features.shape[1])
    variances, axes = np.linalg.eigh((features[:-1].T * weights) @ features[:-1])
    varying = variances > 1e-9 * variances[-1]
    whitening = axes[:, varying] / np.sqrt(variances[varying])
    eigenvalues, modes = np.linalg.eigh(whitening.T @ energy @ whitening)
    return eigenvalues, features[-1] @ whitening @ modes


def _crossings(
    constraint: Field, start: np.ndarray, low: np.ndarray, high: np.ndarray, lines: int
) -> Surface | None:
    """None if the surface leaves the box."""
    spacing = (high - low).max() / lines
    # The irrational offset keeps grid points off the planes of symmetry.
    axes = [
        np.arange(a - spacing / np.e, b + spacing, spacing) for a, b in zip(low, high, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    levels = constraint(grid.reshape(-1, 3)).reshape(grid.shape[:3])
    component = _component(levels, (start - grid[0, 0, 0]) / spacing)
    if component is None:
        return None
    corners, directions, signs = [], [], []
    for axis in range(3):
        outside = levels > 0
        crossed = (outside != np.roll(outside, -1, axis))[:-1, :-1, :-1] & component
        corners.append(grid[:-1, :-1, :-1][crossed])
        signs.append(outside[:-1, :-1, :-1][crossed])
        directions.append(np.tile(np.eye(3)[axis], (crossed.sum(), 1)))
    points, along, first = map(np.concatenate, (corners, directions, signs))
    for halving in range(1, BISECTIONS):
        middle = points + along * spacing / 2**halving
        points = np.where(((constraint(middle) > 0) == first)[:, None], middle, points)
    nudges = 1e-4 * spacing * np.eye(3)
    normals = np.stack([constraint(points + d) - constraint(points - d) for d in nudges], axis=1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    areas = spacing**2 * np.abs((normals * along).sum(1)) ** 5 / (normals**6).sum(1)
    return Surface(points, normals, areas)


def _component(levels: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """The cubes that the surface cuts, connected to the place `start`; None at the box's wall."""
    shifts = itertools.product((slice(None, -1), slice(1, None)), repeat=3)
    corners = np.array([levels[shift] for shift in shifts])
    undefined = ~np.isfinite(corners).all(0)
    labels, _ = ndimage.label(((corners > 0).any(0) & (corners <= 0).any(0)) | undefined)
    near = labels[tuple(slice(max(int(k) - 1, 0), int(k) + 2) for k in start)]
    found = np.unique(near[near > 0])
    if len(found) != 1 or undefined[labels == found[0]].any():
        raise OutOfReach("the surface has detail too fine for the grid")
    component = labels == found[0]
    return component if component.sum() == component[1:-1, 1:-1, 1:-1].sum() else None
