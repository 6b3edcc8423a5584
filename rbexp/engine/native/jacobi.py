"""Eigenvalues and eigenvectors of a small symmetric matrix, by Jacobi's rotations."""

import numpy as np

from rbexp.engine.native.elementary import sqrt
from rbexp.engine.native.graph import Node, where

_MOST_SWEEPS = 30


def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, in no order, and the eigenvectors as columns."""
    n, any_entry = len(matrix), matrix[0, 0]
    graph, eps = any_entry.graph, np.finfo(any_entry.dtype).eps
    upper = np.triu_indices(n)
    # The turns of a round-robin tournament. The rotations of one turn do not wait for each other.
    seats = n + n % 2
    turns = [
        [(k, seats - 1)] * (seats == n)
        + [((k + j) % (seats - 1), (k - j) % (seats - 1)) for j in range(1, seats // 2)]
        for k in range(seats - 1)
    ]

    def unpacked(state: list[Node]) -> tuple[np.ndarray, np.ndarray]:
        a = np.empty((n, n), object)
        a[upper] = a.T[upper] = state[1 : 1 + len(upper[0])]
        return a, np.array(state[-n * n :], object).reshape(n, n)

    def is_busy(a: np.ndarray) -> Node:
        """Entries count against their own diagonal, so that small eigenvalues keep their digits."""
        busy = graph.constant(False, np.dtype(bool))
        scale = [sqrt(abs(a[k, k])) for k in range(n)]
        for p, q in zip(*np.triu_indices(n, 1), strict=True):
            busy = busy | (abs(a[p, q]) > scale[p] * eps * scale[q])
        return busy

    def sweep(state: list[Node]) -> list[Node]:
        a, vectors = unpacked(state)
        for turn in turns:
            for p, q in turn:
                _rotate(a, vectors, p, q)
        count = state[0] + 1
        return [is_busy(a) & (count < _MOST_SWEEPS), count, *a[upper], *vectors.flat]

    start = [any_entry.lift(0), *matrix[upper], *map(any_entry.lift, np.eye(n).flat)]
    a, vectors = unpacked(graph.loop(is_busy(matrix), start, sweep))
    # A matrix with NaN anywhere has NaN eigenvalues, even if no rotation took place.
    spoiled = matrix[upper].sum() * 0
    return np.array([value + spoiled for value in a.diagonal()], object), vectors


def _rotate(a: np.ndarray, vectors: np.ndarray, p: int, q: int) -> None:
    """Turn the axes p and q, by at most an eighth of a turn, so that a[p, q] becomes 0."""
    cotangent = (a[q, q] - a[p, p]) / (a[p, q] * 2)
    size = 1 / (abs(cotangent) + sqrt(cotangent * cotangent + 1))
    tan = where(abs(a[p, q]) > 0, where(cotangent < 0, -size, size), 0)
    cos = 1 / sqrt(tan * tan + 1)
    sin, shift = tan * cos, tan * a[p, q]
    a[p, p], a[q, q] = a[p, p] - shift, a[q, q] + shift
    a[p, q] = a[q, p] = cos.lift(0)

    def turned(x: Node, y: Node) -> tuple[Node, Node]:
        return cos * x - sin * y, sin * x + cos * y

    for k in range(len(a)):
        vectors[k, p], vectors[k, q] = turned(vectors[k, p], vectors[k, q])
        if k not in (p, q):
            a[k, p], a[k, q] = a[p, k], a[q, k] = turned(a[k, p], a[k, q])
