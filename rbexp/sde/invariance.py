"""Checks of a process's coefficients: are they finite at the start, and tangent to the manifold?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbexp.engine.memo import remembered
from rbexp.engine.precision import precision
from rbexp.geometry import arguments
from rbexp.geometry.attributes import is_built_in
from rbexp.geometry.compilation import run_each, run_once
from rbexp.geometry.level_set import LevelSet
from rbexp.geometry.manifold import Manifold, derivative, second_derivative
from rbexp.geometry.points import checked_points
from rbexp.sde.processes import SDE, BrownianMotion, ItoSDE, Langevin, Process, StratonovichSDE

# The error allowed against the largest entry, loose enough for constants in float32. An entry may
# be in smaller units than that one, so it also has a coarser bound against its own size.
_TOLERANCE, _ENTRY_TOLERANCE = 1e-6, 1e-3
_PROBES = 5
# The way from one probe to the next, in radii of curvature.
_STRIDE = 0.3
# The most entries of starts that are tested in one call.
_BATCH = 2**20
# A sum over the columns of a longer noise is slow, and is first tried on so many. That number is a
# prime, so that the neighbours in a lattice seldom share a column.
_LONG_NOISE, _FOLDED_NOISE = 256, 61


def check_start(process: Process, start: np.ndarray, t_start: float, t_final: float) -> None:
    """Raise ValueError unless `process` can run from `start`, one checked point or several."""
    if not (type(process) is BrownianMotion and _is_closed_form(process.manifold)):
        given = (process, start, t_start, t_final)
        remembered(("start", given), lambda: _check_start(*given), process.manifold._shapes)


def _check_start(process: Process, start: np.ndarray, t_start: float, t_final: float) -> None:
    manifold = process.manifold
    points = np.asarray(start, float).reshape(-1, *manifold.shape)
    with precision():
        for part in manifold._parts if np.array_equal(start, manifold.origin) else ():
            if type(part) is LevelSet:
                _check_origin(part)
        if len(points) > 1 or not isinstance(process, SDE):
            _check_finite(_folded(process), points, t_start)
        if isinstance(process, SDE):
            _check_tangent(process, points[0], t_start, t_final)


def _is_closed_form(manifold: Manifold) -> bool:
    """Whether none of the user's code is in `manifold`."""
    return all(is_built_in(part) and type(part) is not LevelSet for part in manifold._parts)


def _check_origin(manifold: LevelSet) -> None:
    """The constraint may read a variable that has changed since the origin was checked."""
    look = run_once(lambda x: jax.jvp(manifold.constraint, (x,), (x,)))
    value, change = look(manifold.origin)
    if not (np.abs(value) <= 1e-12 * np.abs(change)).all():
        checked_points(manifold, "origin", manifold.origin)


def check_invariance(process: Process, x0: Any = None, t_final: float = 1.0) -> None:
    """Raise ValueError unless drift and noise form a second-order operator on the manifold.

    That is so when the noise is tangent, and the Ito drift plus sum_j Gamma(sigma_j, sigma_j) / 2
    is too. It is tested at `x0`, and at a few random points near it at times up to `t_final`.
    """
    manifold = process.manifold
    x = checked_points(manifold, "x0", manifold.origin if x0 is None else x0)
    t_final = arguments.positive_number("t_final", t_final)
    with precision():
        _check_tangent(process, x, 0.0, t_final)


def _ingredients(process: Process, x: Array, t: Array) -> tuple[Any, Any]:
    """The noise and the drift, or values that are finite where they are and quicker to trace."""
    manifold = process.manifold
    is_known = _is_closed_form(manifold) or type(manifold) is LevelSet
    if type(process) not in (BrownianMotion, Langevin) or not is_known:
        dw = np.random.default_rng(0).normal(size=process.noise_dim)
        return process.noise(x, t, jnp.asarray(dw)), process.ito_drift(x, t)
    parts = []
    if isinstance(process, Langevin):
        parts.append(jax.grad(lambda y: jnp.asarray(process.log_density(y), float))(x))
    if isinstance(manifold, LevelSet):
        parts.append(second_derivative(manifold.constraint, x, x, x))
        parts.append(derivative(lambda y: manifold.metric(y, x), x, x))
    return x, jnp.concatenate([part.ravel() for part in parts])


