"""`diffusion_mean`: the most likely start, and time, of Brownian motion that ends at the data."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.optimize import minimize

from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.compilation import run_each, run_once
from rbexp.geometry.heat import has_heat_kernel, log_heat_kernel
from rbexp.geometry.manifold import Manifold
from rbexp.geometry.points import checked_points
from rbexp.sde import validation
from rbexp.sde.bridges import checks, frames, guides, weights
from rbexp.sde.bridges.problem import Bridged
from rbexp.sde.bridges.runner import BridgeRunner
from rbexp.sde.integrators.weak2 import Weak2
from rbexp.sde.job import Job
from rbexp.sde.processes import BrownianMotion
from rbexp.sde.results import LostPathsWarning, point_dims

#: The log-density of each data point, for a start and a time.
LogDensities = Callable[[np.ndarray, float], np.ndarray]

# The steps of the first and second differences, in units of the data's spread and of log(t). They
# are long enough to average over the jump of a path that crosses the cut locus, which a derivative
# would miss, and leave errors of 2e-5 and 1e-3.
_SLOPE_STEP, _BEND_STEP = 0.01, 0.1
# The search aims at the first share of a standard error, and warns if it misses the second.
_AIM, _MISS = 1e-3, 0.1
# In each round the start moves by at most the spread of the data, and the time by a factor e.
_ROUNDS = 12
# Among few paths, one in a hundred points has uneven weights by chance, and adds mere noise.
_COLLAPSED = 0.05
# The search begins at the most central of so many points.
_CANDIDATES = 200


def diffusion_mean(
    manifold: Manifold,
    points: Any,
    t: float | None = None,
    *,
    diffusion: float = 0.5,
    n_div: int = 16,
    n_path: int = 16,
    seed: Any = 0,
) -> xr.Dataset:
    """The start from which Brownian motion is most likely to be at `points` after the time `t`.

    The likelihood comes from `log_heat_kernel` where there is one. Elsewhere it comes from `n_path`
    bridges to each point, with `n_div` steps of "weak2" and the noise of `seed`.

    Args:
        points: an array of independent points, along its first axis.
        t: the time; by default it is fitted too.
        diffusion: the generator is `diffusion` times the Laplacian.

    Returns:
        `point`, with `point_stderr` for each entry and `distance_stderr`, the root mean square of
        its distance from the true mean; `t` and `t_stderr`; and `log_likelihood`. The errors hold
        for many points from any law, and include the noise of the bridges.
    """
    validation.refuse_traced(arguments.is_traced((points, t, diffusion)))
    process = BrownianMotion(manifold, diffusion)
    t = None if t is None else arguments.positive_number("t", t)
    n_div, n_path = validation.checked_sizes(n_div, n_path)
    checks.refuse(checks.refusal_of_steps(n_div, "float64"))
    job = Job(t_final=1.0, n_div=n_div, n_path=n_path, seed=validation.checked_seed(seed))
    with precision():
        points = _checked_data(manifold, points)
        is_exact = has_heat_kernel(manifold)
        bridges = _Bridges(Bridged(process, Weak2(), ()), points, job)
        densities = _by_kernel(process, points) if is_exact else bridges.log_densities
        center, spread = _most_central(manifold, points)
        first_t = t or spread**2 / (2 * process.diffusion)
        fit = _Fit(densities, *_chart(manifold), spread, t is None, center, first_t).at_maximum()
        covariance = fit.covariance()
        basis, log_likelihood = fit.basis_at(fit.center), fit.log_densities(fit.zero).sum()

    dim, dims = manifold.dim, point_dims(len(manifold.shape))
    within = spread**2 * covariance[:dim, :dim]
    variances = np.einsum("i...,ij,j...->...", basis, within, basis)
    result = xr.Dataset(
        {
            "point": (dims, fit.center),
            "point_stderr": (dims, np.sqrt(np.abs(variances))),
            "distance_stderr": np.sqrt(np.trace(within)),
            "t": fit.t,
            "t_stderr": fit.t * np.sqrt(covariance[dim:, dim:].sum()),
            "log_likelihood": log_likelihood,
        },
        attrs={"method": "heat kernel" if is_exact else "bridges"},
    )
    if not is_exact:
        result["effective_paths"] = bridges.checked_effective_paths(fit.center, fit.t)
    return result


def _checked_data(manifold: Manifold, points: Any) -> np.ndarray:
    shape = arguments.real_array("points", points).shape
    if shape[1:] != manifold.shape or shape[0] < 2:
        raise ValueError(
            f"points must be two or more points of shape {manifold.shape}, along the first axis; "
            f"its shape is {shape}"
        )
    return checked_points(manifold, "points", points, shape[0])


def _by_kernel(process: BrownianMotion, points: np.ndarray) -> LogDensities:
    kernel = run_each(partial(log_heat_kernel, process.manifold, diffusion=process.diffusion))
    return lambda x, t: kernel(np.broadcast_to(x, points.shape), points, np.full(len(points), t))


@dataclass(frozen=True)
class _Bridges:
    """The numbers of `sample_bridges`, from an engine's kernel, which compiles far sooner."""

    problem: Bridged
    points: np.ndarray
    job: Job

    def _log_weights(self, x: np.ndarray, t: float) -> np.ndarray:
        runner = BridgeRunner(self.problem, x, self.points, replace(self.job, t_final=t))
        return runner.by_bridge(runner.run(lambda _: 0)["log_weight"])

    def log_densities(self, x: np.ndarray, t: float) -> np.ndarray:
        return weights.density(self._log_weights(x, t))[0]

    def checked_effective_paths(self, x: np.ndarray, t: float) -> float:
        """The median over the points. Warns if the bridges cannot be trusted."""
        logs = self._log_weights(x, t)
        if lost := np.isnan(logs).sum():
            arguments.warn(
                f"{lost} of {logs.size} bridges to the points were lost, which may bias the fit; "
                "raise n_div",
                LostPathsWarning,
            )
        effective = weights.density(logs)[2]
        if (collapsed := weights.has_collapsed(effective, self.job.n_path)).mean() > _COLLAPSED:
            arguments.warn(
                f"the weights of the bridges have collapsed for {collapsed.sum()} of {len(logs)} "
                "points, which may bias the fit; raise n_path until it stops moving"
            )
        return float(np.median(effective))


