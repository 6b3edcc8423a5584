"""The bias of a whole run, without sampling noise.

On a homogeneous space the integrators commute with the isometries. So there is a matrix function
rho, equal to I at the start, for which E rho(X_n) = (E rho(X_1))^n, and quadrature over one step
gives every later mean. (`stratonovich` on SPD commutes with rotations only: its figure is that of
the same step taken at the identity.)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special

import rbexp
from benchmarks.quadrature import one_step_mean
from rbexp.reference.moments import orthonormal_frame
from rbexp.sde.integrators import resolve

DEGREES = 40


class Representation(NamedTuple):
    """rho, the exact rate A in E rho(X_t) = exp(t A), and the costs as weights on rho[0]."""

    rho: Callable
    rate: np.ndarray
    final: np.ndarray
    running: np.ndarray


def scalar(
    function: Callable, rate: float, constant: float = 0, scale: float = 1
) -> Representation:
    """The cost constant + scale * function, for an eigenfunction that starts at 1."""
    weights = np.array([constant, scale])
    return _diagonal(lambda x: jnp.array([1, function(x)]), [0, rate], weights, weights)


def _diagonal(functions: Callable, rates: Any, final: Any, running: Any) -> Representation:
    """Eigenfunctions, of which the first is 1, as a matrix whose first row holds them all."""
    change = np.eye(len(rates))
    change[0] = 1
    back = np.linalg.inv(change)
    rate = change @ np.diag(rates) @ back
    final, running = change @ final, change @ running
    return Representation(lambda x: change * functions(x) @ back, rate, final, running)


def zonal(
    dim: int, speed: float, radius: float, final: Callable, running: Callable
) -> Representation:
    """Costs of u = x[0] / radius, whose column moves on a sphere at `speed` * Laplacian."""

    def gegenbauer(u: Any) -> Any:
        values = [u * 0 + 1, u]
        for k in range(1, DEGREES):
            values.append(((2 * k + dim - 1) * u * values[k] - k * values[k - 1]) / (k + dim - 1))
        return jnp.array(values)

    nodes, masses = special.roots_gegenbauer(4000, (dim - 1) / 2)
    table, degree = np.asarray(gegenbauer(nodes)), np.arange(DEGREES + 1)
    weights = [table @ (masses * f(nodes)) / (table**2 @ masses) for f in (final, running)]
    rates = -speed * degree * (degree + dim - 1)
    return _diagonal(lambda x: gegenbauer(x.ravel()[0] / radius), rates, *weights)


def second_moment(group: Any) -> Representation:
    """The cost x[0, 0]**2 on a matrix group."""
    frame, one = orthonormal_frame(group.basis, group.gram), group.origin
    flat = frame.reshape(len(frame), -1)
    rate = np.zeros((one.size, one.size))
    for a in frame:
        modular = np.trace((a @ frame - frame @ a).reshape(flat.shape) @ np.linalg.pinv(flat))
        doubled = np.kron(a, one) + np.kron(one, a)
        rate += (doubled @ doubled - modular * doubled) / 2
    first = np.eye(one.size)[0]
    return Representation(lambda x: jnp.kron(x, x), rate, first, first)


def polynomial(manifold: Any) -> Representation:
    """A cost of low degree for Brownian motion on any homogeneous manifold."""
    if isinstance(manifold, rbexp.MatrixGroup):
        return second_moment(manifold)
    if isinstance(manifold, rbexp.Grassmann):
        n, p = manifold.shape
        return scalar(lambda x: (n * x[0] @ x[0] - p) / (n - p), -n, p / n, 1 - p / n)
    if isinstance(manifold, rbexp.SPD):
        return scalar(lambda x: jnp.trace(x) / manifold.n, (manifold.n + 1) / 4)
    if isinstance(manifold, rbexp.Hyperbolic):
        return scalar(lambda x: x[-1] ** 3, 3 * (4 - manifold.dim) / 2)
    if isinstance(manifold, rbexp.Stiefel):
        (n, p), (a0, a1) = manifold.shape, manifold.alpha
        return scalar(lambda x: jnp.trace(x) / p, -(n - p) / (2 * a0) - (p - 1) / (4 * a1))
    return scalar(lambda x: x[0], -manifold.dim / 2)


class Means:
    """E[final(X_T)], and that plus the integral of t * running(X_t), exactly and by a method."""

    def __init__(
        self, process: Any, integrator: str, costs: Representation, t_final: float
    ) -> None:
        self.costs, self.t_final = costs, t_final
        origin = process.manifold.origin
        self._step = one_step_mean(
            process, resolve(integrator), costs.rho, origin, radii=6, turns=4
        )

        def row(t: float) -> np.ndarray:
            return linalg.expm(t * costs.rate)[0]

        integral = integrate.quad(lambda t: t * row(t) @ costs.running, 0, t_final, epsabs=1e-13)[0]
        self.exact = row(t_final) @ costs.final + np.array([0, integral])

    def __call__(self, n_div: int) -> np.ndarray:
        """The two means after `n_div` steps."""
        h = self.t_final / n_div
        step, row, integral = self._step(h), np.eye(len(self.costs.rate))[0], 0.0
        for k in range(1, n_div + 1):
            row = row @ step
            integral += (h / 2 if k == n_div else h) * k * h * row @ self.costs.running
        return row @ self.costs.final + np.array([0, integral])
