"""Exact expectations of polynomials of Brownian motion.

On each manifold here the Ito drift is linear and the covariance of the noise is at most quadratic
in the entries of the point. The generator then maps a polynomial to one of no higher degree, and
the moments solve a linear ODE.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply

from rbexp.reference.checks import OutOfReach, require_counts, require_frame, require_positive

Monomial = tuple[int, ...]
"""The factors of a product, as indices into the flattened point."""
Terms = Iterable[tuple[Monomial, float]]

MAX_MONOMIALS = 3000
MAX_DENSE = 64


@dataclass(frozen=True)
class Moments:
    """The moments of Brownian motion on one manifold; build it with one of the class methods.

    The Laplacian is `sum_i drift(i) d_i + sum_ij covariance(i, j) d_i d_j`.
    """

    shape: tuple[int, ...]
    drift: Callable[[int], Terms]
    covariance: Callable[[int, int], Terms]

    def expect(
        self,
        polynomial: Mapping[Monomial, ArrayLike],
        x0: ArrayLike,
        t: ArrayLike,
        diffusion: float = 0.5,
    ) -> np.ndarray:
        """`E[polynomial(X_t)]` from `x0`, with the shape of `t`.

        A key lists the factors of a monomial as indices into `x.ravel()`: `{(0, 0): 2, (): 1}` is
        `2 * x[0, 0]**2 + 1`. A coefficient may be an array with one value for each time.
        Raises `OutOfReach` when more than 3000 monomials are coupled.
        """
        require_positive(diffusion=diffusion)
        start, t = np.asarray(x0, float), np.asarray(t, float)
        if start.shape != self.shape:
            raise ValueError(f"x0 must have shape {self.shape}, not {start.shape}")
        if not np.all((t >= 0) & (t < np.inf)):
            raise ValueError("t must be finite and not negative")
        if any(not 0 <= i < start.size for monomial in polynomial for i in monomial):
            raise ValueError(f"polynomial has an index outside 0 .. {start.size - 1}")
        index, laplacian = _close(self, ((), *(tuple(sorted(key)) for key in polynomial)))
        initial = np.array([start.ravel()[list(monomial)].prod() for monomial in index])
        moments = _flow(laplacian, initial, diffusion * t.ravel()).reshape(*t.shape, -1)
        total = np.zeros(t.shape)
        for key, coefficient in polynomial.items():
            total = total + np.asarray(coefficient) * moments[..., index[tuple(sorted(key))]]
        return total

    def _laplacian(self, monomial: Monomial) -> dict[Monomial, float]:
        image: dict[Monomial, float] = defaultdict(float)
        for a, i in enumerate(monomial):
            for factors, weight in self.drift(i):
                image[tuple(sorted(monomial[:a] + monomial[a + 1 :] + factors))] += weight
        for (a, i), (b, j) in combinations(enumerate(monomial), 2):
            rest = monomial[:a] + monomial[a + 1 : b] + monomial[b + 1 :]
            for factors, weight in self.covariance(i, j):
                image[tuple(sorted(rest + factors))] += 2 * weight
        return {key: weight for key, weight in image.items() if weight}

    @classmethod
    def group(cls, basis: ArrayLike, gram: ArrayLike | None = None) -> "Moments":
        """A matrix group whose left-invariant metric has the Gram matrix `gram` in `basis`.

        For an orthonormal frame `A_i` the Laplacian is `sum_i (A_i**2 - trace(ad A_i) A_i)`; the
        second term vanishes on unimodular groups. `gram=None` is the trace metric.
        """
        frame = orthonormal_frame(basis, gram)
        n = frame.shape[1]
        flat = frame.reshape(len(frame), -1)
        units = np.where(flat.any(0), np.abs(flat).max(0), 1)  # a translation may be in nanometres
        dual = (np.linalg.pinv(flat / units).T / units).reshape(frame.shape).mT
        traces = np.einsum("kab,ba->k", frame, (frame @ dual - dual @ frame).sum(0))
        mean = (frame @ frame).sum(0) - np.tensordot(traces, frame, 1)

        def drift(i: int) -> Terms:
            row, column = divmod(i, n)
            return (((row * n + k,), mean[k, column]) for k in range(n))

        def covariance(i: int, j: int) -> Terms:
            (r, c), (s, d) = divmod(i, n), divmod(j, n)
            block = frame[:, :, c].T @ frame[:, :, d]
            return (((r * n + k, s * n + m), block[k, m]) for k, m in np.argwhere(block).tolist())

        return cls((n, n), drift, covariance)

    @classmethod
    def sphere(cls, dim: int, radius: float = 1.0) -> "Moments":
        """The covariance is the projection `I - x x^T / radius**2`."""
        require_counts(dim=dim)
        require_positive(radius=radius)
        return cls(
            (dim + 1,),
            lambda i: [((i,), -dim / radius**2)],
            lambda i, j: [((), float(i == j)), ((i, j), -1 / radius**2)],
        )

    @classmethod
    def stiefel(cls, n: int, p: int, alpha: tuple[float, float] = (1.0, 0.5)) -> "Moments":
        """`alpha[0]` weighs motion out of the span of the columns, `alpha[1]` motion within it."""
        require_positive(**{"alpha[0]": alpha[0], "alpha[1]": alpha[1]})
        return cls._frames(n, p, outward=1 / alpha[0], within=1 / (2 * alpha[1]))

    @classmethod
    def grassmann(cls, n: int, p: int) -> "Moments":
        """The horizontal lift to `n` by `p` frames, for polynomials in `x @ x.T`."""
        return cls._frames(n, p, outward=1.0, within=0.0)

    @classmethod
    def _frames(cls, n: int, p: int, outward: float, within: float) -> "Moments":
        require_frame(n, p)

        def covariance(i: int, j: int) -> Iterator[tuple[Monomial, float]]:
            (r, c), (s, d) = divmod(i, p), divmod(j, p)
            yield (), outward * (i == j)
            yield (r * p + d, s * p + c), -within
            if c == d:
                yield from (((r * p + k, s * p + k), within - outward) for k in range(p))

        return cls((n, p), lambda i: [((i,), -(n - p) * outward - (p - 1) * within)], covariance)

    @classmethod
    def spd(cls, n: int) -> "Moments":
        """Positive-definite matrices with the affine-invariant metric."""
        require_counts(n=n)

        def entry(row: int, column: int) -> int:
            return min(row, column) * n + max(row, column)

        def covariance(i: int, j: int) -> Terms:
            (r, c), (s, d) = divmod(i, n), divmod(j, n)
            return [((entry(r, s), entry(c, d)), 0.5), ((entry(r, d), entry(c, s)), 0.5)]

        return cls((n, n), lambda i: [((i,), (n + 1) / 2)], covariance)

    @classmethod
    def hyperbolic(cls, dim: int) -> "Moments":
        """The upper half-space, whose last coordinate is the height."""
        require_counts(dim=dim)
        height = dim - 1
        return cls(
            (dim,),
            lambda i: [((height,), (2.0 - dim) * (i == height))],
            lambda i, j: [((height, height), float(i == j))],
        )

    @classmethod
    def euclidean(cls, n: int) -> "Moments":
        """Flat space, in which the coordinates are independent."""
        require_counts(n=n)
        return cls((n,), lambda i: [], lambda i, j: [((), float(i == j))])

    @classmethod
    def product(cls, factors: Sequence["Moments"], shape: tuple[int, ...]) -> "Moments":
        """Independent motions, whose flattened points stand in a row in a point of this shape."""
        starts = [0, *accumulate(math.prod(factor.shape) for factor in factors)]

        def moved(terms: Terms, by: int) -> Terms:
            return ((tuple(i + by for i in monomial), weight) for monomial, weight in terms)

        def drift(i: int) -> Terms:
            k = bisect(starts, i) - 1
            return moved(factors[k].drift(i - starts[k]), starts[k])

        def covariance(i: int, j: int) -> Terms:
            k = bisect(starts, i) - 1
            if not starts[k] <= j < starts[k + 1]:
                return []
            return moved(factors[k].covariance(i - starts[k], j - starts[k]), starts[k])

        return cls(shape, drift, covariance)


def orthonormal_frame(basis: ArrayLike, gram: ArrayLike | None = None) -> np.ndarray:
    """Combinations of `basis` that are orthonormal in the metric with that Gram matrix."""
    basis = np.asarray(basis, float)
    if basis.ndim != 3 or basis.shape[1] != basis.shape[2]:
        raise ValueError(f"basis must have shape (d, N, N), not {basis.shape}")
    flat = basis.reshape(len(basis), -1)
    gram = flat @ flat.T if gram is None else np.asarray(gram, float)
    if not (gram.shape == (len(basis),) * 2 and _is_positive_definite(gram)):
        raise ValueError(f"gram must be symmetric positive definite, of size {len(basis)}")
    return linalg.solve_triangular(np.linalg.cholesky(gram), flat, lower=True).reshape(basis.shape)


def _is_positive_definite(gram: np.ndarray) -> bool:
    """Judged at a unit diagonal, so that the units of the entries do not matter."""
    if not np.all(np.diag(gram) > 0):
        return False
    roots = np.sqrt(np.diag(gram))
    unit = gram / np.outer(roots, roots)
    return np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0


@lru_cache(maxsize=64)
def _close(
    moments: Moments, wanted: tuple[Monomial, ...]
) -> tuple[dict[Monomial, int], sparse.csr_array]:
    """The monomials that the Laplacian reaches from `wanted`, and its matrix on them."""
    queue = list(dict.fromkeys(wanted))
    index = {monomial: row for row, monomial in enumerate(queue)}
    rows, columns, weights = [], [], []
    for row, monomial in enumerate(queue):
        if len(queue) > MAX_MONOMIALS:
            raise OutOfReach(f"the polynomial couples more than {MAX_MONOMIALS} moments")
        for key, weight in moments._laplacian(monomial).items():
            if key not in index:
                index[key] = len(queue)
                queue.append(key)
            rows.append(row)
            columns.append(index[key])
            weights.append(weight)
    return index, sparse.csr_array((weights, (rows, columns)), shape=(len(index),) * 2)


def _flow(matrix: sparse.csr_array, initial: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`expm(t * matrix) @ initial` for each time, with every moment in units of its own size."""
    if len(initial) <= MAX_DENSE:
        dense = matrix.toarray()
        units, inverse = _units(abs(dense), initial, times.max())
        balanced = inverse[:, None] * dense * units
        return units * (linalg.expm(times[:, None, None] * balanced) @ (inverse * initial))
    units, inverse = _units(abs(matrix), initial, times.max())
    matrix = sparse.diags_array(inverse) @ matrix @ sparse.diags_array(units)
    if abs(matrix).sum(1).max() * times.max() * matrix.nnz > 1e9:
        raise OutOfReach("the moment equations are too large to solve over so long a time")
    states = np.empty((len(times), len(initial)))
    state, now = inverse * initial, 0.0
    for k in np.argsort(times):
        states[k] = state = expm_multiply((times[k] - now) * matrix, state)
        now = times[k]
    return units * states


def _units(
    rates: np.ndarray | sparse.csr_array, initial: np.ndarray, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The size that each moment reaches in the shortest relaxation time, and its inverse.

    The sizes are powers of two, which rescale without rounding. Both are 0 for a moment that
    stays 0.
    """
    time = 1 / (rates.diagonal().max() or 1 / (longest or 1))
    sizes = term = np.abs(initial)
    for k in range(1, len(initial) + 1):
        term = time / k * (rates @ term)
        settled = np.all(term <= sizes)
        sizes = sizes + term
        if settled:
            break
    exponents = np.frexp(sizes)[1]
    return np.ldexp(1.0 * (sizes > 0), exponents), np.ldexp(1.0 * (sizes > 0), -exponents)