def _most_central(manifold: Manifold, points: np.ndarray) -> tuple[np.ndarray, float]:
    """A point of the data near their middle, and their spread about it in each dimension."""

    @run_each
    def squares(x: Array, y: Array) -> Array:
        way = guides.coordinates(manifold, x, y)
        return manifold.inner_product(x, way, way)

    some = points[:: -(-len(points) // _CANDIDATES)]
    first, second = np.indices((len(some), len(some))).reshape(2, -1)
    center = some[squares(some[first], some[second]).reshape(len(some), -1).sum(1).argmin()]
    if (points == center).all():
        raise ValueError("all points are the same, so there is nothing to fit")
    square = squares(np.broadcast_to(center, points.shape), points).mean()
    return center, float(np.sqrt(square / manifold.dim))


def _chart(manifold: Manifold) -> tuple[Callable, Callable]:
    """The orthonormal basis at a point, and the point that a tangent vector leads to, or NaN."""

    def moved(x: Array, v: Array) -> Array:
        y = manifold.exp(x, v) if manifold.overrides("exp") else manifold.retraction(x, v)
        return jnp.where(manifold.contains(y), y, jnp.nan)

    return run_once(partial(frames.tangent_basis, manifold)), run_once(moved)


class _TooFar(Exception):
    """The search has tried a start or a time that has no finite likelihood."""


@dataclass(frozen=True)
class _Fit:
    """The likelihood near `center` and `t`.

    Its parameters have no units: the start's coordinates over `spread`, and then, if `fits_time`,
    the logarithm of the time over `t`.
    """

    densities: LogDensities
    basis_at: Callable[[np.ndarray], np.ndarray]
    moved: Callable[[np.ndarray, np.ndarray], np.ndarray]
    spread: float
    fits_time: bool
    center: np.ndarray
    t: float

    @property
    def zero(self) -> np.ndarray:
        return np.zeros(len(self.basis_at(self.center)) + self.fits_time)

    def recentered(self, parameters: np.ndarray) -> "_Fit":
        basis = self.basis_at(self.center)
        v = self.spread * np.tensordot(parameters[: len(basis)], basis, 1)
        t = self.t * np.exp(parameters[len(basis) :].sum())
        return replace(self, center=np.asarray(self.moved(self.center, v)), t=float(t))

    def log_densities(self, parameters: np.ndarray) -> np.ndarray:
        there = self.recentered(parameters)
        if np.isfinite(there.center).all():
            logs = self.densities(there.center, there.t)
            if np.isfinite(logs).all():
                return logs
        raise _TooFar

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """The gradient of each point's log-density, by parameter and point."""
        steps, logs = _SLOPE_STEP * np.eye(len(parameters)), self.log_densities
        return np.array([logs(parameters + e) - logs(parameters - e) for e in steps]) / (
            2 * _SLOPE_STEP
        )

    def at_maximum(self) -> "_Fit":
        """Each round searches a box about the last one's result, in coordinates centred there."""
        fit, reach = self, 1.0
        for _ in range(_ROUNDS):
            try:
                best = fit._best_within(reach)
            except _TooFar:
                reach /= 3
                continue
            fit = fit.recentered(best)
            if np.abs(best).max() < reach:
                break
        return fit

    def _best_within(self, reach: float) -> np.ndarray:
        first = self.scores(self.zero)
        # In this unit the gradient has the standard error 1 / sqrt(n), however flat the likelihood.
        unit = np.sqrt((first**2).mean()) or 1.0

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            scores = self.scores(parameters) if parameters.any() else first
            return -self.log_densities(parameters).mean() / unit, -scores.mean(1) / unit

        options = {"gtol": _AIM / np.sqrt(first.shape[1]), "ftol": 0, "maxls": 5, "maxiter": 50}
        bounds = [(-reach, reach)] * len(first)
        return minimize(
            loss, self.zero, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    def covariance(self) -> np.ndarray:
        """Of the parameters, by Huber's sandwich, which does not need the model to be true."""
        try:
            scores, information = self.scores(self.zero), self._information()
        except _TooFar:
            raise ValueError(
                f"the likelihood is not finite near the best start that was found, at t = "
                f"{self.t:g}: bridges fail to reach some points. Raise n_div"
            ) from None
        # Second differences of less than this are the rounding of the log-densities.
        if np.linalg.eigvalsh(information)[0] < 1e-11:
            arguments.warn(
                "the likelihood has no single maximum here, so the mean has no standard errors. "
                "The points may be spread evenly, or lie in several equal clusters"
            )
            return np.full_like(information, np.nan)
        influences = np.linalg.solve(information, scores)
        covariance = np.atleast_2d(np.cov(influences)) / scores.shape[1]
        # Points on one line leave no error across it. The usual error is 1 / sqrt(n).
        allowed = _MISS * np.sqrt(covariance.diagonal() + 0.01 / scores.shape[1])
        if (np.abs(influences.mean(1)) > allowed).any():
            arguments.warn(
                "the search did not reach the maximum of the likelihood. The points may be spread "
                "too evenly to tell the time; with bridges, more paths make it smoother"
            )
        return covariance

    def _information(self) -> np.ndarray:
        """Minus the Hessian of the mean log-density."""
        axes, middle = np.eye(len(self.zero)), self.log_densities(self.zero)

        def bend(direction: np.ndarray) -> float:
            ahead, behind = (self.log_densities(s * _BEND_STEP * direction) for s in (1, -1))
            return (2 * middle - ahead - behind).mean() / _BEND_STEP**2

        matrix = np.diag([bend(axis) for axis in axes])
        for i, j in itertools.combinations(range(len(axes)), 2):
            matrix[i, j] = matrix[j, i] = (
                bend(axes[i] + axes[j]) - matrix[i, i] - matrix[j, j]
            ) / 2
        return matrix