def _check_finite(process: Process, points: np.ndarray, t: float) -> None:
    @run_each
    def are_finite(x: Array) -> Array:
        parts = _ingredients(process, x, jnp.asarray(t, float))
        return jnp.stack([jnp.isfinite(part).all() for part in parts])

    batch = max(_BATCH // points[0].size, 1)
    for first in range(0, len(points), batch):
        failed = np.argwhere(~np.asarray(are_finite(points[first : first + batch])))
        if len(failed):
            index, part = failed[0] + (first, 0)
            name = "x0" if len(points) == 1 else f"x0[{index}]"
            advice = "Start elsewhere, or write it so that it is finite there"
            if isinstance(process, Langevin) and part:
                advice = (
                    "The gradient of log_density may be NaN where the function is not: a norm or "
                    "an arccos has none at its centre, even if squared. Start elsewhere, or write "
                    "the function without it"
                )
            raise ValueError(
                f"{('noise', 'drift')[part]} is not finite at {name} = {_show(points[index])} "
                f"and t = {t:g}. {advice}"
            )


def _show(array: np.ndarray) -> str:
    shown = np.where(np.abs(array) > 1e-13 * np.abs(array).max(), array, 0)
    return " ".join(np.array2string(shown, precision=4, threshold=30).split())


def _folded(process: Process) -> Process:
    """For the user's SDE with a long noise, the one in which entries of dw are used many times."""
    if not isinstance(process, SDE) or process.noise_dim <= _LONG_NOISE:
        return process

    def noise(x: Array, t: Any, dw: Array) -> Array:
        return process.noise(x, t, jnp.resize(dw, process.noise_dim))

    if isinstance(process, StratonovichSDE):
        return StratonovichSDE(process.manifold, process.stratonovich_drift, noise, _FOLDED_NOISE)
    return ItoSDE(process.manifold, process.ito_drift, noise, _FOLDED_NOISE)


def _check_tangent(process: Process, x: np.ndarray, t_start: float, t_final: float) -> None:
    """Raise unless the paths of `process` stay on the manifold.

    Folding the noise changes the Ito drift that is needed only where two entries of dw that were
    made equal move the same factor. So only then can it raise a false alarm.
    """
    folded = _folded(process)
    try:
        _check_probes(folded, x, t_start, t_final)
    except ValueError:
        if folded is process or isinstance(process, StratonovichSDE):
            raise
    else:
        return
    _check_probes(process, x, t_start, t_final)


def _check_probes(process: Process, x: np.ndarray, t_start: float, t_final: float) -> None:
    manifold, span, random = process.manifold, t_final - t_start, np.random.default_rng(0)
    probe = run_once(lambda *args: _probe(process, span, *args))
    times, found = np.linspace(t_start, t_final, _PROBES), []
    for t in times:
        dw, turn = (
            random.normal(size=(2, process.noise_dim)),
            random.normal(size=manifold.noise_dim),
        )
        for stride in _STRIDE / 4.0 ** np.arange(10):
            values, moved = jax.device_get(probe(x, t, dw, turn, stride))
            if np.isfinite(moved).all():
                break
        found.append(values | {"x": x})
        x = moved if np.isfinite(moved).all() else x
    parts = {name: manifold._by_units(np.stack([v[name] for v in found])) for name in found[0]}

    def worst(name: str, size: str, duration: float) -> np.ndarray:
        each = zip(parts[name], parts[f"{size} size"], parts["x"], strict=True)
        return np.fmax.reduce([_errors(*own, duration) for own in each])

    errors = {
        name: worst(name, size, duration)
        for name, size, duration in (
            ("linear", "noise", span**0.5),
            ("noise", "noise", span**0.5),
            ("drift", "drift", span),
        )
    }
    if not all(np.isfinite(value).all() for value in found[0].values()):
        _check_finite(process, found[0]["x"][None], t_start)
        raise ValueError(f"drift or noise has no finite derivative at x0 and t = {t_start:g}")
    for k, (t, values) in enumerate(zip(times, found, strict=True)):
        where = f"at t = {t:g} and x = {_show(values['x'])}"
        _explain(
            process, {name: error[k] for name, error in errors.items()}, values["drift"], where
        )


def _probe(
    process: Process, span: float, x: Array, t: Array, dw: Array, turn: Array, stride: Array
) -> tuple[dict[str, Array], Array]:
    """What each coefficient lacks at `x`, the size of its entries, and the next point to try."""
    manifold = process.manifold
    # Weights that do not sum to 1, one of them negative, expose a constant and an even part too.
    weights = np.array([[1, 0], [0, 1], [0.6, -1.3]])
    noises = jax.vmap(lambda row: process.noise(x, t, row))(weights @ dw)
    noise, drift = noises[0], process.covariant_drift(x, t)
    values = {
        "linear": jnp.tensordot(weights[2], noises[:2], 1) - noises[2],
        "noise": manifold.projection(x, noise) - noise,
        "drift": manifold.projection(x, drift) - drift,
        "noise size": jnp.abs(noises).max(0),
        "drift size": jnp.abs(process.ito_drift(x, t)) + jnp.abs(drift),
    }
    own = manifold.projection(x, noise * span**0.5 + drift * span)
    reach = jnp.sqrt(manifold.inner_product(x, own, own))
    v = manifold.noise(x, turn / jnp.linalg.norm(turn)) + jnp.where(reach > 0, own / reach, 0) / 2
    moved = manifold.retraction(x, stride * manifold._natural_factor(x, v, reach) * v)
    return values, jnp.where(manifold.contains(moved), moved, jnp.nan)


def _errors(gaps: Any, sizes: Any, points: Any, duration: float) -> np.ndarray:
    """The relative error at each probe, or 0 if rounding explains it.

    Where a coefficient vanishes, its rounding is measured against its size at the other probes,
    and against the size at which it would move the point in `duration`.
    """
    gaps, sizes, points = (
        np.abs(np.nan_to_num(a, posinf=0, neginf=0)).reshape(_PROBES, -1)
        for a in (gaps, sizes, points)
    )
    extent = points.max(0)
    entries = sizes.max(0) + extent / duration
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = gaps.max(1) / (sizes.max(1) + 1e-6 * entries.max())
        # A coordinate that is zero at every probe has no size of its own.
        by_entry = (gaps / entries)[:, extent > 1e-13 * extent.max()].max(1, initial=0)
    return np.fmax(overall * (overall > _TOLERANCE), by_entry * (by_entry > _ENTRY_TOLERANCE))


def _explain(process: Process, errors: dict[str, float], missing: np.ndarray, where: str) -> None:
    leaves = f"the SDE leaves {process.manifold!r}"
    if errors["linear"] > 0:
        raise ValueError(f"noise(x, t, dw) must be linear in dw, and is not {where}")
    if errors["noise"] > 0:
        raise ValueError(
            f"{leaves}: noise is not tangent {where} (relative error {errors['noise']:.3g}). "
            "Pass it through manifold.projection(x, ...)"
        )
    if errors["drift"] > 0:
        if isinstance(process, StratonovichSDE):
            advice = "A Stratonovich drift must be tangent: pass it through manifold.projection"
        else:
            advice = (
                "An Ito drift needs the normal part of -sum_j Gamma(sigma_j, sigma_j) / 2, which "
                "offsets the curvature; or give a tangent drift to StratonovichSDE"
            )
        raise ValueError(f"{leaves}: drift is missing {_show(missing)} {where}. {advice}")
