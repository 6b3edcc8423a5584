"""Every integrator on every manifold, against an exact expectation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

import rbexp
from rbexp import reference
from tests import zoo


def exact_moment(manifold):
    """A cost f, and t -> E f(X_t) for Brownian motion, derived apart from the library."""
    if isinstance(manifold, rbexp.MatrixGroup):
        frame = np.tensordot(np.linalg.inv(linalg.sqrtm(manifold.gram)), manifold.basis, 1)
        flat, one = frame.reshape(len(frame), -1), manifold.origin

        def trace_of_ad(a):
            return np.trace((a @ frame - frame @ a).reshape(flat.shape) @ np.linalg.pinv(flat))

        def doubled(a):
            return np.kron(a, one) + np.kron(one, a)

        generator = sum(doubled(a) @ doubled(a) - trace_of_ad(a) * doubled(a) for a in frame) / 2
        if isinstance(manifold, rbexp.SO | rbexp.SE):
            return lambda x: x[0, 0] ** 2, lambda t: linalg.expm(t * generator)[0, 0]
        row = np.eye(len(one)).ravel()
        return lambda x: x[0] @ x[0], lambda t: linalg.expm(t * generator)[0] @ row
    if isinstance(manifold, rbexp.Grassmann):
        n, p = manifold.shape
        return lambda x: x[0] @ x[0] - p / n, lambda t: (1 - p / n) * np.exp(-n * t)
    if isinstance(manifold, rbexp.Hyperbolic):
        return lambda x: 1 - jnp.log(x[-1]), lambda t: 1 + (manifold.dim - 1) * t / 2
    if isinstance(manifold, rbexp.SPD):
        return lambda x: jnp.trace(x) / manifold.n, lambda t: np.exp((manifold.n + 1) * t / 4)
    if isinstance(manifold, rbexp.Stiefel):
        (n, p), (a0, a1) = manifold.shape, manifold.alpha
        return lambda x: x[0, 0], lambda t: np.exp(-((n - p) / a0 + (p - 1) / (2 * a1)) * t / 2)
    r = manifold.radius
    return lambda x: x[0] / r, lambda t: np.exp(-manifold.dim * t / (2 * r**2))


# The integrators alternate between the two sizes; test_orders.py runs the other pairs.
CASES = [
    pytest.param(pair[k % 2], name, id=f"{pair[k % 2]!r}-{name}")
    for pair in zoo.SIZES.values()
    for k, name in enumerate(zoo.INTEGRATORS)
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize(("manifold", "integrator"), CASES)
@pytest.mark.filterwarnings("ignore:.*were shortened")
def test_exact_expectation_and_long_steps(manifold, integrator):
    f, exact = exact_moment(manifold)
    rate = np.log(exact(0.01) / exact(0)) / 0.01
    # A mean that falls starts at the maximum of f, where short times lose none of the signal.
    t_final, n_path = (0.05 / -rate, 60_000) if rate < 0 else (min(0.25 / rate, 0.5), 300_000)
    costs = {"final": rbexp.Cost(final=f), "running": rbexp.Cost(running=lambda x, t: t * f(x))}
    common = {"integrator": integrator, "costs": costs, "cores": 1}
    process = rbexp.BrownianMotion(manifold)

    # Extrapolation from two grids on the same noise removes the first-order bias.
    sizes = {"t_final": t_final, "n_path": n_path, "noise_div": 8, "keep_final": False}
    coarse, fine = (rbexp.simulate(process, n_div=n, **sizes, **common) for n in (4, 8))
    shrink = 3 if integrator == "weak2" else 1
    final = fine["value"][0] + (fine["value"][0] - coarse["value"][0]) / shrink
    allowed = 4 * float(final.std()) / np.sqrt(final.size)
    assert float(final.mean()) == pytest.approx(exact(t_final), abs=allowed)
    # The test has teeth: a generator that is 5% off would move the mean further than that.
    assert abs(exact(1.05 * t_final) - exact(t_final)) > allowed

    run = rbexp.simulate(process, t_final=t_final, n_div=64, noise_div=64, n_path=5000, **common)
    integral = integrate.quad(lambda t: t * exact(t), 0, t_final)[0]
    assert float(run["estimate"][1]) == pytest.approx(integral, abs=4 * float(run["stderr"][1]))

    run = rbexp.simulate(process, t_final=2, n_div=4, noise_div=4, n_path=5000, **common)
    assert run["n_lost"] == 0
    assert distance_from(manifold, run["x_final"].to_numpy()) < 1e-10


def distance_from(manifold, x):
    if isinstance(manifold, rbexp.Sphere):
        return np.abs(np.linalg.norm(x, axis=1) - manifold.radius).max()
    if isinstance(manifold, rbexp.Hyperbolic):
        return 0 if x[:, -1].min() > 0 else np.inf
    if isinstance(manifold, rbexp.SPD):
        return np.abs(x - x.mT).max() if np.linalg.eigvalsh(x).min() > 0 else np.inf
    errors = [0]
    if isinstance(manifold, rbexp.SE | rbexp.Aff):
        errors.append(np.abs(x[:, -1] - manifold.origin[-1]).max())
        x = x[:, :-1, :-1]
    if isinstance(manifold, rbexp.SO | rbexp.SE | rbexp.Stiefel | rbexp.Grassmann):
        errors.append(np.abs(x.mT @ x - np.eye(x.shape[2])).max())
    if isinstance(manifold, rbexp.SL):
        errors.append(np.abs(np.linalg.det(x) - 1).max())
    if isinstance(manifold, rbexp.MatrixGroup) and np.linalg.det(x).min() <= 0:
        return np.inf
    return max(errors)


def test_hyperbolic_space_matches_its_heat_kernel_and_stays_finite():
    def distance(x):
        return jnp.arccosh(1 + (x[0] ** 2 + x[1] ** 2 + (x[2] - 1) ** 2) / (2 * x[2]))

    process = rbexp.BrownianMotion(rbexp.Hyperbolic(3))
    common = {"integrator": "weak2", "costs": {"distance": rbexp.Cost(final=distance)}}
    run = rbexp.simulate(process, t_final=2, n_div=40, n_path=200_000, **common)
    for edge in (1, 2, 3, 4, 6):
        chance = integrate.quad(reference.hyperbolic_distance_density, 0, edge, args=(2,))[0]
        stderr = np.sqrt(chance * (1 - chance) / 200_000)
        assert float((run["value"] < edge).mean()) == pytest.approx(chance, abs=4 * stderr)

    run = rbexp.simulate(process, t_final=50, n_div=1000, n_path=4000, **common)
    assert run["n_lost"] == 0
    # At long times the mean distance is t + 1.
    assert float(run["estimate"][0]) == pytest.approx(51, abs=4 * float(run["stderr"][0]))


def test_langevin_reaches_the_von_mises_fisher_law():
    process = rbexp.Langevin(rbexp.Sphere(2), lambda x: 3 * x[2], diffusion=1)
    costs = {"z": rbexp.Cost(final=lambda x: x[2])}
    run = rbexp.simulate(
        process, integrator="weak2", t_final=4, n_div=100, n_path=40_000, costs=costs
    )
    exact = 1 / np.tanh(3) - 1 / 3
    assert float(run["estimate"][0]) == pytest.approx(exact, abs=4 * float(run["stderr"][0]))


def test_long_run_law_on_an_ellipsoid_is_the_volume_of_its_metric():
    axes = np.array([1, 1, 0.6])
    # A conformal factor c multiplies the area by c.
    manifold = rbexp.LevelSet(
        lambda x: jnp.sum((x / axes) ** 2) - 1, [1, 0, 0], metric=lambda x, v: jnp.exp(x[2]) * v
    )
    costs = {"z": rbexp.Cost(final=lambda x: x[2])}
    process = rbexp.BrownianMotion(manifold)
    run = rbexp.simulate(
        process, integrator="geodesic", t_final=6, n_div=300, n_path=10_000, costs=costs
    )

    def moment(power):
        def integrand(angle):
            z, area = (
                0.6 * np.cos(angle),
                np.sin(angle) * np.hypot(np.cos(angle), 0.6 * np.sin(angle)),
            )
            return z**power * np.exp(z) * area

        return integrate.quad(integrand, 0, np.pi)[0]

    exact, stderr = moment(1) / moment(0), float(run["stderr"][0])
    assert float(run["estimate"][0]) == pytest.approx(exact, abs=4 * stderr)
    assert exact > 20 * stderr
