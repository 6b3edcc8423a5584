"""The user's costs and densities, as the references need them: analysed, and evaluated in bulk."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact import symbolic
from rbexp.analysis.exact.terms import Term
from rbexp.engine.precision import precision

MAX_BLOCK = 1024
MAX_BLOCK_ENTRIES = 2**18
MAX_OPERATIONS = 200
"""A longer function runs faster compiled than operation by operation."""


class Function:
    """A function of one point of the given `shape` and of the time, written in `jax.numpy`."""

    def __init__(self, function: Callable[[Any, Any], Any], shape: tuple[int, ...]) -> None:
        self.function = lambda x, t: jnp.asarray(function(x, t), jnp.float64).ravel()
        self.shape, self.size = shape, int(np.prod(shape))
        self._block = min(MAX_BLOCK, 1 + MAX_BLOCK_ENTRIES // self.size)

    @classmethod
    def of_point(cls, function: Callable[[Any], Any], shape: tuple[int, ...]) -> "Function":
        return cls(lambda x, t: function(x), shape)

    def __call__(self, points: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Values with shape `(outputs, points)`. Blocks have one size, to trace once."""
        times, blocks = np.full(self._block, float(t)), []
        with np.errstate(all="ignore"):
            for start in range(0, len(points), self._block):
                block = points[start : start + self._block]
                if len(block) < self._block:
                    block = block[np.arange(self._block) % len(block)]
                blocks.append(np.asarray(self._blockwise(block, times)))
        return np.concatenate(blocks)[: len(points)].T

    def varying(
        self, x: np.ndarray, slots: list[int], entries: np.ndarray, t: float = 0.0
    ) -> np.ndarray:
        """Its first output at the point `x`, with each row of `entries` in the places `slots`."""
        values = []
        for start in range(0, len(entries), self._block):
            block = entries[start : start + self._block]
            points = np.tile(x.ravel(), (len(block), 1))
            points[:, slots] = block
            values.append(self(points.reshape(-1, *x.shape), t)[0])
        return np.concatenate(values)

    def term(self, times: np.ndarray | None = None, positive: frozenset[int] = frozenset()) -> Term:
        """Its structure at `times`, or at any time; several outputs are never a polynomial."""
        try:
            with precision(double=True):
                terms = symbolic.analyse(self._jaxpr, times, positive)
        except Exception:  # A jaxpr can hold anything; to know nothing of it is always sound.
            return Term(frozenset(range(self.size)))
        return terms[0] if len(terms) == 1 else Term.opaque(terms)

    def sensitivity(self, x: np.ndarray, t: float, share: float) -> float:
        """How far the value moves when each entry of `x` moves by that `share` of itself.

        A jump at `x`, which a far larger move does not widen, is not counted.
        """
        signs = np.sign(np.cos(np.outer([0, 1, 2], np.arange(x.size)))).reshape(-1, *x.shape)
        moves = np.concatenate([share * size * signs for size in (1, -1, 1e4, -1e4)])
        values = self(np.concatenate([x[None], x + x * moves]), t)[0]
        near, far = np.fmax.reduce(np.abs(values[1:] - values[0]).reshape(2, -1), axis=1)
        return float(near) if near < far / 2 else 0.0

    @cached_property
    def _jaxpr(self) -> Any:
        return jax.make_jaxpr(self.function)(np.zeros(self.shape), np.zeros(()))

    @cached_property
    def _blockwise(self) -> Callable[[np.ndarray, np.ndarray], Any]:
        blockwise, shape = jax.vmap(self.function), (self._block, *self.shape)
        with precision(double=True):
            jaxpr = jax.make_jaxpr(blockwise)(np.zeros(shape), np.zeros(self._block))
        names = symbolic.operations(jaxpr)
        if len(names) > MAX_OPERATIONS or not symbolic.IN_NUMPY.issuperset(names):
            return precision(double=True)(jax.jit(blockwise))
        return lambda points, times: symbolic.run(jaxpr, [points, times])[0]
