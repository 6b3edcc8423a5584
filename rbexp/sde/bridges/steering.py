"""The noise of a process at one point, inverted: which increment moves a path by a given vector?"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbexp.geometry.small import dot, inverse_cholesky
from rbexp.sde.bridges.frames import tangent_basis
from rbexp.sde.processes import Process, _Isotropic

Linear = Callable[[Array], Array]


class Steering(NamedTuple):
    """`increment(v)` is the shortest dw with noise(dw) = v, for a tangent vector v.

    `log_volume` is half the log-determinant of the noise's covariance in an orthonormal basis.
    """

    increment: Linear
    log_volume: Array


def is_isotropic(process: Process) -> bool:
    """Whether the noise is that of Brownian motion, whose covariance is known."""
    return type(process).noise is _Isotropic.noise


def steering(process: Any, x: Array, noise: Linear) -> Steering:
    """`noise` is a root of the process's covariance, at `x` or carried there by an isometry."""
    manifold = process.manifold
    if is_isotropic(process):
        transposed, speed = _transposed(noise, process.noise_dim), 2 * process.diffusion
        return Steering(
            lambda v: transposed(manifold.metric(x, v)) * (1 / speed),
            manifold.dim / 2 * jnp.log(speed),
        )
    coordinates, matrix = noise_matrix(process, x, noise)
    whiten = inverse_cholesky(matrix @ matrix.T)
    return Steering(
        lambda v: whiten @ (coordinates @ v.ravel()) @ whiten @ matrix,
        -jnp.log(jnp.diagonal(whiten)).sum(),
    )


def noise_matrix(process: Process, x: Array, noise: Linear) -> tuple[Array, Array]:
    """The rows that give a tangent vector's orthonormal coordinates, and `noise` in those."""
    manifold = process.manifold
    lowered = jax.vmap(partial(manifold.metric, x))(tangent_basis(manifold, x))
    matrix = jax.vmap(_transposed(noise, process.noise_dim))(lowered)
    return lowered.reshape(manifold.dim, -1), matrix


def variance_along(process: Process, x: Array, noise: Linear, v: Array) -> Array:
    """The variance of `noise` in the direction of the tangent vector `v`; 0 if that vanishes."""
    lowered = process.manifold.metric(x, v)
    square = dot(v, lowered)
    row = _transposed(noise, process.noise_dim)(
        lowered * lax.rsqrt(jnp.where(square > 0, square, 1))
    )
    return dot(row, row)


def _transposed(noise: Linear, size: int) -> Linear:
    _, pull_back = jax.vjp(noise, jnp.zeros(size))
    return lambda w: pull_back(w)[0]
