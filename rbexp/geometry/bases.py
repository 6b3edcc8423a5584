"""A user's basis of a matrix Lie algebra: its check, its units, and the conditions that it sets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.geometry import arguments
from rbexp.geometry.small import det, inverse

# Numbers within this factor of each other are taken to be in one unit, and are left as they are.
_SAME_UNIT = 1e3
# Loose enough for a basis that was worked out in float32.
_TOLERANCE = 1e-7


def blocks(support: Any) -> np.ndarray:
    """The entries in the diagonal blocks, for matrices that are zero outside `support`.

    Those have no units, up to `balance`. The other entries, such as translations, can have any.
    """
    reach = support | np.eye(len(support), dtype=bool)
    while not np.array_equal(further := reach.astype(np.float32) @ reach > 0, reach):
        reach = further
    return reach & reach.T


def balance(matrices: np.ndarray) -> np.ndarray:
    """Factors s_j / s_i by which to multiply entry (i, j), so that all coordinates have one unit.

    That is a similarity, so it commutes with products. Osborne's iteration finds it, making each
    row of the diagonal blocks as long as its column. The factors are 1 for ordinary matrices.
    """
    size = matrices.shape[-1]
    matrices = np.abs(matrices) * blocks(matrices.any(0)) * (1 - np.eye(size))
    scale = np.ones(size)
    for _ in range(100):
        before = scale.copy()
        entries = (_normalised(matrices * (scale / scale[:, None])) ** 2).sum(0)
        for k in np.flatnonzero(entries.any(0) & entries.any(1)):
            factor = np.exp2(np.trunc(np.log2(entries[k].sum() / entries[:, k].sum()) / 4))
            scale[k] *= factor
            entries[k], entries[:, k] = entries[k] / factor**2, entries[:, k] * factor**2
        if np.array_equal(scale, before):
            break
    return (
        scale / scale[:, None] if scale.max() > _SAME_UNIT * scale.min() else np.ones((size, size))
    )


def units_of_rates(rates: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, float]:
    """Factors as of `balance`, and a time, in which the entries spread at `rates` of about 1.

    `inside` marks the diagonal blocks, whose units relative to each other are fitted here too.
    """
    factors = balance(np.sqrt(rates)[None])
    members, block = np.unique(inside, axis=0, return_inverse=True)
    totals, counts = (members @ a @ members.T for a in (rates * factors**2, 1.0 * (rates > 0)))
    rows, columns = np.nonzero(counts)
    logarithms = np.log2(totals[rows, columns] / counts[rows, columns])
    shifts = 2 * (np.eye(len(members))[columns] - np.eye(len(members))[rows])
    fit = np.linalg.lstsq(np.column_stack([shifts, np.ones(len(rows))]), -logarithms)[0]
    scale = np.rint(fit[:-1]) * (np.ptp(fit[:-1]) > np.log2(_SAME_UNIT))
    time = np.exp2(-np.mean(logarithms + shifts @ scale))
    scale = np.exp2(scale[block.ravel()])
    return factors * (scale / scale[:, None]), 1.0 if 1 / _SAME_UNIT < time < _SAME_UNIT else time


def _normalised(matrices: np.ndarray) -> np.ndarray:
    largest = np.abs(matrices).max((1, 2), keepdims=True)
    return matrices / np.where(largest > 0, largest, 1)


def _entry_units(basis: np.ndarray) -> np.ndarray:
    """The unit of each entry of the matrices, as far as the basis shows it."""
    factors, inside = balance(basis), blocks(basis.any(0))
    turns, shifts = (np.abs(basis * factors * part).max((1, 2)) for part in (inside, ~inside))
    # A screw motion relates the unit of its shift to that of its turn, unless one is mere rounding.
    screws = (shifts > 1e-14 * turns) & (turns > 1e-14 * shifts)
    pitch = (shifts[screws] / turns[screws]).max() if screws.any() else 1
    return np.where(inside | (1 / _SAME_UNIT < pitch < _SAME_UNIT), 1, pitch) / factors


def _rows(basis: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The basis in `units`, as rows of length 1, and the lengths that they had."""
    flat = (basis / units).reshape(len(basis), -1)
    lengths = np.linalg.norm(flat, axis=1, keepdims=True)
    return flat / np.where(lengths > 0, lengths, 1), lengths


