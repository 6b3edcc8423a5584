"""A cost or a log-density, as the references need it."""

import math

import numpy as np

from rbexp.reference.terms import Term

MAX_BLOCK = 1024
MAX_BLOCK_ENTRIES = 2**18


class Integrand:
    """A function of one point of the given `shape` and of the time.

    It is called on up to `block` points at once, which bounds the memory.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.size = shape, math.prod(shape)
        self.block = min(MAX_BLOCK, 1 + MAX_BLOCK_ENTRIES // self.size)

    def __call__(self, points: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Values with shape `(outputs, points)`."""
        raise NotImplementedError

    def term(self, times: np.ndarray | None = None, positive: frozenset[int] = frozenset()) -> Term:
        """Its structure at `times`, or at any time. The entries `positive` always are so."""
        raise NotImplementedError

    def varying(
        self, x: np.ndarray, slots: list[int], entries: np.ndarray, t: float = 0.0
    ) -> np.ndarray:
        """Its first output at the point `x`, with each row of `entries` in the places `slots`."""
        values = []
        for start in range(0, len(entries), self.block):
            block = entries[start : start + self.block]
            points = np.tile(x.ravel(), (len(block), 1))
            points[:, slots] = block
            values.append(self(points.reshape(-1, *x.shape), t)[0])
        return np.concatenate(values)

    def sensitivity(self, x: np.ndarray, t: float, share: float) -> float:
        """How far the value moves when each entry of `x` moves by that `share` of itself.

        A jump at `x`, which a far larger move does not widen, is not counted.
        """
        signs = np.sign(np.cos(np.outer([0, 1, 2], np.arange(x.size)))).reshape(-1, *x.shape)
        moves = np.concatenate([share * size * signs for size in (1, -1, 1e4, -1e4)])
        try:
            values = self(np.concatenate([x[None], x + x * moves]), t)[0]
        except Exception:  # The user's own code may refuse a point that is off the manifold.
            return 0.0
        with np.errstate(invalid="ignore"):
            near, far = np.fmax.reduce(np.abs(values[1:] - values[0]).reshape(2, -1), axis=1)
        return float(near) if near < far / 2 else 0.0
