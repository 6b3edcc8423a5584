"""The exact values of the three shipped studies, each against another way to them."""

import numpy as np
import pytest
from scipy import linalg

from rbexp.reference import Moments, macrospin, molecule, robot

TURNS = np.cross(np.eye(3)[:, None], np.eye(3))


@pytest.mark.parametrize("rates", [[1e7, 2e7, 6e7], [3e7, 1e7, 1e7], [2e7, 2e7, 2e7]])
@pytest.mark.parametrize("bond", [[0, 0, 2], [1, 0, 0], [1, -2, 3]])
def test_woessners_formula_solves_the_moment_equations(rates, bond):
    unit, times = np.divide(bond, np.linalg.norm(bond)), np.array([0, 3e-9, 2e-8])
    cosine = np.outer(unit, unit).ravel()
    p2 = {(i, j): 1.5 * cosine[i] * cosine[j] for i in range(9) for j in range(9)} | {(): -0.5}
    exact = Moments.group(TURNS, np.diag(np.divide(1, rates))).expect(p2, np.eye(3), times, 1)
    np.testing.assert_allclose([molecule.woessner(t, rates, bond) for t in times], exact, 1e-10)


def test_a_robot_with_little_noise_has_the_covariance_of_the_linear_theory():
    t, speed, turn, noises = 4.0, 1.5, 0.7, np.array([2e-3, 0, 1e-3])
    # The error moves by minus the adjoint of the planned twist. Van Loan's block gives its spread.
    drift = np.array([[0, turn, 0], [-turn, 0, speed], [0, 0, 0]])
    block = linalg.expm(t * np.block([[-drift, np.diag(noises**2)], [0 * drift, drift.T]]))
    found = robot.covariance(t, speed, turn, *noises[::2])
    np.testing.assert_allclose(found, block[3:, 3:].T @ block[:3, 3:], rtol=1e-4)


def test_a_robot_with_much_noise_has_the_moments_of_a_plain_simulation():
    """The heading's error passes half a turn on 4% of the paths."""
    t, speed, turn, speed_noise, turn_noise, n_div = 2.0, 1.5, 0.7, 0.4, 1.1, 50
    random, h = np.random.default_rng(0), t / n_div
    heading, position = np.zeros(100_000), 0
    for _ in range(n_div):
        dw = h**0.5 * random.standard_normal((2, len(heading)))
        before, heading = heading, heading + turn * h + turn_noise * dw[0]
        forward = (np.exp(1j * before) + np.exp(1j * heading)) / 2
        position = position + forward * (speed * h + speed_noise * dw[1])
    planned = np.exp(1j * turn * t)
    angle = np.angle(np.exp(1j * heading) / planned)
    shift = (position - speed * (planned - 1) / (1j * turn)) / planned
    shift *= 1j * angle / np.expm1(1j * angle)
    error = np.stack([shift.real, shift.imag, angle])
    given = (t, speed, turn, speed_noise, turn_noise)
    for values, exact in ((error, robot.mean), (error * error[:, None], robot.covariance)):
        stderr = values.std(-1) / len(heading) ** 0.5
        assert (np.abs(values.mean(-1) - exact(*given)) < 4 * stderr).all()


def chain(barrier, lowest, n=400):
    """The heights of n cells from `lowest` to 1, and the generator of z as jumps between them."""
    edges, h = np.linspace(lowest, 1, n + 1, retstep=True)
    z, flux = edges[1:] - h / 2, (1 - edges**2) * np.exp(barrier * edges**2) / h**2
    # The edge at the bottom absorbs, from half a cell away, unless it is the pole.
    leaving = flux[1:] + flux[:-1] * np.r_[2, np.ones(n - 1)]
    generator = np.diag(flux[1:-1], 1) + np.diag(flux[1:-1], -1) - np.diag(leaving)
    return z, generator / np.exp(barrier * z**2)[:, None]


@pytest.mark.parametrize("barrier", [0.01, 4.0])
def test_the_macrospins_values_solve_its_equation_on_a_grid(barrier):
    given, diffusion = (barrier, 0.5, 10.0), 2 / barrier
    z, generator = chain(barrier, 0)
    times = np.linalg.solve(diffusion * generator, -np.ones_like(z))
    means = linalg.expm(0.3 * generator) @ z  # an odd function vanishes at 0 too
    at_pole = [1.5 * values[-1] - 0.5 * values[-2] for values in (times, means)]
    found = macrospin.switching_time(*given), macrospin.magnetisation(0.3 / diffusion, *given)
    np.testing.assert_allclose(found, at_pole, rtol=1e-4)
    assert macrospin.magnetisation(0, *given) == pytest.approx(1, abs=1e-10)
