"""A group's metric: a matrix, a diagonal, a file of either, or a seeded random matrix."""

import random
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rbexp.config import limits
from rbexp.config.arrays import read_array
from rbexp.config.node import Node


def read_metric(node: Node, root: Path, dimension: Callable[[], int]) -> np.ndarray:
    """The metric's numbers. `dimension()` is that of the group; the group checks the rest."""
    if not node.is_mapping:
        return read_array(node, root, square=True)
    fields = node.fields(["seed", "eigenvalues"])
    if len(fields) < 2:
        raise node.error("a random metric is written {seed: 0, eigenvalues: [low, high]}")
    bounds = [bound.positive() for bound in fields["eigenvalues"].items()]
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise fields["eigenvalues"].expected("[low, high] with low <= high")
    seed, size = fields["seed"].count(2**64 - 1, least=0), dimension()
    if size > limits.METRIC_SIZE:
        raise node.error(
            f"the group has dimension {size:,}, past the limit of {limits.METRIC_SIZE:,} "
            "for a random metric"
        )
    return random_metric(size, seed, *bounds)


def random_metric(size: int, seed: int, low: float, high: float) -> np.ndarray:
    """A symmetric matrix with eigenvalues uniform in `[low, high]` and random eigenvectors.

    The numbers enter cell names, so they must be the same to the last bit on every machine.
    Hence Python's `random()`, whose stream is fixed for good, and plane rotations, which need
    only correctly rounded arithmetic, in place of a QR factorisation.
    """
    generator = random.Random(seed)

    def uniform(count: int) -> np.ndarray:
        return np.array([generator.random() for _ in range(count)])

    matrix = np.diag(low + (high - low) * uniform(size))
    half = size // 2
    for _ in range(8 + 2 * size.bit_length()):
        order = np.argsort(uniform(size), kind="stable")
        first, second = order[:half], order[half : 2 * half]
        a, b = uniform(half) - 0.5, uniform(half) - 0.5
        length = np.sqrt(a * a + b * b)
        cos, sin = (a / length)[:, None], (b / length)[:, None]
        for _side in ("rows", "columns"):
            upper, lower = matrix[first], matrix[second]
            matrix[first], matrix[second] = cos * upper - sin * lower, sin * upper + cos * lower
            matrix = matrix.T.copy()
    return (matrix + matrix.T) / 2
