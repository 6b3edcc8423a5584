import numpy as np
import pytest
from scipy import special, stats

from rbexp.engine import bridge, noise, sobol

# Each check of a p-value fails by chance once in ten thousand.
LEVEL = 1e-4


def words(paths, dimensions, seed=0):
    """The coordinates of the paths' points, by dimension."""
    keys = sobol.path_keys(noise.words(seed), paths)
    dimensions = np.array(dimensions, np.uint32)[:, None]
    return sobol.coordinate(keys[2:4], keys[4], dimensions, sobol.directions().T[:, dimensions])


def test_the_directions_are_those_of_scipys_generator():
    engine = stats.qmc.Sobol(sobol.DIMENSIONS + 1, scramble=False, bits=32)
    done = 0
    for bit in range(sobol.DIGITS):
        # SciPy counts in Gray's code, in which this point has a single bit.
        number = 2 ** (bit + 1) - 1
        point = engine.fast_forward(number - done).random(1)[0] if bit else engine.random(2)[1]
        done = number + 1
        digits = sobol.directions()[:, bit, None] >> np.arange(32) & 1
        np.testing.assert_array_equal(digits @ 0.5 ** np.arange(1, 33), point)


@pytest.mark.parametrize("first", [0, 3 * 2**13, 2**25, 2**61])
def test_each_scrambling_has_one_point_in_each_box(first):
    points = words(first + np.arange(2**13), [0, 1, 255]).reshape(3, 256, 32).astype(np.int64)
    everywhere = np.tile(np.arange(256)[:, None], 32)
    np.testing.assert_array_equal(np.sort(points[2] >> 24, axis=0), everywhere)
    for bits in range(9):
        boxes = (points[0] >> 32 - bits) << 8 - bits | points[1] >> 24 + bits
        np.testing.assert_array_equal(np.sort(boxes, axis=0), everywhere)


def test_a_point_is_uniform_over_the_scramblings():
    dimensions = [0, 1, 2, 128, 255]
    points = np.hstack([words(np.arange(160, 192), dimensions, seed) for seed in range(400)])
    for shift in (30, 15, 0):
        cells = 4 ** np.arange(5) @ (points >> shift & 3)
        assert stats.chisquare(np.bincount(cells, minlength=4**5)).pvalue > LEVEL


def test_the_variance_is_owens_and_the_errors_are_normal():
    # In one dimension each point is uniform in its own stratum, and independent of the others.
    n = 128
    points = np.hstack([words(np.arange(32 * n), [5], seed).reshape(n, 32) for seed in range(100)])
    errors = ((points + 0.5) / 2**32 - 0.5).mean(0) * np.sqrt(12 * n**3)
    assert stats.kstest(errors, "norm").pvalue > LEVEL
    assert np.mean(errors**2) == pytest.approx(1, abs=4 * np.sqrt(2 / errors.size))


def test_a_scrambling_does_not_repeat_its_points():
    early, late = (words(first + np.arange(4096), [0])[0] >> 29 for first in (0, 2**25))
    assert stats.chisquare(np.bincount(8 * early + late, minlength=64)).pvalue > LEVEL


def test_the_inverse_normal():
    ends = np.geomspace(1, 2**31, 10_000).astype(np.int64) - 1
    spread = np.arange(2**11, 2**32, 2**12)
    word = np.concatenate([spread, ends, 2**32 - 1 - ends]).astype(np.uint32)
    ours, exact = sobol.normal(word, np.log, np.sqrt), special.ndtri((word + 0.5) / 2**32)
    np.testing.assert_allclose(ours, exact, rtol=1e-6, atol=1e-7)
    variances = [np.mean(z[: len(spread)].astype(float) ** 2) for z in (ours, exact)]
    assert variances[0] == pytest.approx(variances[1], rel=1e-7)


@pytest.mark.parametrize("total", [1, 2, 3, 7, 8, 13, 24, 33, 100])
def test_the_bridge_is_an_orthogonal_map_that_begins_with_the_sum(total):
    normals = np.eye(2 * total)

    def draw(k):
        whole = normals[0]
        for level in reversed(range(bridge.depth(total))):
            split = bridge.split(k, level, total, min)
            whole = split.parts(whole, normals[split.rank], np.sqrt)[k >> level & 1]
        return whole

    matrix = np.array([draw(k) for k in range(total)])[:, :total]
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(total), atol=1e-14)
    np.testing.assert_allclose(matrix.sum(0), np.sqrt(total) * np.eye(total)[0], atol=1e-14)
