"""`log_heat_kernel`, against other formulas worked out with as many digits as they need."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import rbexp
from rbexp import reference
from rbexp.geometry.compilation import run_once
from rbexp.geometry.heat import has_heat_kernel
from rbexp.reference.heat import plane_distance_rule
from rbexp.reference.quadrature import gauss_rule

slow = partial(pytest.param, marks=pytest.mark.slow)
TIMES = [1e-4, 3e-3, 0.05, 0.4, 1.0, 1.5, 2.1, 10.0]
ANGLES = [0, 1e-9, 1e-3, 0.1, 1, np.pi / 2, 2.5, np.pi - 1e-2, np.pi - 1e-4, np.pi - 1e-8, np.pi]
SPACES = {
    **{f"S{n}": rbexp.Sphere(n) for n in (1, 2, 3, 4, 9, 50, 1000)},
    "SO3": rbexp.SO(3, [0.5] * 3),
    "H2": rbexp.Hyperbolic(2),
    "H3": rbexp.Hyperbolic(3),
}


def point(m, r):
    """A point at the distance r from the origin."""
    if isinstance(m, rbexp.Sphere):
        return jnp.zeros(m.shape).at[:2].set([jnp.cos(r), jnp.sin(r)])
    if isinstance(m, rbexp.SO):
        return jnp.array([[jnp.cos(r), -jnp.sin(r), 0], [jnp.sin(r), jnp.cos(r), 0], [0, 0, 1]])
    return jnp.zeros(m.shape).at[0].set(jnp.tanh(r)).at[-1].set(1 / jnp.cosh(r))


@cache
def profile(name):
    """(r, t) -> the log kernel and its derivatives by both, for arrays of any length."""
    m = SPACES[name]
    f = jax.value_and_grad(lambda r, t: rbexp.log_heat_kernel(m, m.origin, point(m, r), t), (0, 1))
    each = run_once(jax.vmap(lambda r, t: jnp.stack(jax.tree.leaves(f(r, t)))))

    def call(r, t):
        r, t = (a.ravel().astype(float) for a in np.broadcast_arrays(r, t))
        blocks = zip(*(np.resize(a, (-(-len(a) // 128), 128)) for a in (r, t)), strict=True)
        return np.concatenate([each(*block) for block in blocks])[: len(r)].T

    return call


def series(n, r, tau):
    """The sum over the eigenfunctions, whose cancellation the caller's digits must outlast."""
    cos, decay = mp.cos(r), mp.exp(-2 * tau)
    rho, before, now, total, k = mp.mpf(n - 1) / 2, 0, mp.mpf(1), mp.mpf(1), 0
    weight, ratio = mp.mpf(1), mp.exp(-n * tau)
    while k < 3 or k * (k + n - 1) * float(tau) < min(n, k) * np.log(k + n) + 2.4 * mp.mp.dps:
        k += 1
        before, now = now, (2 * (k + rho - 1) * cos * now - (k + 2 * rho - 2) * before) / k
        weight, ratio = weight * ratio, ratio * decay
        total += (k + rho) / rho * weight * now
    return total * mp.gamma(rho + 1) / (2 * mp.pi ** (rho + 1))


def images(r, tau, power):
    ways = [r + 2 * mp.pi * k for k in range(-9, 9)]
    return sum(w**power * mp.exp(-w * w / (4 * tau)) for w in ways) / mp.sqrt(4 * mp.pi * tau)


def three_sphere(r, tau):
    return mp.exp(tau) * images(r, tau, 1) / (4 * mp.pi * tau * mp.sin(r))


def two_sphere(r, tau):
    """Mehler's integral, with cos(s / 2) = cos(r / 2) cos(a). At short times two ways count."""

    def term(a):
        s = 2 * mp.acos(mp.cos(r / 2) * mp.cos(a))
        ways = (w * mp.exp((r * r - w * w) / (4 * tau)) for w in (s, 2 * mp.pi - s))
        return sum(ways) / mp.sin(s / 2)

    return _integral(term, [0, 0.003, 0.02, 0.1, 0.4, mp.pi / 2], r, tau) * mp.exp(tau / 4)


def plane(r, tau):
    """McKean's integral, with sinh(s / 2)^2 = sinh(r / 2)^2 + cosh(r / 2)^2 sinh(a)^2."""

    def term(a):
        s = 2 * mp.acosh(mp.cosh(r / 2) * mp.cosh(a))
        return s * mp.exp((r * r - s * s) / (4 * tau)) / mp.sinh(s / 2)

    ends = [mp.sqrt(tau) * k for k in (0, 0.1, 0.3, 1, 3, 10, 30)]
    return _integral(term, ends, r, tau) * mp.exp(-tau / 4)


