"""The way from a point to a bridge's end, on any manifold. All functions take single points."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbexp.geometry.grassmann import Grassmann
from rbexp.geometry.groups import SO
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.matrix_group import MatrixGroup
from rbexp.geometry.products import _Composite
from rbexp.geometry.small import dot, skew, solve_positive, sym
from rbexp.geometry.spd import SPD
from rbexp.geometry.sphere import Sphere
from rbexp.sde.bridges.frames import seen_from

# An arc fades within about twice the root of this, in radians, of an antipode. There its direction
# would jump, and with it the estimate of a density as a function of the parameters.
_FADE = 0.01
# Half of the four Gauss-Legendre nodes on [-1, 1], with their weights.
_NODES, _WEIGHTS = (a[:2].tolist() for a in np.polynomial.legendre.leggauss(4))


def heading(manifold: Any, x: Array, y: Array) -> Array:
    """A tangent vector at `x` that leads to `y`, cheap enough to take at every step.

    Any vector that is y - x to first order gives the right weights. The nearer it is to the
    logarithm, the less they vary. This one agrees with it to second order at least.
    """
    if isinstance(manifold, _Composite):
        return manifold._joined(heading, x, y)
    if isinstance(manifold, Grassmann):
        # Reflecting in one subspace and then in the other turns by twice their principal angles.
        cos = x.T @ y
        sin = manifold.projection(x, y @ cos.T)
        return _turn(sin.T, 4 * (cos @ cos.T - np.eye(len(cos)))).T
    # Up to SO(3) the subgroups are circles, which `coordinates` follows more cheaply.
    if isinstance(manifold, MatrixGroup) and not (isinstance(manifold, SO) and manifold.n <= 3):
        return _along_subgroup(manifold, x, y)
    return coordinates(manifold, x, y, _FADE)


def eased(manifold: Manifold, way: Array, variance: Array) -> Array:
    """A `heading` for Brownian motion that has this `variance` to go in each direction.

    Opposite its end a bridge has no drift, as it may go round either way. A guide that insisted
    there would find the other ways too seldom, and give the weights a long tail.
    """
    if isinstance(manifold, _Composite):
        return manifold._joined(partial(eased, variance=variance), way)
    if type(manifold) is Sphere:
        square, others = dot(way, way) * manifold._curvature, manifold.dim - 1
        variance = variance * manifold._curvature
    elif type(manifold) is SO and manifold.n <= 3 and manifold.has_closed_log:
        square, others = dot(way, way) / 2, 0
        variance = variance / (2 * manifold.gram[0, 0])
    else:
        return way
    # With a the angle, `room` is 1 - (a / pi)^2.
    room = jnp.maximum(1 - square * np.pi**-2, 1e-6)
    if not others:  # There are two ways round, and the drift has the factor tanh(pi (pi - a) / v).
        return way * (room * lax.rsqrt(room * room + (2 / np.pi**2 * variance) ** 2))
    # The drift falls by others (1 / a - cot(a)) / 2, and this is that within 2%.
    return way * (room / (room + variance * (others / 6) * (0.61 + 0.39 * room)))


def _matrix_log(excess: Array, solve: Callable[[Array, Array], Array]) -> Array:
    """log(I + e), as the integral of e / (I + s e) over [0, 1], by four Gauss-Legendre nodes.

    It is within 3% up to a logarithm of 3, or a turn by 2.2, and fades towards a half turn.
    """
    square, whole = excess @ excess, np.eye(len(excess)) + excess
    terms = (solve(whole + (1 - s * s) / 4 * square, excess + square / 2) for s in _NODES)
    return jnp.asarray(sum(weight * term for weight, term in zip(_WEIGHTS, terms, strict=True)))


def _turn(sin: Array, chord: Array) -> Array:
    """`_matrix_log` of a rotation, from the sine of its angles and the symmetric 2 cos - 2."""
    terms = (solve_positive(np.eye(len(sin)) + (1 - s * s) / 4 * chord, sin) for s in _NODES)
    return jnp.asarray(sum(weight * term for weight, term in zip(_WEIGHTS, terms, strict=True)))


def _along_subgroup(group: MatrixGroup, x: Array, y: Array) -> Array:
    excess = group._divide(x, y - x)
    if type(group) is SO:
        log = skew(_turn(skew(excess), 2 * sym(excess)))
    else:
        log = group._algebra.project(_matrix_log(excess, lambda a, b: group._invert(a) @ b))
    v = group._multiply(x, log)
    return v if group.has_closed_log else _bent(group, x, v, group.group_acceleration(x, v))


def coordinates(manifold: Manifold, x: Array, y: Array, fade: float = 1e-12) -> Array:
    """The logarithm, or a vector that agrees with it to second order and seldom vanishes elsewhere.

    In general it is the arc of the circle that touches the manifold at `x` and passes through `y`.
    With the angle a between chord and tangent, that is a / sin(a) times as long as the chord, which
    is within 5% of 3 / (2 + cos(a)).
    """
    if isinstance(manifold, _Composite):
        return manifold._joined(partial(coordinates, fade=fade), x, y)
    if type(manifold) is SPD:
        return manifold.recenter(x)[1](_matrix_log(seen_from(manifold, x, y - x), solve_positive))
    # The logarithms that iterate for singular values are slow to run and to compile.
    is_slow = isinstance(manifold, Grassmann) or (isinstance(manifold, SO) and manifold.n > 3)
    if manifold.has_closed_log and not is_slow:
        return Manifold.log(manifold, x, y)
    tangent, along, across = _chord(manifold, x, y)
    whole = jnp.where(across > 0, along + across, 1)
    cos = jnp.sqrt(jnp.where(across > 0, along / whole, 1) + fade * (across / whole) ** 2)
    return _bent(manifold, x, tangent * (3 / (cos * (2 + cos))), 0)


def is_across(manifold: Manifold, x: Array, y: Array) -> Array:
    """Whether `y` lies across the ambient space from `x`, so that no single step can get there.

    The chord then leaves the manifold at over 60 degrees, and its arc would be a third of a circle.
    Such an arc may be short, or vanish, although `y` lies on another sheet or component.
    """
    if isinstance(manifold, _Composite):
        return manifold._scalars(is_across, x, y).any()
    if manifold.has_closed_log:
        return jnp.asarray(False)
    _, along, across = _chord(manifold, x, y)
    return across > 3 * along


def _chord(manifold: Manifold, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """The tangent part of the chord, and the squares of its lengths along and across."""
    # The chord to a subspace must not depend on which of its frames is given.
    chord = y @ (y.T @ x) - x if isinstance(manifold, Grassmann) else y - x
    tangent = manifold.tubular_differential(x, chord)
    along, across = (v.ravel() / manifold._units for v in (tangent, chord - tangent))
    return tangent, dot(along, along), dot(across, across)


def _bent(manifold: Manifold, x: Array, v: Array, acceleration: Any) -> Array:
    """The velocity of the geodesic that ends where a curve with `v` and `acceleration` does.

    That is v + (Gamma(v, v) + acceleration) / 2 to second order. Far away the series says little,
    so the change is kept below 0.6 |v|, which gave the most even weights.
    """
    bend = manifold.tubular_differential(x, manifold.christoffel(x, v, v) + acceleration)
    size, change = (manifold.inner_product(x, w, w) for w in (v, bend))
    return v + bend * lax.rsqrt(4 + 3 * change / jnp.where(size > 0, size, 1))
