"""The Brownian bridge that turns a path's normals, the weightiest first, into its draws.

The first normal gives the sum of all draws. Each further one splits the sum over a piece into the
sums over its two parts. At level c the pieces have 2**(c + 1) draws, but the last may be shorter,
so any number of draws will do. Each sum is kept at unit variance, which makes a split a reflection.

A loop holds the two parts of one piece at each level, so its memory grows with the logarithm of the
draws, and a draw takes one split on average. Twice the draws add a level below the same splits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from rbexp.engine.sobol import DIMENSIONS


class Split(NamedTuple):
    """The number of the vector of normals that a split takes, and the draws in its two parts.

    With no draws on the left, the left result is that vector itself. So the sum of all draws is
    the split (0, 0, 1), and the Levy area of draw k is the split (total + k, 0, 1).
    """

    rank: Any
    left: Any
    right: Any

    def parts(self, whole: Any, normal: Any, sqrt: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The sums over the two parts, from that over the piece."""
        a, b = (sqrt(count / (self.left + self.right)) for count in (self.left, self.right))
        return a * whole + b * normal, b * whole - a * normal


def depth(total: int) -> int:
    """The levels of a bridge over so many draws."""
    return (total - 1).bit_length()


def split(draw: Any, level: Any, total: Any, minimum: Callable[[Any, Any], Any]) -> Split:
    """That of the piece of this level which holds `draw`. Ranks run from the top level down."""
    piece, half = draw >> level + 1, (0 * level + 1) << level
    rest = total - (piece << level + 1)
    left = minimum(rest, half)
    return Split(((total - 1) >> level + 1) + 1 + piece, left, minimum(rest - left, half))


def sobol_share(size: int) -> tuple[int, int]:
    """For vectors of `size` normals: the ranks that take Sobol points, and the entries that do."""
    return max(DIMENSIONS // max(size, 1), 1), min(size, DIMENSIONS)
