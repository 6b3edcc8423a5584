"""A mistake is refused with its file or override, its key and its cause."""

import pytest

from rbexp.config import limits
from rbexp.study.plan import ConfigError, load_study

TRIAL, BALL = "conf/experiment/trial.yaml", "conf/manifold/ball.yaml"
COST = '\ncosts: {a: "sum(x)"}'
LEVEL_SET = "type: LevelSet\norigin: [1, 0, 0]\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_path", "n_paths", ":5: n_paths: unknown key 'n_paths'; did you mean 'n_path'?"),
        ("[ball]", "[bal]", ":1: manifolds: unknown manifold 'bal'; did you mean 'ball'?"),
        ("[ito]", "[geodesik]", ":2: integrators: unknown integrator 'geodesik'; did you mean 'ge"),
        ("[ito]", "[ito, Itô]", ":2: integrators: duplicate name 'Itô'"),
        ("[ito]", "[]", ":2: integrators: name at least one"),
        ("[ito]", "{ito: {truncate: 2}}", ":2: integrators.ito.truncate: unknown key"),
        ("[ball]", "{ball: 3}", ":1: manifolds.ball: must be a mapping"),
        ("manifolds: [ball]", "", ": manifolds: is missing"),
        ("10000", "0", ":5: n_path: must be a positive whole number, not 0"),
        ("10000", "2.5", ":5: n_path: must be a positive whole number, not 2.5"),
        ("10000", "true", ":5: n_path: must be a positive whole number"),
        ("10000", "10,000", ":5: n_path: must be a positive whole number (no commas"),
        ("10000", "1e12", ":5: n_path: 1000000000000.0 is past the limit"),
        ("10000", "1\nn_path: 2", ":6: n_path: duplicate key"),
        ("10000", "1\nN_PATH: 2", ":6: N_PATH: duplicate key"),
        ("10000", "1\nstep: 0.1", ":6: step: give either step or n_div"),
        ("10000", "1\nseed: -1", ":6: seed: must be a whole number from 0 up"),
        ("10000", "1\ndtype: float16", ":6: dtype: unknown dtype 'float16'"),
        ("10000", "1\nreports: [method]", ":6: reports: unknown report 'method'; did you mean"),
        ("10000", "1\ncosts: [squares, {x0_squared: '1'}]", ":6: costs.x0_squared: duplicate name"),
        ("10000", "1\ncosts: square", ":6: costs: unknown cost 'square'; did you mean 'squares'?"),
        ("10000", "1\ncosts: x[0]", ":6: costs: a cost needs a name"),
        ("10000", "1\ndefaults: [method]", ":6: defaults: unknown experiment 'method'; did you"),
        ("10000", "1\ndefaults: [trial]", ":6: defaults: these files include each other"),
        ("10000", "1\ndefaults: ['${which}']", ":6: defaults: unknown reference 'which'"),
        ("10000", "!!python/name:os.getcwd", ":5: n_path: the YAML tag"),
        ("10000", "${n_path}", ":5: n_path: ${n_path} refers to itself"),
        ("[10]", "[10, -5]", ":4: n_div: must be a positive whole number, not -5"),
        ("[10]", "[10, 1e1]", ":4: n_div: duplicate value 10"),
        ("[10]", "1:30", ":4: n_div: must be a positive whole number"),
        ("[10]", "[]", ":4: n_div: needs at least one value"),
        ("[10]", "[101, 103, 107]\nnoise_div: 128", ":5: noise_div: coupled noise needs a common"),
        ("n_div: [10]", "step: 1e-12", ":4: step: gives 2e+12 steps, past the limit"),
        ("n_div: [10]", "", ": n_div or step: is missing"),
        ("[2.0]", "-.5", ":3: t_final: must be a positive number, not -0.5"),
        ("[2.0]", ".inf", ":3: t_final: must be a finite number"),
        ("[2.0]", "1e999", ":3: t_final: must be a finite number"),
        ("[2.0]", "\n\t- 2", ":4: invalid YAML: indent with spaces"),
        ("[2.0]", "[" * 40 + "]" * 40, ":3: nested deeper than 30"),
        ("[2.0]", "[" * 600 + "]" * 600, ": nested deeper than 30"),
        ("[2.0]", "&loop [*loop]", ":3: nested deeper than 30"),
        ("[2.0]", "2 #" + "." * 2**20, ": is larger than the limit of 1 MiB"),
    ],
    ids=lambda text: text[:24],
)
def test_in_an_experiment(folder, old, new, message):
    folder.edit(TRIAL, old, new)
    assert folder.error().startswith(TRIAL + message)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("type: Sfere\ndim: 2" + COST, [":1: type:", "did you mean 'Sphere'?"]),
        ("dim: 2" + COST, ["needs a type"]),
        ("type: Sphere" + COST, ["Sphere needs the key 'dim'"]),
        ("type: Sphere\ndim: 2", ["costs: ball has none"]),
        ("type: Sphere\ndim: 2\nraduis: 2" + COST, [":3: raduis:", "did you mean 'radius'?"]),
        ("type: Sphere\ndim: 2.5" + COST, [":2: dim: must be a positive whole number"]),
        ("type: Sphere\ndim: 1e9" + COST, [":2: dim:", "past the limit"]),
        ("type: SO\nn: 1000" + COST, [":2: n:", "past the limit of 100,000"]),
        ("type: SPD\nn: 1000" + COST, [":2: n:", "past the limit of 100,000"]),
        ("type: Stiefel\nn: 3\np: 5" + COST, [":3: p:", "5"]),
        ("type: Stiefel\nn: 5\np: 3\nalpha: 1" + COST, [":4: alpha: must be a list of 2"]),
        ("type: SO\nn: 3\nmetric: [1, 2]" + COST, [":3: metric:", "3"]),
        ("type: SO\nn: 3\nmetric: [1, 2, -3]" + COST, [":3: metric:", "positive"]),
        ("type: SO\nn: 3\nmetric: [[2,1,0],[0,2,0],[0,0,1]]" + COST, [":3: metric:", "symmetric"]),
        ("type: SO\nn: 3\nmetric: [[1, 0], [1]]" + COST, [":3: metric:", "rows differ"]),
        ("type: SO\nn: 3\nmetric: gone.csv" + COST, [":3: metric:", "no file 'gone.csv'"]),
        ("type: SO\nn: 3\nmetric: {seed: 1}" + COST, [":3: metric:", "eigenvalues"]),
        ("type: SO\nn: 3\nmetric: {seed: 1, eigenvalues: [2, 1]}" + COST, ["low <= high"]),
        ("type: MatrixGroup\nbasis: [[[0,1],[0,0]], [[0,0],[1,0]]]" + COST, [":2: basis:"]),
        ("type: Sphere\ndim: 2\nx0: [1, 0]" + COST, [":3: x0:", "shape (3,)"]),
        ("type: Sphere\ndim: 2\nx0: [1, 1, 0]" + COST, [":3: x0:"]),
        (LEVEL_SET + "constraint: x[3]" + COST, [":3: constraint:", "out of range"]),
        (LEVEL_SET + "constraint: sum(x**2) - 4" + COST, ["origin"]),
        (LEVEL_SET + "constraint: x[1]\nmetric: sum(v)" + COST, [":4: metric:", "shape (3,)"]),
        ("_target_: nowhere.Thing" + COST, [":1: _target_:", "No module named 'nowhere'"]),
        ("_target_: fractions.Fraction" + COST, [":1: _target_:", "not an rbexp.Manifold"]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_in_a_manifold(folder, text, parts):
    folder.manifold(text)
    message = folder.error()
    assert message.startswith(BALL) and all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ('"x[2] +"', "costs.height: syntax error"),
        ('"arcos(x[2])"', "costs.height: unknown function 'arcos'; did you mean 'arccos'?"),
        ('"x[3]"', "costs.height: on ball: in x[3]: index out of range for shape (3,)"),
        ('"t * x[0]"', "costs.height: unknown name 't'"),
        ('"x.__class__"', "costs.height: the attribute .__class__ is not allowed"),
        ('"${oc.envy:HOME}"', "costs.height: Unsupported interpolation type oc.envy"),
        (
            '"x[0] / ${radius"',
            "costs.height: holds a ${...} that is not in OmegaConf's grammar",
        ),
        (
            '"x[0] / ${.radius}"',
            "costs.height: unknown reference '.radius'; did you mean 'radius'?",
        ),
        ('"cosm(x)"', "costs.height: expressions have no function 'cosm'"),
        ('"log2(x[0])"', "costs.height: expressions have no function 'log2'"),
        ('"acos(x[0])"', "costs.height: unknown function 'acos'; did you mean 'arccos'?"),
        ('"x[0] / ${radios}"', "costs.height: unknown reference 'radios'; did you mean 'radius'?"),
        ('{runing: "t"}', "costs.height.runing: unknown key 'runing'; did you mean 'running'?"),
        ('{running: "log(t)"}', "costs.height.running: on ball: is -inf at the start"),
        ("{}", "costs.height: a cost needs final, running or both"),
        ('"1", height: "2"', "costs.height: duplicate key"),
        ('"1", running: "x[0]"', "costs.running: is ambiguous"),
        ("x[0, 0]", "invalid YAML"),
    ],
)
def test_in_a_cost(folder, cost, message):
    folder.edit(BALL, '"x[2]"', cost)
    assert folder.error().startswith(f"{BALL}:4: {message}")


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("n_pth=5", "n_pth: unknown key 'n_pth'; did you mean 'n_path'?"),
        ("n_path=0.5", "n_path: must be a positive whole number"),
        ("n_path=10,000", "n_path: must be a positive whole number"),
        ("n_path", "write key=value"),
        ("n_div=[1,2", "not in Hydra's grammar"),
        ("n_div=range(1,1000000000)", "limit of 100,000 cells"),
        ("n_path=${oc.env:RBEXP_UNSET}", "'RBEXP_UNSET' not found"),
        ("n_path=[5,6]", "several values go under `sweep:`"),
        ("steps=100", "did you mean 'n_div'?"),
        ("diffusion=1", "did you mean 'process.diffusion'?"),
        ("manifolds=so5", "unknown manifold 'so5'; choose from"),
        ("~manifolds.ball.radios", "did you mean 'radius'?"),
        ("~seed=0", "without a value"),
        ("manifolds=[so33]", "did you mean 'so3'?"),
        ("manifolds.bal.dim=3", "unknown manifold 'bal'; did you mean 'ball'?"),
        ("manifolds.ball.radios=3", "did you mean 'radius'?"),
        ("~integrators.itto", "did you mean 'ito'?"),
        ("~manifolds.ball", "no manifold"),
        ("costs.new='x[0]'", "starts with +"),
        ("process.diffusion=-1", "process.diffusion: must be a positive number"),
        ("process=Langevin", "Langevin needs the key 'log_density'"),
        ("+integrators.r={type:retractive,retraction:kayley}", "kayley"),
        ("+integrators.r={type:retractive,retraction:cayley}", "on ball:"),
        ("process={type:ItoSDE,drift:x,noise:dw,noise_dim:3}", "on ball:"),
    ],
)
def test_in_an_override(folder, override, cause):
    message = folder.error(override)
    assert message.startswith(f"override {override!r}: ") and cause in message, message


