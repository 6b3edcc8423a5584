import numpy as np
import pytest

from rbexp.study.build import simulation

BALL = "conf/manifold/ball.yaml"
MODULE = """
import jax.numpy as jnp
import numpy as np
import rbexp

def power(x, k=1):
    return x[0] ** k

def make_power(k=1):
    return lambda x: x[0] ** k

def whole(k):
    return rbexp.Cost(final=make_power(k), running=lambda x, t: t)

def vector(x):
    return x

def broken(x):
    return x[0] + missing

def ring(R, r):
    return rbexp.Sphere(2, radius=R - r)

def rescale(x, v):
    return 2 * (x + v) / jnp.linalg.norm(x + v)

class Flat(rbexp.Manifold):
    origin = np.zeros(2)

    def constraint(self, x):
        return x[:1] - x[1:]

class Mine(rbexp.Ito):
    pass
"""


@pytest.fixture(autouse=True)
def module(folder):
    folder.write("own.py", MODULE)


def arguments(folder, overrides=""):
    return simulation(folder.cell(overrides), folder.root)


@pytest.mark.parametrize(
    ("cost", "value"),
    [
        ("{_target_: own.power}", 2),
        ("{final: {_target_: own.power, k: 3}}", 8),
        ("{final: {_target_: own.power, _partial_: true, k: 3}}", 8),
        ("{_target_: own.make_power, k: 4}", 16),
        ("{_target_: own.whole, k: 5}", 32),
        ("{_target_: jax.numpy.sum}", 3),
    ],
)
def test_costs(folder, cost, value):
    folder.edit(BALL, '"x[2]"', cost)
    built = arguments(folder)["costs"]["height"]
    assert built.final(np.array([2.0, 1.0, 0.0])) == value
    assert (built.running is not None) == ("whole" in cost)


def test_cells_get_the_same_function_and_so_share_kernels(folder):
    folder.edit(BALL, '"x[2]"', "{_target_: own.make_power, k: 4}")
    first, second = (simulation(c, folder.root) for c in folder.load("n_div=1,2").cells.values())
    assert first["costs"]["height"].final is second["costs"]["height"].final


def test_a_manifold_whose_arguments_differ_only_in_case(folder):
    folder.manifold("_target_: own.ring\nR: 5\nr: 1\ncosts: squares")
    assert arguments(folder)["process"].manifold.radius == 4
    assert arguments(folder, "manifolds.ball.r=2")["process"].manifold.radius == 3


def test_a_subclass_of_manifold(folder):
    folder.manifold("_target_: own.Flat\nx0: [1, 1]\ncosts: squares")
    assert folder.cell().name.startswith("flat-ito-")
    assert arguments(folder)["process"].manifold.dim == 1
    assert "x0" in folder.error("x0=[1,2]")


def test_an_integrator_and_a_retraction(folder):
    folder.write("conf/integrator/mine.yaml", "_target_: own.Mine\ntruncation: 3")
    folder.write(
        "conf/integrator/own.yaml", "type: retractive\nretraction: {_target_: own.rescale}"
    )
    mine = arguments(folder, "integrators=mine")["integrator"]
    assert (type(mine).__name__, mine.truncation) == ("Mine", 3)
    assert arguments(folder, "integrators=own")["integrator"].retraction.__name__ == "rescale"


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        ("{_target_: own.powr}", "did you mean 'power'?"),
        ("{_target_: power}", "must be a dotted path"),
        ("{_target_: own.power, j: 1}", "own.power has an unknown key 'j'"),
        ("{_target_: own.broken}", "NameError: name 'missing' is not defined (own.py, line 19)"),
    ],
)
def test_mistakes(folder, cost, cause):
    folder.edit(BALL, '"x[2]"', cost)
    message = folder.error()
    assert message.startswith(f"{BALL}:4: costs.height") and cause in message, message


def test_a_module_that_does_not_parse(folder):
    folder.write("own.py", "def power(x)\n")
    folder.edit(BALL, '"x[2]"', "{_target_: own.power}")
    assert "SyntaxError" in folder.error() and "own.py, line 1" in folder.error()


def test_two_studies_keep_their_modules_apart(folder, other_folder):
    other_folder.write("own.py", "def power(x):\n    return -x[0]\n")
    for study in (folder, other_folder):
        study.edit(BALL, '"x[2]"', "{_target_: own.power}")
    cells = [(study.cell(), study.root) for study in (folder, other_folder)]
    assert [simulation(*cell)["costs"]["height"].final([3]) for cell in cells] == [3, -3]