def dual_basis(basis: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The rows that give a matrix's coordinates in `basis`, after its orthogonal projection."""
    rows, lengths = _rows(basis, units)
    return np.linalg.solve(rows @ rows.T, rows) / lengths / units.ravel()


def checked_basis(basis: Any) -> np.ndarray:
    """`basis` as an array (d, N, N) of independent matrices whose span is closed under brackets."""
    basis = arguments.real_array("basis", basis)
    if basis.ndim != 3 or basis.shape[1] != basis.shape[2] or not basis.size:
        raise ValueError(f"basis must be a list of square matrices, not of shape {basis.shape}")
    units = _entry_units(basis)
    rows = _rows(basis, units)[0]
    rank = np.linalg.matrix_rank(rows, rtol=_TOLERANCE)
    if rank < len(basis):
        raise ValueError(f"basis is not independent: {len(basis)} matrices span {rank} dimensions")
    span = np.linalg.qr(rows.T)[0]
    matrices = rows.reshape(basis.shape) * units
    for i, a in enumerate(matrices):
        later = matrices[i:]
        brackets = ((a @ later - later @ a) / units).reshape(len(later), -1)
        terms = (np.abs(a) @ np.abs(later) + np.abs(later) @ np.abs(a)) / units
        outside = np.linalg.norm(brackets - brackets @ span @ span.T, axis=1)
        outside /= np.maximum(terms.max((1, 2)), 1)
        if outside.max() > _TOLERANCE:
            raise ValueError(
                f"basis is not closed under brackets: that of basis[{i}] and "
                f"basis[{i + outside.argmax()}] is {outside.max():.3g} away from the span"
            )
    return basis


def residuals(basis: np.ndarray, x: Array) -> Array:
    """Relative residuals of conditions that hold on the group; they need not single it out.

    The diagonal blocks of an element form a group too. They are tested again on their own, because
    large translations would hide their errors.
    """
    inside = blocks(basis.any(0))
    whole = _conditions(_normalised(basis), x)
    if not (basis * ~inside).any():
        return whole
    return jnp.concatenate([whole, _conditions(_normalised(basis * inside), x * inside)])


def _null_space(square: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(square)
    return vectors[:, values <= 1e-12 * max(values[-1], 1)].T


def _conditions(matrices: np.ndarray, x: Array) -> Array:
    """An element maps the algebra to itself by conjugation, keeps the vectors and bilinear forms
    that the algebra keeps, and has determinant 1 if the algebra is traceless."""
    n = len(x)
    identity = np.eye(n)
    _, values, span = np.linalg.svd(matrices.reshape(len(matrices), -1), full_matrices=False)
    span = span[values > 1e-14 * values[0]]
    unit = span.reshape(-1, n, n)
    size, x_inverse = jnp.abs(x).max(), inverse(x)

    conjugates = (x @ unit @ x_inverse).reshape(len(span), n * n)
    parts = [(conjugates - conjugates @ span.T @ span) / (size * jnp.abs(x_inverse).max())]
    for algebra, y in ((unit, x), (unit.mT, x.T)):
        vectors = _null_space((algebra.mT @ algebra).sum(0))
        parts.append((vectors @ y.T - vectors) / size)
        # The sum over the algebra of L^T L, for the action L(F) = a^T F + F a on forms.
        square = (algebra @ algebra.mT).sum(0)
        mixed = np.einsum("kac,kdb->abcd", algebra, algebra, optimize=True).reshape(n * n, n * n)
        action = np.kron(square, identity) + np.kron(identity, square) + mixed + mixed.T
        forms = _null_space(action).reshape(-1, n, n)
        parts.append((y.T @ forms @ y - forms) / size**2)
    if np.abs(np.trace(unit, axis1=1, axis2=2)).max(initial=0) < 1e-12:
        parts.append((det(x / size) - size**-n).reshape(1))
    return jnp.concatenate([part.ravel() for part in parts])