def test_an_unknown_experiment(folder):
    assert "did you mean 'methods'?" in folder.error(experiments=["metods"])


def test_two_files_of_one_name(folder):
    folder.write("conf/manifold/Ball.yml", folder.read(BALL))
    assert "duplicate name: Ball.yml and ball.yaml" in folder.error()


def test_a_legacy_code_page(folder):
    folder.write(TRIAL, folder.read(TRIAL).replace("ito", "Itô").encode("cp1252"))
    assert folder.error() == f"{TRIAL}:2: is not valid UTF-8; save the file as UTF-8"


def test_a_grid_past_the_limit(folder):
    assert "limit of 100,000 cells" in folder.error("n_div=range(1,1000) t_final=range(1,1000)")


def test_an_override_is_not_blamed_for_a_files_mistake(folder):
    folder.manifold(
        "type: Sphere\ndim: 2\nprocess: {type: ItoSDE, drift: x, noise: dw, noise_dim: 3}" + COST
    )
    assert folder.error("n_path=5").startswith(f"{BALL}:3: process")


def test_aliases_cannot_multiply_a_file(folder, monkeypatch):
    monkeypatch.setattr(limits, "YAML_VALUES", 2000)
    rows = [f"k{k + 1}: &k{k + 1} [{', '.join([f'*k{k}'] * 10)}]" for k in range(9)]
    folder.write(TRIAL, "\n".join(["k0: &k0 1", *rows]))
    assert "more than 2,000 values" in folder.error()


def test_a_folder_that_is_no_study(tmp_path):
    with pytest.raises(ConfigError, match="no conf/config.yaml"):
        load_study(tmp_path)