def _integral(term, ends, r, tau):
    """A fixed rule, so that differences of the integral are as exact as the integral."""
    nodes, weights = gauss_rule(
        np.interp(np.arange(0, len(ends) - 0.9, 0.25), range(len(ends)), [*map(float, ends)])
    )
    total = sum(w * term(mp.mpf(a)) for a, w in zip(nodes, weights.tolist(), strict=True))
    return 2 * total * mp.exp(-r * r / (4 * tau)) / (4 * mp.pi * tau) ** 1.5


CLOSED = {
    "S1": lambda r, tau: images(r, tau, 0),
    "S3": three_sphere,
    "SO3": lambda r, tau: sum(three_sphere(a, tau / 4) for a in (r / 2, mp.pi - r / 2)) / 8,
    "H2": plane,
    "H3": lambda r, tau: r / mp.sinh(r) * mp.exp(-tau - r * r / 4 / tau) / (4 * mp.pi * tau) ** 1.5,
}


def exact(name, r, t):
    """The log kernel and its derivative by r, or None if that would take thousands of digits."""
    kernel, digits, n = CLOSED.get(name), 60, SPACES[name].dim
    if name == "S2" and t < 0.01:
        kernel = two_sphere
    elif kernel is None:
        kernel, digits = partial(series, n), 40 + int(r * r / (2 * t) / 2.3)
        if digits > (500 if t > 0.01 else 100):
            return None
    with mp.workdps(digits):
        below, above = (mp.log(kernel(r + mp.mpf(h), mp.mpf(t) / 2)) for h in (-1e-15, 1e-15))
        return float((above + below) / 2), float((above - below) / 2e-15)


def assert_exact(name, radii, times):
    pairs = [(r, t, found) for r in radii for t in times if (found := exact(name, r, t))]
    r, t, expected = map(np.array, zip(*pairs, strict=True))
    value, score, _ = profile(name)(r, t)
    assert value == pytest.approx(expected[:, 0], abs=1e-9, rel=1e-15)
    assert score == pytest.approx(expected[:, 1], abs=1e-7, rel=1e-11)


@pytest.mark.parametrize("name", ["S3", "H3", *map(slow, ["S1", "SO3"])])
def test_closed_forms_at_all_times_and_distances(name):
    assert_exact(name, ANGLES + [10, 50] * name.startswith("H"), TIMES)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["S2", "S4", "S9", "S50", "S1000", "H2"])
def test_series_and_integrals_at_all_times_and_distances(name):
    assert_exact(name, ANGLES + [10, 50] * name.startswith("H"), [*TIMES, 0.012])


@pytest.mark.slow
def test_the_far_tail_two_dimensions_up():
    """p_(n + 2) = -exp(n tau) p_n' / (2 pi sin r), at times where the series is out of reach."""
    r, t = np.meshgrid(ANGLES[2:-2], [1e-4, 1e-3])
    (low, score, _), (high, _, _) = profile("S2")(r, t), profile("S4")(r, t)
    expected = low + t.ravel() + np.log(-score / (2 * np.pi * np.sin(r.ravel())))
    assert high == pytest.approx(expected, abs=1e-9, rel=0)


@pytest.mark.parametrize("name", ["S3", "H3", *map(slow, ["SO3", "S1", "S2", "S50", "H2"])])
def test_the_mass_is_one_and_stays_so(name):
    n, kind = SPACES[name].dim, name.rstrip("0123456789")
    shell = {"S": np.sin, "SO": lambda r: 2 * np.sin(r / 2), "H": np.sinh}[kind]
    for t in [1e-4, 0.05, 1.5, 10]:
        far = n * t + t**0.5 * (n**0.5 + 9)
        r, weights = gauss_rule(np.linspace(0, far if kind == "H" else min(far, np.pi), 33))
        value, _, rate = profile(name)(r, t)
        mass = (
            weights
            * np.exp(value)
            * shell(r) ** (n - 1)
            * float(2 * mp.pi ** (n / 2) / mp.gamma(n / 2))
        )
        assert mass.sum() == pytest.approx(1, abs=1e-10)
        assert mass @ rate == pytest.approx(0, abs=1e-9 / t)


