"""The same files and overrides, read by Hydra and by us."""

import functools
import sys

import hydra
import pytest
from omegaconf import OmegaConf

from rbexp.study.build import simulation

BALL = "conf/manifold/ball.yaml"
MODULE = """
import rbexp

def record(*first, type=None, seed=None, **options):
    sphere = rbexp.Sphere(2)
    RECORDS.append({"first": first, "type": type, "seed": seed, **options})
    return sphere

def anything(**options):
    return record(**options)

def triple(a, b=0, c=0):
    return [a, b, c]

def typed(mode: str = "a", count: int = 1, scale: float = 1.0, flag: bool = True):
    return record(mode=mode, count=count, scale=scale, flag=flag)

RECORDS = []
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*missing `_self_`")
HEAD = "_target_: own.record\n"


@pytest.fixture(autouse=True)
def module(folder, monkeypatch):
    folder.write("own.py", MODULE)
    folder.add("costs: squares")
    monkeypatch.setenv("RBEXP_TEST", "7")


def ours(folder, overrides=""):
    """The arguments that reach `own.record`."""
    folder.cell(overrides)
    return sys.modules["own"].RECORDS[-1]


def composed(folder, directory, name, overrides=()):
    with hydra.initialize_config_dir(str(folder.root / directory), version_base=None):
        return hydra.compose(name, list(overrides))


def comparable(value):
    if isinstance(value, dict):
        return {key: comparable(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(comparable, value))
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    return repr(value)  # which tells 1 from 1.0 and from True


def assert_same(folder, overrides=()):
    prefixed = (o.replace("KEY", "manifolds.ball.") for o in overrides)
    mine = ours(folder, " ".join(prefixed))
    config = composed(folder, "conf/manifold", "ball", (o.replace("KEY", "") for o in overrides))
    hydra.utils.instantiate(config, _convert_="all")
    assert comparable(mine) == comparable(sys.modules["own"].RECORDS[-1])


@pytest.mark.parametrize(
    "text",
    [
        "a: no\nb: Yes\nc: off\nd: 'no'\ne: [on, true, FALSE]\nf: null\ng: ~\nh:",
        "a: 1e3\nb: 1_000\nc: 0x1F\nd: -.inf\ne: 2.\nf: '3'\ng: 2024-01-01\nh: 1_0",
        "type: torus\nseed: 5",
        "_args_: [1, [2]]\n_convert_: all",
        "a: {_target_: own.triple, a: 1, c: {_target_: own.triple, _args_: [2, 3]}}",
        "a: [{_target_: own.triple, _partial_: true, a: 1}]",
        "_recursive_: false\na: {_target_: own.triple, a: 1}",
        "radius: 1\nb: {radius: 2, near: '${.radius}', far: '${..radius}', top: '${radius}'}",
        "a: [1, 2, '${.0}']\nb: ${a[1]}\nc: ${a.2}\nd: ${a}\ne: x${a.1}y",
        "key: b\ntable: {a: 1, b: 2}\nc: ${table.${key}}",
        "a: ${oc.env:RBEXP_TEST}\nb: ${oc.decode:${a}}\nc: ${oc.env:RBEXP_UNSET,x}\nd: n${a}",
        "a: {k: 1}\nb: ${oc.select:a.j,3}\nc: ${oc.select:a.k}\nd: ${oc.dict.keys:a}",
    ],
    ids=lambda text: text[:30],
)
def test_values_and_references(folder, text):
    folder.manifold(HEAD + text)
    assert_same(folder)


@pytest.mark.parametrize(
    ("defaults", "overrides"),
    [
        ("[first]", []),
        ("[_self_, first]", []),
        ("[first, second, _self_]", []),
        ("[second, _self_, first]", []),
        ("[first]", ["KEYb.x=5", "+KEYb.new=6", "++KEYb.y=7", "++KEYz=[1]"]),
        ("[first]", ["KEYb={x:8}", "KEYlist=[9]", "~KEYa", "~KEYb.y"]),
        ("[first]", ["KEYlist.1=0", "KEYf.b=${a}", "KEYa=null"]),
    ],
)
def test_inheritance_and_overrides(folder, defaults, overrides):
    first = "a: 1\nb: {x: 1, y: 1, R: 1}\nlist: [1, 2]\nf: {_target_: own.triple, a: 1, b: 1}\nm: 4"
    folder.write("conf/manifold/first.yaml", HEAD + first)
    folder.write("conf/manifold/second.yaml", "b: {y: 2}\nf: {_target_: own.triple, a: 2}")
    folder.manifold(f"defaults: {defaults}\nb: {{x: 3, r: 3}}\nlist: [3, 4]\nf: {{c: 3}}\nm: ???")
    assert_same(folder, overrides)


@pytest.mark.parametrize(
    "defaults",
    [
        "[parent]",
        "[parent, {override /integrator: weak2}]",
        "[parent, {override /integrator: [weak2, geodesic]}]",
        "[parent, {optional /cost: absent}]",
        "[{optional /integrator: geodesic}]",
        "[{/integrator: '${oc.env:RBEXP_UNSET,weak2}'}]",
    ],
)
def test_groups_in_a_defaults_list(folder, defaults):
    """Each integrator's file leaves a mark, by which Hydra's choices can be read."""
    names = ("ito", "weak2", "geodesic")
    for name in names:
        folder.write(f"hydra/integrator/{name}.yaml", f"{name}: 1")
    rest = "manifolds: s4\nt_final: 1\nn_div: 1\n"
    for root in ("conf", "hydra"):
        header = "# @package _global_\ndefaults: "
        folder.write(f"{root}/experiment/parent.yaml", header + "[{/integrator: ito}]\n")
        folder.write(
            f"{root}/experiment/child.yaml",
            f"{header}{defaults}\n".replace("defaults", rest + "defaults"),
        )
    folder.write("conf/config.yaml", "n_path: 1")
    theirs = OmegaConf.to_container(composed(folder, "hydra", "experiment/child"))["integrator"]
    entries = folder.load("", ["child"]).experiments["child"].entries
    assert [entry.integrator for entry in entries] == list(theirs)


def test_override_replaces_a_plain_list_too(folder):
    folder.write("conf/experiment/child.yaml", "defaults: [trial, {override /integrator: weak2}]")
    assert folder.names("", ["child"]) == folder.names("integrators=weak2")


@pytest.mark.parametrize(
    ("overrides", "integrators"),
    [
        ("++integrators=[weak2]", ["weak2"]),
        ("+integrators=weak2,geodesic ~integrators=ito", ["weak2", "geodesic"]),
        ("integrator=glob(geo*)", ["geodesic", "geodesic_walk"]),
        ("integrators=${oc.env:RBEXP_UNSET,weak2}", ["weak2"]),
        ("integrators=${method} method=weak2,ito", ["weak2", "ito"]),
    ],
)
def test_selections(folder, overrides, integrators):
    assert [entry.integrator for entry in folder.trial(overrides).entries] == integrators


def test_an_escaped_reference(folder):
    folder.manifold(HEAD + "a: 1\nb: \\${a} is ${a}")
    assert ours(folder)["b"] == composed(folder, "conf/manifold", "ball").b == "${a} is 1"


@pytest.mark.parametrize("target", ["record", "anything"])
def test_a_seed_beside_a_target_is_not_the_runs(folder, target):
    folder.manifold(f"_target_: own.{target}\nseed: 5\ndtype: float32")
    assert ours(folder, "seed=6")["seed"] == 5
    assert ours(folder, "manifolds.ball.seed=7")["seed"] == 7
    assert (
        folder.cell().settings.dtype == "float32"
        and folder.cell().seed != folder.cell("seed=6").seed
    )


def test_a_type_beside_a_target_that_takes_none(folder):
    folder.manifold("_target_: own.typed\ntype: Sphere")
    assert "unknown key 'type'" in folder.error()
    folder.manifold("type: Sphere")
    assert ours(folder, "manifolds.ball._target_=own.typed")["mode"] == "a"


def test_annotations_settle_how_a_scalar_is_read(folder):
    folder.manifold("_target_: own.typed\nmode: off\ncount: 1e3\nscale: ${oc.env:RBEXP_TEST}")
    given = ours(folder, "manifolds.ball.flag=no")
    assert (
        repr([given[key] for key in ("mode", "count", "scale", "flag")])
        == "['off', 1000, 7, False]"
    )
    assert "scale: must be a number" in folder.error("manifolds.ball.scale=big")


def test_references_between_the_parts_of_an_experiment(folder):
    folder.manifold("type: Sphere\ndim: 2\nradius: 2\nx0: [0, '${..radius}', 0]")
    folder.edit("conf/experiment/trial.yaml", "costs: squares", "")
    folder.add(
        'process: {type: Langevin, diffusion: 3, log_density: "x[0] / ${.diffusion}"}\n'
        'costs: {a: "x[0] / ${manifolds.ball.radius}", b: "(${.a})**${manifold.dim}"}'
    )
    settings = folder.cell().settings
    assert settings.x0 == [0, 2, 0] and settings.process.arguments["log_density"] == "x[0] / 3"
    assert settings.costs["b"].final == "(x[0] / 2) ** 2"


def test_the_arguments_of_an_inherited_cost_can_be_changed(folder):
    folder.write("own.py", "def power(x, k, scale=1):\n    return scale * x[0] ** k\n")
    folder.edit("conf/experiment/trial.yaml", "costs: squares", "costs: {height: {k: 3}}")
    folder.edit(BALL, '"x[2]"', "{_target_: own.power, k: 2, scale: 5}")
    for overrides, value in (("", 40), ("costs.height.k=1", 10)):
        assert (
            simulation(folder.cell(overrides), folder.root)["costs"]["height"].final([2]) == value
        )
