"""Large manifolds take memory in proportion to a point, and equal the small ones' mathematics."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import sparse

import rbexp
from rbexp.geometry import linear_maps, manifold, memory
from rbexp.geometry.compilation import run_once
from tests import zoo

GROUPS = [rbexp.SO, rbexp.SE, rbexp.SL, rbexp.GL, rbexp.Aff]


def with_diagonal(kind, n):
    return kind(n, np.random.default_rng(0).uniform(1, 3, kind(n).dim))


@pytest.mark.parametrize(
    "build",
    [
        *(lambda kind=kind: with_diagonal(kind, 100) for kind in GROUPS),
        lambda: rbexp.SPD(100),
        lambda: rbexp.Stiefel(1000, 10),
        lambda: rbexp.Sphere(10_000),
        lambda: rbexp.Hyperbolic(10_000),
        lambda: rbexp.Hypersurface(np.ones(10_000), 4),
    ],
    ids=[*(kind.__name__ for kind in GROUPS), "SPD", "Stiefel", "Sphere", "H", "Hypersurface"],
)
def test_building_a_manifold_and_its_step_takes_a_few_hundred_points(build):
    tracemalloc.start()
    try:
        m = build()
        move = m.brownian_move if m.overrides("brownian_move") else lambda x, *_: x
        traced = jax.make_jaxpr(lambda x, dw: (m.noise(x, dw), m.ito_drift(x), move(x, dw, 0.1)))(
            m.origin, np.zeros(m.noise_dim)
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # A dense basis would be 5000 points or more.
    assert peak < 300 * m.origin.nbytes
    assert max(var.aval.size for e in traced.eqns for var in e.outvars) < 10 * m.origin.size


@pytest.mark.mostly_slow
@pytest.mark.parametrize("kind", GROUPS)
@pytest.mark.parametrize("is_diagonal", [True, False])
def test_a_sparse_group_equals_the_dense_one(kind, is_diagonal, monkeypatch):
    def operations():
        group = with_diagonal(kind, 4) if is_diagonal else zoo.group(kind, 4)
        random, x = np.random.default_rng(0), group.origin
        w, dw = random.normal(size=group.shape), random.normal(size=group.dim)

        def look(w, dw):
            v = group.noise(x, dw)
            maps = group.metric(x, w), group.inverse_metric(x, w), group.christoffel(x, v, v)
            return v, *maps, group.ito_drift(x), group.brownian_move(x, dw, 0.7)

        return np.concatenate([run_once(look)(w, dw), group.basis])

    expected = operations()
    monkeypatch.setattr(linear_maps, "_DENSE_ENTRIES", 0)
    monkeypatch.setattr(linear_maps, "_MULTIPLIED_OUT", 0)
    np.testing.assert_allclose(operations(), expected, atol=1e-13)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_linear_map_keeps_every_entry_however_small(kind):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(50, 200)) * (random.random((50, 200)) < 0.01)
    units, v = 10 ** random.uniform(-20, 20, 200), random.normal(size=200)
    found = run_once(linear_maps.linear_map(kind(matrix * units)))(v / units)
    np.testing.assert_allclose(found, matrix @ v, atol=1e-14)


def test_a_sum_over_a_large_basis_in_parts_is_the_whole_sum(monkeypatch):
    monkeypatch.setattr(manifold, "_BASIS_AT_ONCE", 4)
    laplacian = run_once(lambda x: rbexp.Sphere(9).laplacian(lambda x: x[9], x))
    assert laplacian(np.full(10, 0.1**0.5)) == pytest.approx(-9 * 0.1**0.5)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: rbexp.SPD(10**7), "lower n"),
        (lambda: rbexp.GL(10**7), "lower n"),
        (lambda: rbexp.Stiefel(10**9, 10**5), "lower n or p"),
        (lambda: rbexp.Sphere(10**14), "lower dim"),
        (lambda: rbexp.GL(100).basis, "do without `basis`"),
        (lambda: rbexp.GL(100).gram, "do without `gram`"),
    ],
)
def test_what_cannot_fit_is_refused(call, advice, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**29)
    with pytest.raises(MemoryError, match=advice):
        call()
