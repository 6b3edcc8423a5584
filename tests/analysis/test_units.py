"""A change of the units of length, metric, time or cost changes no reference and no verdict."""

import jax.numpy as jnp
import numpy as np
import pytest

import rbexp
from rbexp.analysis.exact.references import References

GRAM = np.eye(6) + 0.3
AFFINE = np.eye(6) + 0.2


def sphere(length, metric):
    """A family gives a manifold, a start, its points in the old units, and its metric's factor."""
    return rbexp.Sphere(3, radius=length), None, lambda x: x / length, length**2


def round_level_set(length, metric):
    manifold = rbexp.LevelSet(lambda x: metric * (x @ x - length**2), [length, 0.0, 0.0, 0.0])
    return manifold, None, lambda x: x / length, length**2


def ellipsoid(length, metric):
    manifold = rbexp.Hypersurface(np.array([1.0, 1.5, 2.0]) / length**2, 2)
    return manifold, None, lambda x: x / length, length**2


def affine(group, gram, is_translation):
    def family(length, metric):
        units = np.where(is_translation, 1 / length, 1.0)
        manifold = group(metric=metric * gram * np.outer(units, units))
        back = np.ones(manifold.shape)
        back[:-1, -1] = 1 / length
        return manifold, None, lambda x: x * back, metric

    return family


def stiefel(length, metric):
    return rbexp.Stiefel(4, 2, alpha=(metric, 0.8 * metric)), None, lambda x: x, metric


def grassmann(length, metric):
    return rbexp.Grassmann(4, 2), None, lambda x: x, 1.0


def covariances(length, metric):
    units = np.outer([length, metric], [length, metric])
    return rbexp.SPD(2), units * [[2.0, 0.5], [0.5, 1.0]], lambda x: x / units, 1.0


def hyperbolic(length, metric):
    return rbexp.Hyperbolic(3), length * np.array([1.0, 0.0, 2.0]), lambda x: x / length, 1.0


rigid = affine(lambda metric: rbexp.SE(3, metric), GRAM, np.arange(6) >= 3)
planar = affine(lambda metric: rbexp.Aff(2, metric), AFFINE, np.arange(6) % 3 == 2)
CASES = {
    "sphere": (sphere, None, lambda x: (x[0] + x[1]) ** 8, lambda x: jnp.arccos(x[0])),
    "langevin": (sphere, lambda x: 4 * x[0], lambda x: x[0], lambda x: jnp.abs(x[0])),
    "tilted": (sphere, lambda x: x[0] + x[1], lambda x: x[0], None),
    "level set": (round_level_set, None, lambda x: x[0] ** 2, None),
    "ellipsoid": (ellipsoid, None, lambda x: x[0] ** 2, None),
    "rigid": (rigid, None, lambda x: (x[0, 3] + x[1, 1]) ** 2, lambda x: jnp.abs(x[0, 0])),
    "planar": (planar, None, lambda x: x[0, 2] ** 2 + x[0, 2], None),
    "stiefel": (stiefel, None, lambda x: jnp.abs(x).sum(), lambda x: x[0, 0] ** 2),
    "grassmann": (grassmann, None, lambda x: (x @ x.T)[0, 0], None),
    "covariances": (covariances, None, lambda x: x[0, 1] ** 2, lambda x: jnp.log(x[0, 0])),
    "hyperbolic": (hyperbolic, None, lambda x: x[0] ** 2, lambda x: jnp.log(x[2])),
}


def in_old_units(case, length=1.0, metric=1.0, time=1.0, cost=1.0):
    """All that the verdicts use of a problem, worked out in other units and converted back."""
    family, density, final, running = CASES[case]
    manifold, x0, back, factor = family(length, metric)
    diffusion = 0.5 * factor / time
    process = rbexp.BrownianMotion(manifold, diffusion)
    if density:
        process = rbexp.Langevin(manifold, lambda x: density(back(x)), diffusion)
    costs = {"final": rbexp.Cost(final=lambda x: cost * final(back(x)))}
    if running:
        costs["running"] = rbexp.Cost(running=lambda x, t: cost / time * running(back(x)))
    references, found = References(process, x0, costs), {}
    for name in costs:
        for t in (0.7, 25.0) if references.limit("final", time) else (0.7,):
            if exact := references.reference(name, t * time, 0.01 * cost):
                found[name, t, exact.kind] = exact.value / cost
            if limit := references.limit(name, t * time):
                found[name, t, "limit"] = limit.value / cost
    assert {name for name, _, kind in found if kind != "limit"} == set(costs)
    return found | {"speed": references.speed() * time}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("case", CASES)
def test_references_follow_the_units(case):
    expected = in_old_units(case)
    rng = np.random.default_rng(list(CASES).index(case))
    for length in (1e-9, 6.371e6)[: 1 if case == "ellipsoid" else 2]:  # its quadrature is slow
        scales = 10 ** rng.uniform(-12, 12, 3)
        assert in_old_units(case, length, *scales) == pytest.approx(expected, rel=1e-7)


def test_a_cost_that_depends_on_the_basis_is_refused_in_any_units():
    costs = {"c": rbexp.Cost(final=lambda x: 1e-15 * x[0, 0] ** 2)}
    references = References(rbexp.BrownianMotion(rbexp.Grassmann(4, 2)), None, costs)
    assert references.reference("c", 1.0, 1e-17) is None


def test_a_measured_speed_is_near_that_of_the_formula():
    class Ball(rbexp.Sphere):
        pass

    known, measured = (
        References(rbexp.BrownianMotion(kind(3, radius=2.0), 0.3), None, {})
        for kind in (rbexp.Sphere, Ball)
    )
    assert measured.space is None
    # The drift alone gives the formula's value, and the change of the noise adds a little.
    assert known.speed() == 2 * 0.3 * 3 / 4 <= measured.speed() < 2 * known.speed()


LADDERS = """
manifolds:
  ball: {{type: Sphere, dim: 2, radius: {length}}}
  egg: {{type: Hypersurface, weights: [{weight}, {weight}, {weight}, {double}], power: 2}}
process: {{diffusion: {diffusion}}}
costs: {{right: "{unit} * x[0]", biased: "{unit} * x[0] * 1", wrong: "1 * {unit} * x[0]"}}
integrators: [ito, geodesic]
t_final: {time}
n_div: [50, 100, 200]
n_path: 200
keep_final: false
"""


def test_verdicts_follow_no_units(study):
    def verdicts(length, time, cost):
        def draw(entry, name, n_path):
            error = {"right": 0, "biased": 5 / entry.cell.settings.n_div, "wrong": 0.1}[name]
            noise = np.resize([0.02, -0.02], n_path)
            return cost * (np.exp(-1) + error * (entry.integrator == "ito") + noise)

        values = {"length": length, "time": time, "diffusion": 0.5 * length**2 / time}
        values |= {"unit": cost / length, "weight": length**-2, "double": 2 * length**-2}
        text = LADDERS.format(**{name: f"{value:.17e}" for name, value in values.items()})
        table = study.invent(study.load("units", text), draw)
        return table[["verdict", "peer_verdict"]].to_numpy().tolist()

    expected = verdicts(1.0, 1.0, 1.0)
    assert {peer for _, peer in expected} == {"agrees", "step bias", "disagrees"}
    assert {own for own, _ in expected} >= {"agrees", "step bias", "disagrees"}
    rng = np.random.default_rng(0)
    for length, cost in ((1e-9, 1e-15), (6.371e6, 1e12)):
        assert verdicts(length, 10 ** rng.uniform(-15, 15), cost) == expected
