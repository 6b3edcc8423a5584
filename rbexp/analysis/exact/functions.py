"""The user's costs and densities, as the references need them: analysed, and evaluated in bulk."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact import symbolic
from rbexp.engine.precision import precision
from rbexp.reference.integrand import Integrand
from rbexp.reference.terms import Term

MAX_OPERATIONS = 200
"""A longer function runs faster compiled than operation by operation."""


class Function(Integrand):
    """A function of one point and of the time, written in `jax.numpy`."""

    def __init__(self, function: Callable[[Any, Any], Any], shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.function = lambda x, t: jnp.asarray(function(x, t), jnp.float64).ravel()

    @classmethod
    def of_point(cls, function: Callable[[Any], Any], shape: tuple[int, ...]) -> "Function":
        return cls(lambda x, t: function(x), shape)

    def __call__(self, points: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Blocks have one size, to trace once."""
        times, blocks = np.full(self.block, float(t)), []
        with np.errstate(all="ignore"):
            for start in range(0, len(points), self.block):
                block = points[start : start + self.block]
                if len(block) < self.block:
                    block = block[np.arange(self.block) % len(block)]
                blocks.append(np.asarray(self._blockwise(block, times)))
        return np.concatenate(blocks)[: len(points)].T

    def term(self, times: np.ndarray | None = None, positive: frozenset[int] = frozenset()) -> Term:
        """Several outputs are never a polynomial."""
        try:
            with precision(double=True):
                terms = symbolic.analyse(self._jaxpr, times, positive)
        except Exception:  # A jaxpr can hold anything; to know nothing of it is always sound.
            return Term(frozenset(range(self.size)))
        return terms[0] if len(terms) == 1 else Term.opaque(terms)

    @cached_property
    def _jaxpr(self) -> Any:
        return jax.make_jaxpr(self.function)(np.zeros(self.shape), np.zeros(()))

    @cached_property
    def _blockwise(self) -> Callable[[np.ndarray, np.ndarray], Any]:
        blockwise, shape = jax.vmap(self.function), (self.block, *self.shape)
        with precision(double=True):
            jaxpr = jax.make_jaxpr(blockwise)(np.zeros(shape), np.zeros(self.block))
        names = symbolic.operations(jaxpr)
        if len(names) > MAX_OPERATIONS or not symbolic.IN_NUMPY.issuperset(names):
            return precision(double=True)(jax.jit(blockwise))
        return lambda points, times: symbolic.run(jaxpr, [points, times])[0]
