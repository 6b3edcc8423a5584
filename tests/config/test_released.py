"""The first release's configurations give the seeds, and so the paths, that they gave then."""

import hashlib
import json

from rbexp.study.plan import load_study

# Of the seeds and settings of each experiment's cells, as that release computed them.
DIGESTS = {
    "convergence": "d8fda5a8ad212a96",
    "heat_kernel": "35d45f1bc8151ef2",
    "hypersurface": "cce92c079bf86f55",
    "langevin": "e3efa5bea25955f0",
    "level_sets": "c443d067c1b09da9",
    "methods": "acdedfe5b1aab68b",
    "smoke": "0653da35356a8f51",
    "uniform": "830b8e5a5f1bbc24",
}
MODULE = """
import rbexp

def ring(R, r=1, extra=None):
    return rbexp.Sphere(2, radius=R - r)

def density(x, k):
    return k * x[0]

class Round(rbexp.Sphere):
    pass
"""
EXPERIMENT = """
manifolds:
  a: {_target_: own.ring, R: 5, extra: {k: [1, 2.5], name: n, empty: null}}
  b: {_target_: own.Round, dim: 2, radius: 2, x0: [0, 2, 0], seed: 3}
  s2: {process: {type: Langevin, log_density: {_target_: own.density, k: 2}}}
  so3: {metric: {seed: 1, eigenvalues: [1, 3]}, costs: corner}
costs: squares
integrators: ito
t_final: 0.3
step: 0.1
"""


def test_the_shipped_experiments(repository):
    study = load_study(repository / "tests/workflow/released", list(DIGESTS))
    for name, experiment in study.experiments.items():
        cells = [[entry.cell.seed, entry.cell.settings.to_json()] for entry in experiment.entries]
        assert hashlib.sha256(json.dumps(cells).encode()).hexdigest()[:16] == DIGESTS[name], name


def test_the_users_own_code(folder):
    folder.write("own.py", MODULE)
    folder.write("conf/experiment/trial.yaml", EXPERIMENT)
    seeds = [3631538746882890, 1480362384400350, 530557096757429, 482026356164091]
    assert [entry.cell.seed for entry in folder.trial().entries] == seeds
