"""The user's costs and densities, as the references need them: analysed, and evaluated in bulk."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rbexp.analysis.exact.symbolic import analyse
from rbexp.analysis.exact.terms import Term

BLOCK = 1024


class Function:
    """A function of one point of the given `shape` and of the time, written in `jax.numpy`."""

    def __init__(self, function: Callable[[Any, Any], Any], shape: tuple[int, ...]) -> None:
        self.function = lambda x, t: jnp.asarray(function(x, t), jnp.float64).ravel()
        self.shape = shape
        self._blockwise = jax.jit(jax.vmap(self.function))

    @classmethod
    def of_point(cls, function: Callable[[Any], Any], shape: tuple[int, ...]) -> "Function":
        return cls(lambda x, t: function(x), shape)

    @classmethod
    def stack(cls, functions: list["Function"]) -> "Function":
        """All of them in one, so that they compile once."""
        return cls(
            lambda x, t: jnp.concatenate([each.function(x, t) for each in functions]),
            functions[0].shape,
        )

    def __call__(self, points: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Values with shape `(outputs, points)`. Blocks have one size, to compile once."""
        times, blocks = np.full(BLOCK, t), []
        with jax.enable_x64(True):
            for start in range(0, len(points), BLOCK):
                block = points[start : start + BLOCK]
                if len(block) < BLOCK:
                    block = block[np.arange(BLOCK) % len(block)]
                blocks.append(np.asarray(self._blockwise(block, times)))
        return np.concatenate(blocks)[: len(points)].T

    def term(self, times: np.ndarray | None = None, positive: frozenset[int] = frozenset()) -> Term:
        """Its structure at `times`, or at any time; several outputs are never a polynomial."""
        try:
            with jax.enable_x64(True):
                terms = analyse(self._jaxpr, times, positive)
        except Exception:  # A jaxpr can hold anything; to know nothing of it is always sound.
            return Term(frozenset(range(int(np.prod(self.shape)))))
        return terms[0] if len(terms) == 1 else Term.opaque(terms)

    @cached_property
    def _jaxpr(self) -> Any:
        return jax.make_jaxpr(self.function)(np.zeros(self.shape), np.zeros(()))
