import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from rbexp.engine import noise
from rbexp.engine.xla import noise as xla

# Each check of a p-value fails by chance once in ten thousand.
LEVEL = 1e-4


@jax.jit
def _draw(seed):
    keys = noise.threefry(seed, noise.words(np.arange(4096)))
    return jax.lax.map(lambda step: xla.normals(keys, step, 5), jnp.arange(512))


def draw(seed):
    """Normals by step, component and path."""
    return np.asarray(_draw(noise.words(seed)), float)


@pytest.fixture(scope="module")
def normals():
    return draw(0)


def test_the_cipher_is_threefry():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    ours = noise.threefry(key, counter[:, None])
    np.testing.assert_array_equal(np.ravel(ours), threefry_2x32(key, counter))


@pytest.mark.parametrize("power", range(1, 7))
def test_moments(normals, power):
    mean, square = stats.norm.moment(power), stats.norm.moment(2 * power)
    stderr = np.sqrt((square - mean**2) / normals.size)
    assert np.mean(normals.ravel() ** power) == pytest.approx(mean, abs=4 * stderr)


def test_body_and_tails(normals):
    edges = np.array([-np.inf, *np.linspace(-4.5, 4.5, 91), np.inf])
    counts = np.histogram(normals, edges)[0]
    assert stats.chisquare(counts, normals.size * np.diff(stats.norm.cdf(edges))).pvalue > LEVEL
    for edge in (3, 4, 4.5):
        beyond = int((np.abs(normals) > edge).sum())
        assert stats.binomtest(beyond, normals.size, 2 * stats.norm.sf(edge)).pvalue > LEVEL


def test_the_polynomial_cosine():
    phase = np.linspace(0, 2**32 - 1, 100_001).astype(np.uint32)
    expected = np.cos(2 * np.pi * (phase / 2**32))
    np.testing.assert_allclose(noise.cosine(jnp.asarray(phase)), expected, atol=4e-7, rtol=0)


@pytest.mark.parametrize(
    "pair",
    [
        lambda z: (z[::2], z[1::2]),
        lambda z: (z[:, 0], z[:, 1]),
        lambda z: (z[:, 0], z[:, 2]),
        lambda z: (z[..., ::2], z[..., 1::2]),
        lambda z: (z, draw(1)),
        lambda z: (z, draw(2**32)),
    ],
    ids=["steps", "one pair", "two pairs", "paths", "seeds", "high word of the seed"],
)
def test_independence(normals, pair):
    a, b = (np.digitize(z.ravel(), stats.norm.ppf(np.arange(1, 8) / 8)) for z in pair(normals))
    assert stats.chisquare(np.bincount(8 * a + b, minlength=64)).pvalue > LEVEL


@pytest.mark.parametrize("axis", [0, 2], ids=["along a path", "across paths"])
def test_long_sums_are_normal(normals, axis):
    sums = normals.sum(axis).ravel() / np.sqrt(normals.shape[axis])
    assert stats.kstest(sums, "norm").pvalue > LEVEL


def test_a_coarse_step_is_assembled_from_the_fine_ones():
    keys = noise.path_keys(3, np.arange(100_000))
    fine = np.array([xla.increments(keys, jnp.uint32(k), 1, 2) for k in (2, 3)])
    dw, area = np.array(xla.increments(keys, jnp.uint32(2), 1, 2, jnp.uint32(2)))
    np.testing.assert_allclose(dw, fine[:, 0].sum(0) / np.sqrt(2), atol=1e-5)
    covariance = np.cov([dw[0], area[0], (fine[0, 0, 0] - fine[1, 0, 0]) / np.sqrt(2)])
    expected = [[1, 0, 0], [0, 1, np.sqrt(3) / 2], [0, np.sqrt(3) / 2, 1]]
    np.testing.assert_allclose(covariance, expected, atol=4 * np.sqrt(2 / 100_000))
