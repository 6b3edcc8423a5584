import numpy as np
import pytest

from rbexp.reference import Moments, uniform_so
from rbexp.reference.heat import sphere_angle_rule
from rbexp.reference.moments import orthonormal_frame
from rbexp.reference.top import EntryLaw

BASIS = np.cross(np.eye(3)[:, None], np.eye(3))


def test_entry_law_has_the_moments_of_the_group():
    gram = np.array([[2.0, 0.6, -0.3], [0.6, 5.0, 1.0], [-0.3, 1.0, 1.0]])
    x0 = uniform_so(3, size=1, seed=3)[0]
    law = EntryLaw(orthonormal_frame(BASIS, gram), x0[1], np.eye(3)[2])
    entries, weights = law.rule(0.5 * 0.7, panels=128)
    for power in range(6):
        moment = Moments.group(BASIS, gram).expect({(5,) * power: 1}, x0, 0.7)
        assert weights @ entries**power == pytest.approx(moment, abs=1e-12)


def test_a_round_top_is_brownian_motion_on_the_sphere():
    pole = np.array([0.6, 0.0, 0.8])
    entries, weights = EntryLaw(BASIS, pole, pole).rule(0.004, panels=128)
    angles, probabilities = sphere_angle_rule(0.004, 2, panels=128)
    assert weights @ np.arccos(entries) == pytest.approx(probabilities @ angles, abs=1e-10)