@pytest.mark.slow
def test_the_references_agree():
    for t in (1e-3, 0.3, 20):
        r, weights = plane_distance_rule(t / 2, 32, 12)
        nodes = gauss_rule(np.linspace(0, 1, 33))[1] * np.ptp(r)
        density = np.exp(profile("H2")(r, t)[0]) * 2 * np.pi * np.sinh(r)
        assert weights == pytest.approx(nodes * density / (nodes @ density), abs=1e-9)
    r = np.linspace(0, 2, 9)
    assert np.exp(profile("S9")(r, 0.3)[0]) == pytest.approx(
        reference.sphere_heat_kernel(r, 0.3, 9)
    )


@pytest.mark.parametrize("name", ["H3", *map(slow, ["S2", "SO3", "H2"])])
def test_the_heat_equation_holds_at_the_start_and_opposite_to_it(name):
    """d log p / dt = diffusion (Laplacian log p + |score|^2), which takes the right Hessian."""
    m = SPACES[name]

    @run_once
    def sides(y, t):
        log = partial(rbexp.log_heat_kernel, m, m.origin, t=t, diffusion=0.7)
        score, rate = m.gradient(log, y), jax.grad(lambda t: log(y, t=t))(t)
        return rate, 0.7 * (m.laplacian(log, y) + m.inner_product(y, score, score))

    ends = [np.asarray(point(m, r)) for r in (0.0, 1.0, np.pi)]
    for y in [*ends, ends[-1].round(12)]:
        for t in (1e-3, 0.3, 3.0):
            assert np.divide(*sides(y, t)) == pytest.approx(1, rel=1e-6)


def test_products_in_odd_units():
    spins = rbexp.Power(rbexp.SO(2, [8e-18]), 2)
    m = rbexp.Product(spins, rbexp.Euclidean(2), rbexp.Sphere(1, 3e-9))
    turns = [np.asarray(point(SPACES["SO3"], r))[:2, :2] for r in (0.5, 3.0)]
    y, t = m.join(turns, [1e-9, 2e-9], 3e-9 * np.array([np.cos(2), np.sin(2)])), 2e-9
    circles = [(0.5, 4e-9), (3, 4e-9), (2, 3e-9)]
    expected = sum(float(mp.log(images(r, 2e-18 / size**2, 0) / size)) for r, size in circles)
    expected += -np.log(8e-18 * np.pi) - 5 / 8
    found = run_once(lambda x, y: rbexp.log_heat_kernel(m, x, y, t, 1e-9))
    assert [found(m.origin, y), found(y, m.origin)] == pytest.approx([expected] * 2, rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["S2", "S50", "SO3", "H2"])
def test_float32(name):
    m, (r, t) = SPACES[name], np.float32(np.meshgrid([0, 1e-3, 1, 3, np.pi], TIMES)).reshape(2, -1)
    value, score, _ = profile(name)(r, t)
    with jax.enable_x64(False):
        f = jax.value_and_grad(lambda r, t: rbexp.log_heat_kernel(m, m.origin, point(m, r), t))
        single = run_once(jax.vmap(f))(r, t)
    assert single[0].dtype == np.float32
    assert single[0] == pytest.approx(value, rel=1e-5, abs=1e-4)
    # Opposite the start, the last bit of the distance moves the score by more than its own size.
    blur = abs(profile(name)(r + np.spacing(r), t)[1] - score)
    assert (abs(single[1] - score) <= np.maximum(1e-4 * np.maximum(abs(score), 1), blur)).all()


class Stretched(rbexp.Sphere):
    def metric(self, x, v):
        return 2 * v


def test_refusals():
    sphere = rbexp.Sphere(2)
    others = [rbexp.SO(3, [1, 2, 3]), rbexp.SO(4), rbexp.Hyperbolic(4), rbexp.SPD(2), Stretched(2)]
    for m in [*others, rbexp.Product(sphere, rbexp.SE(2))]:
        assert not has_heat_kernel(m)
        with pytest.raises(NotImplementedError, match="simulate_bridge"):
            rbexp.log_heat_kernel(m, m.origin, m.origin, 1.0)
    with pytest.raises(ValueError, match="t must be positive"):
        rbexp.log_heat_kernel(sphere, sphere.origin, sphere.origin, 0.0)
    with pytest.raises(ValueError, match="jax.vmap"):
        rbexp.log_heat_kernel(sphere, sphere.origin, np.eye(3), 1.0)
    with pytest.raises(ValueError, match="must be numbers"):
        jax.jit(partial(rbexp.log_heat_kernel, sphere, sphere.origin, sphere.origin))(np.ones(2))
    with pytest.raises(ValueError, match="y is off the manifold"):
        rbexp.log_heat_kernel(sphere, sphere.origin, [0, 2, 0], 1.0)
