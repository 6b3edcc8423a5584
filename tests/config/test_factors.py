"""Products in YAML."""

import pytest

from rbexp.study import build, naming

BODY = "{type: Product, factors: [so3, {type: Euclidean, n: 3}]}"
RING = """\
type: LevelSet
size: 2
constraint: "norm(x) - ${size}"
origin: ["${size}", 0]
"""
OWN = """\
import rbexp

class Line(rbexp.Manifold):
    def __init__(self, start=0.0):
        self.origin = [start]
"""


@pytest.fixture
def study(folder):
    folder.write("conf/manifold/body.yaml", BODY)
    folder.write("conf/manifold/ring.yaml", RING)
    folder.write("own_line.py", OWN)
    folder.add('costs: {total: "sum(x)"}')
    return folder


def built(study, overrides=""):
    return build.simulation(study.cell(overrides), study.root)["process"].manifold


def test_a_file_and_its_keys_written_out_are_one_cell(study):
    study.manifold("{type: Power, manifold: s2, count: 4}")
    by_name = study.cell()
    study.manifold("{type: Power, count: 4, manifold: {Type: sphere, radius: 3.0, dim: 2}}")
    assert study.cell() == by_name and by_name.name.startswith("power4-ito")
    assert [row.label for row in study.trial().entries] == ["(S^2)^4"]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("count=3", "Power(Product(SO(3), Euclidean(3)), 3)"),
        ("manifold.factors.1.n=2", "Power(Product(SO(3), Euclidean(2)), 2)"),
        ("manifold.factors.1=h3", "Power(Product(SO(3), Hyperbolic(3)), 2)"),
        ("manifold.factors.1.from=h3", "Power(Product(SO(3), Hyperbolic(3)), 2)"),
        ("manifold.factors.1.type=SPD", "Power(Product(SO(3), SPD(3)), 2)"),
        ("manifold={type: Sphere, dim: 1}", "Power(Sphere(1, radius=1.0), 2)"),
        ("manifold={from: s2, Radius: 5}", "Power(Sphere(2, radius=5.0), 2)"),
    ],
)
def test_overrides_reach_into_factors(study, change, expected):
    study.manifold("{type: Power, manifold: body, count: 2}")
    assert repr(built(study, f"manifolds.ball.{change}")) == expected


def test_a_factor_can_be_taken_out(study):
    study.manifold(BODY)
    assert repr(built(study, "~manifolds.ball.factors.0")) == "Product(Euclidean(3))"


@pytest.mark.parametrize(
    ("factor", "key"),
    [
        ("ring", "manifolds.ball.factors.0.size"),
        ("ring", "factors.0.size"),
        ('{from: ring, size: "${size}"}', "size"),
        ('{type: Sphere, dim: 1, radius: "${radius}"}', "radius"),
        ("open_ring", "size"),
    ],
)
def test_sweeps_reach_into_factors(study, factor, key):
    study.write("conf/manifold/open_ring.yaml", RING.replace("size: 2\n", ""))
    study.manifold(f"{{type: Product, factors: [{factor}, s2]}}")
    rows = study.trial(f"{key}=4,5").entries
    assert [row.axes for row in rows] == [{key: 4}, {key: 5}]
    assert rows[1].cell == study.cell(f"{key}=5")
    assert built(study, f"{key}=5").origin.tolist() == [5, 0, 3, 0, 0]


def test_a_cost_can_read_a_factors_key(study):
    study.manifold("{type: Power, manifold: s2, count: 2}")
    cell = study.cell("costs.total.final='x[0, 0] / ${manifold.radius}'")
    assert build.simulation(cell, study.root)["costs"]["total"].final(built(study).origin) == 1


def test_a_cells_name_follows_the_code_of_its_factors(study, monkeypatch):
    study.manifold("{type: Product, factors: [h3, {_target_: own_line.Line, start: 2}]}")
    first = study.cell()
    assert built(study).origin.tolist() == [0, 0, 1, 2]
    study.edit("own_line.py", "[start]", "[start + 1]")
    second = study.cell()
    read = naming.Sources._read

    def edited(self, module):
        digest, imported = read(self, module)
        return digest + "edited" * module.endswith(".hyperbolic"), imported

    monkeypatch.setattr(naming.Sources, "_read", edited)
    third = study.cell()
    assert len({first.name, second.name, third.name}) == 3
    assert first.seed == second.seed == third.seed


@pytest.mark.parametrize(
    ("factors", "overrides", "message"),
    [
        ("[]", "", "must be a list of manifolds"),
        ("{a: s2, b: s3}", "", "must be a list of manifolds"),
        ("[s2, 3]", "", "must be the name of a manifold's file"),
        ("[s2, s22]", "", "unknown manifold 's22'"),
        ("[s2, ball]", "", "ball is a factor of itself"),
        ("[s2, {n: 3}]", "", "the manifold needs a type"),
        ("[s2, {type: SO}]", "", "SO needs the key 'n'"),
        ("[{type: SO, n: 1}]", "", "n must be a whole number of at least 2"),
        ("[{from: s2, radios: 2}]", "", "unknown key 'radios'"),
        ("[{from: s2, process: {diffusion: 2}}]", "", "unknown key 'process'"),
        ("[{type: Power, manifold: s2, count: 1e6}]", "", "past the limit"),
        ("[{_target_: math.sqrt, _args_: [2]}]", "", "not an rbexp.Manifold"),
        ("[s2]", "factors.1.dim=3", "index 1 is out of range"),
        ("[s2]", "radius=2", "unknown key 'radius'"),
        ("[ring]", "size=3", "unknown key 'size'"),
    ],
)
def test_bad_factors_are_refused(study, factors, overrides, message):
    study.manifold(f"{{type: Product, factors: {factors}}}")
    assert message in study.error(overrides)
