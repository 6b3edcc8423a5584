"""Any key can be an axis, and a swept value gives the cell of the same fixed value."""

import numpy as np
import pytest

import rbexp
from rbexp.config import compose, limits
from rbexp.config.plot import Plot
from rbexp.study.build import simulation

TRIAL, BALL = "conf/experiment/trial.yaml", "conf/manifold/ball.yaml"
SPIN = "process={type:ItoSDE,drift:'0*x',noise:'0*dw',noise_dim:3}"
FISHER = 'process: {type: Langevin, log_density: "${kappa} * x[2]"}\n'


def points(experiment):
    return [(entry.manifold, entry.axes) for entry in experiment.entries]


def values(experiment, axis):
    return [entry.axes[axis] for entry in experiment.entries]


@pytest.mark.parametrize(
    ("fixed", "key", "written", "shown"),
    [
        ("", "seed", ["3", "1e3"], [3, 1000]),
        ("", "n_path", ["10", "20"], [10, 20]),
        ("", "dtype", ["float32", "float64"], ["float32", "float64"]),
        ("", "keep_final", ["true", "false"], ["true", "false"]),
        ("", "noise_div", ["null", "20"], ["null", 20]),
        ("", "x0", ["[0,2,0]", "null"], ["[0, 2, 0]", "null"]),
        ("", "dim", ["2", "3"], [2, 3]),
        ("", "manifolds.ball.radius", ["0.5", "3"], [0.5, 3]),
        ("", "manifolds.ball.n_path", ["5", "6"], [5, 6]),
        ("", "process.diffusion", ["0.1", "0.5"], [0.1, 0.5]),
        (SPIN, "process.type", ["ItoSDE", "StratonovichSDE"], None),
        ("", "integrators.ito.truncation", ["1", "2"], [1, 2]),
        ("", "costs.height", ["'x[0]'", "'x[1]'"], ["x[0]", "x[1]"]),
        ("costs.height='${a}**2*x[0]'", "a", ["-1", "2"], [-1, 2]),
        ("costs.height='x[0]/${n_path}'", "n_path", ["1", "2"], [1, 2]),
        ("manifolds=gl2 costs=corner", "manifolds.gl2.type", ["GL", "Aff"], None),
        ("manifolds=so3", "metric", ["[2,1,1]", "[1,2,1]", "[1,1,2]"], None),
        ("manifolds=so3", "metric", ["metric/so3.csv", "null"], ["metric/so3.csv", "null"]),
        ("manifolds=so3 metric={seed:0,eigenvalues:[1,2]}", "metric.seed", ["1", "2"], [1, 2]),
        ("manifolds=st5_3", "manifolds.st5_3.alpha.1", ["0.8", "1"], [0.8, 1]),
    ],
)
def test_a_swept_value_gives_the_cell_of_the_fixed_one(folder, fixed, key, written, shown):
    fixed += " manifolds.gl2.metric=null" * ("gl2" in fixed)
    cells = [folder.cell(f"{fixed} {key}={value}") for value in written]
    assert len({cell.name for cell in cells}) == len(cells)
    listed = ",".join(written)
    choice = [] if "null" in written else [f"{key}=choice({listed})"]  # Hydra's takes no null
    for form in (f"{key}={listed}", f"sweep.{key}=[{listed}]", *choice):
        experiment = folder.trial(f"{fixed} {form}")
        assert experiment.axes == (key,)
        assert [entry.cell for entry in experiment.entries] == cells
        assert shown is None or values(experiment, key) == shown


def test_axes_in_a_file_multiply_and_grow(folder):
    folder.add(FISHER + "sweep:\n  kappa: [1, 2]\n  manifolds: {ball: {dim: [2, 3]}}\n  seed: 0, 1")
    before = folder.trial()
    assert before.axes == ("kappa", "manifolds.ball.dim", "seed")
    assert [tuple(e.axes.values()) for e in before.entries] == [
        (kappa, dim, seed) for kappa in (1, 2) for dim in (2, 3) for seed in (0, 1)
    ]
    assert before.entries[-1].cell == folder.cell("kappa=2 dim=3 seed=1")
    assert before.config["sweep"]["kappa"] == [1, 2]
    folder.edit(TRIAL, "[1, 2]", "[5, 1, 2]")
    assert folder.trial().entries[4:] == before.entries


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("range(1, 4)", [1, 2, 3]),
        ("range(0.5, 2, 0.5)", [0.5, 1, 1.5]),
        ("linspace(-0.3, 0.3, 7)", [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]),
        ("linspace(-1e-9, 1e-9, 3)", [-1e-9, 0, 1e-9]),
        ("geomspace(0.01, 100, 5)", [0.01, 0.1, 1, 10, 100]),
        ("logspace(-2, 2, 3)", [0.01, 1, 100]),
        ("int(geomspace(10, 100, 3))", [10, 31, 100]),
    ],
)
def test_spacings_give_round_numbers(folder, text, expected):
    folder.add(f'costs: {{a: "${{k}} * x[0]"}}\nsweep:\n  k: {text}')
    assert values(folder.trial(), "k") == expected
    assert values(folder.trial(f"~sweep k={text}"), "k") == expected


@pytest.mark.parametrize("name", ["linspace", "geomspace", "logspace"])
def test_spacings_mean_what_they_do_in_numpy(folder, name):
    swept = values(folder.trial(f"radius={name}(0.3,1.7,4)"), "radius")
    np.testing.assert_allclose(swept, getattr(np, name)(0.3, 1.7, 4), rtol=1e-11)


def test_an_axis_may_refer_to_names(folder):
    folder.add(
        "most: 3\nseeds: [4, 5]\nsweep:\n  dim: np.linspace(2, ${most}, 2)\n  seed: ${seeds}"
    )
    assert [tuple(e.axes.values()) for e in folder.trial().entries] == [
        (2, 4),
        (2, 5),
        (3, 4),
        (3, 5),
    ]


def test_units_change_no_acceptance(folder):
    for length in (1e-12, 1, 6.4e6):
        sizes = (
            f"radius={length} x0=[0,{length},0] t_final={0.3 * length**2} step={0.1 * length**2}"
        )
        assert folder.cell(sizes).settings.n_div == 3


def test_axes_that_move_together(folder):
    folder.add("sweep:\n  together: {n: [4, 5, 5], p: [2, 2, 3]}\n  seed: [0, 1]")
    experiment = folder.trial("manifolds=[st5_3,spd3]")
    assert experiment.linked == (("n", "p"),) and experiment.axes == ("n", "p", "seed")
    labels = [entry.label for entry in experiment.entries[::2]]
    assert labels == ["St(4,2)", "St(5,2)", "St(5,3)", "SPD(4)", "SPD(5)"]
    assert experiment.entries[-1].axes == {"n": 5, "seed": 1}


def test_each_integrator_with_its_own_step(folder):
    folder.add("sweep:\n  together:\n    - {integrators: [ito, weak2], step: [0.01, 0.1]}")
    experiment = folder.trial()
    pairs = [(entry.integrator, entry.cell.settings.n_div) for entry in experiment.entries]
    assert pairs == [("ito", 200), ("weak2", 20)]
    assert experiment.axes == () and experiment.linked == (("integrator", "step"),)


def test_the_keys_that_take_lists_make_no_further_axis(folder):
    folder.add("sweep: {t_final: [1, 2], n_div: [3, 4], integrators: [ito, weak2]}\nnoise_div: 4")
    swept = folder.trial()
    listed = folder.names("~sweep t_final=[1,2] n_div=[3,4] integrators=[ito,weak2]")
    assert swept.axes == () and {entry.cell.name for entry in swept.entries} == listed
    referring = folder.trial("n_div=4 integrators=ito costs.height='x[0]/${t_final}'").entries
    assert [e.cell.settings.costs["height"].final for e in referring] == ["x[0] / 1", "x[0] / 2"]


def test_an_axis_applies_where_its_key_is(folder):
    spin = "{type: StratonovichSDE, drift: 0 * x, noise: 'cross(dw, x)', noise_dim: 3}"
    folder.edit(BALL, "dim: 2", f"dim: 2\nprocess: {spin}")
    both = "manifolds=[ball,spd3]"
    assert points(folder.trial(f"{both} n=2,4")) == [
        ("ball", {}),
        ("spd3", {"n": 2}),
        ("spd3", {"n": 4}),
    ]
    for axis in ("process.diffusion", "manifolds.spd3.seed"):
        assert points(folder.trial(f"{both} {axis}=1,2"))[:2] == [("ball", {}), ("spd3", {axis: 1})]
    used = folder.trial(f"{both} manifolds.ball.costs.height='${{b}}*x[0]' b=${{a}} a=1,2")
    assert points(used) == [("ball", {"a": 1}), ("ball", {"a": 2}), ("spd3", {})]
    option = folder.trial("+integrators=weak2 integrators.ito.truncation=1,2")
    assert [len(entry.axes) for entry in option.entries] == [1, 0, 1]


def test_a_name_that_only_one_swept_process_uses(folder):
    folder.add(
        "sweep:\n  kappa: [1, 2]\n  process:\n    - BrownianMotion\n"
        '    - {type: Langevin, log_density: "${kappa} * x[0]"}'
    )
    assert [entry.axes.get("kappa") for entry in folder.trial().entries] == [None, 1, 2]


def test_later_layers_change_a_sweep(folder):
    folder.add(FISHER + "kappa: 7\nsweep: {kappa: [1, 2], dim: [2, 3]}")
    assert folder.trial("kappa=3 manifolds.ball.dim=5,6").axes == ("manifolds.ball.dim",)
    assert folder.trial("kappa=3").axes == ("dim",)
    assert folder.trial("process=BrownianMotion").axes == ("dim",)
    assert folder.trial("manifolds=spd3 costs=corner process=BrownianMotion").axes == ()
    assert values(folder.trial("kappa=4,5,6 ~sweep.dim"), "kappa") == [4, 5, 6]
    assert folder.cell("~sweep").settings.process.arguments["log_density"] == "7 * x[2]"
    folder.write(
        "conf/experiment/child.yaml", "defaults: [trial]\nsweep: {dim: null, seed: [1, 2]}"
    )
    assert folder.load("", ["child"]).experiments["child"].axes == ("kappa", "seed")


def test_an_override_sweeps_the_experiments_that_have_its_key(folder):
    study = folder.load("power=2,4 t_final=1 n_div=5", ["trial", "hypersurface"])
    assert [experiment.axes for experiment in study.experiments.values()] == [(), ("power",)]


def test_long_values_are_shown_short_and_apart(folder):
    matrices = [np.diag([1, 2, last]).astype(float).tolist() for last in (3, 4)]
    folder.add(f"sweep: {{metric: {matrices}}}")
    first, second = values(folder.trial("manifolds=so3"), "metric")
    assert first != second and len(first) <= 40 and first.startswith("[[1.0, 0.0")


def test_names_of_the_users_own_keep_their_letter_case(folder):
    folder.add('R: 3\nr: 1\ncosts: {a: "${R} - ${r} * x[0] / ${Radius}"}')
    assert folder.cell("r=2").settings.costs["a"].final == "3 - 2 * x[0] / 2"


def test_a_name_in_the_main_file_may_serve_another_experiment(folder):
    cell, main = folder.cell(), folder.read("conf/config.yaml")
    folder.write("conf/config.yaml", main + "kappa: 2")
    assert folder.cell() == cell
    folder.write("conf/config.yaml", main + "samples: 2")
    assert "unknown key 'samples'" in folder.error()


@pytest.mark.parametrize(
    ("overrides", "labels"),
    [
        ("manifolds=spd3 n=3,5", ["SPD(3)", "SPD(5)"]),
        ("manifolds=st5_3_a08 n=6", ["St(6,3), alpha (1, 0.8)"]),
        ("manifolds=hyper4 power=6", ["Hypersurface, p = 6"]),
        ("manifolds=s2 manifolds.s2.label='Fisher on S^2' dim=5", ["Fisher on S^5"]),
        ("manifolds=s2 manifolds.s2.label=Earth radius=7", ["Earth"]),
        ("manifolds=s2 manifolds.s2.label=Earth dim=2,3", ["Earth", "S^3"]),
        ("manifolds=s2 dim=3 manifolds.s2.label=Mine", ["Mine"]),
        ("manifolds.ball.label='radius ${radius}' radius=1,2", ["radius 1", "radius 2"]),
        ("manifolds=[s2,s3] manifolds.s2.dim=3", ["S^3 (s2)", "S^3"]),
        ("dim=2,3", ["S^2", "S^3"]),
    ],
)
def test_a_label_follows_the_settings(folder, overrides, labels):
    assert [entry.label for entry in folder.trial(overrides).entries] == labels


def test_a_title_may_hold_a_reference_or_latex(folder):
    folder.add("title: With ${n_path} paths\ndescription: On ${\\rm SO}(3)$")
    experiment = folder.trial()
    assert (experiment.title, experiment.description) == ("With 10000 paths", "On ${\\rm SO}(3)$")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sweep: {sed: [1, 2]}", "sweep.sed: unknown key 'sed'; did you mean 'seed'?"),
        (FISHER + "kappa: 1\nsweep: {kapa: [1, 2]}", "did you mean 'kappa'?"),
        ("sweep: {kappa: [1, 2]}", "no manifold here takes it, and no ${kappa} refers to it"),
        ("sweep: {process.difusion: [1, 2]}", "changes nothing"),
        ("sweep: {manifolds.bal.dim: [1, 2]}", "did you mean 'ball'?"),
        ("sweep: {manifolds.ball.dims: [1, 2]}", "did you mean 'dim'?"),
        ("sweep: {seed: [1, 1.0]}", "duplicate value 1"),
        ("sweep: {seed: []}", "needs at least one value"),
        ("sweep: {seed: [1, -2]}", "sweep.seed: must be a whole number from 0 up, not -2"),
        (
            "sweep: {dim: [2, 1]}",
            "on ball: in x[2]: index out of range for shape (2,) (indices start at 0) (at dim=1)",
        ),
        ("sweep: {title: [a, b]}", "cannot be swept"),
        ("sweep:\n  n, p: [[3, 2]]", "written together:"),
        ("type: SO", "belongs to one manifold"),
        ("sweep: {k: [1]}\ncosts: {a: 'k * x[0]'}", "a key is written ${k}"),
        ("sweep: [seed]", "must be a mapping"),
        ("sweep: {together: {dim: [2, 3], radius: [1]}}", "has 1 values, and dim has 2"),
        ("sweep: {together: {dim: [2, 3], manifolds: [s2, s3]}}", "cannot move with another"),
        ("sweep: {radius: linspace(1, 2, 3)}", "a line of its own"),
        ("sweep:\n  radius: geomspace(0, 2, 3)", "of one sign"),
        ("sweep:\n  radius: linspace(1, 2, 0.5)", "number of values"),
        ("sweep:\n  radius: interval(1, 2)", "Can only enumerate"),
        ("sweep:\n  radius: range(1, 1000)\n  seed: range(1000)", "limit of 100,000 cells"),
        (FISHER + "kappa: ???", "kappa"),
        ("plot: {x: kapa}", "plot.x: unknown axis 'kapa'"),
        ("plot: {x: t_final, panels: [cost, t_final]}", "t_final is in x already"),
        ("plot: {x_scale: logarithmic}", "unknown scale"),
        ("plot: {labels: {heigth: h}}", "did you mean 'height'?"),
        ("plot: {serie: cost}", "did you mean 'series'?"),
    ],
    ids=lambda text: text[-24:],
)
def test_mistakes(folder, text, message):
    folder.add(text)
    assert message in folder.error()


@pytest.mark.parametrize("text", ["sweep: {process.difusion: [1, 2]}", "plot: {x: kapa}", "sed: 1"])
def test_an_unrelated_override_excuses_no_slip(folder, text):
    folder.add(text)
    assert folder.error("n_path=5") == folder.error()


def test_commas_where_one_list_was_meant(folder):
    for overrides in ("x0=0,2,0", "manifolds=so3 metric=1,2,3"):
        assert "one list needs [ ]" in folder.error(overrides)


def test_the_plot_key(folder):
    folder.add(
        "sweep: {manifolds.ball.radius: [1, 2], seed: [0, 1]}\n"
        "plot:\n  x: manifolds.ball.radius\n  series: integrators\n  panels: []\n  y_scale: Log\n"
        "  labels: {manifolds.ball.radius: radius (km), height: height (km)}"
    )
    labels = {"manifolds.ball.radius": "radius (km)", "height": "height (km)"}
    plot = Plot("manifolds.ball.radius", ("integrator",), (), None, "log", labels)
    assert folder.trial().plot == plot
    assert folder.trial("plot.panels=cost,t_final").plot.panels == ("cost", "t_final")
    assert folder.trial("radius=3").plot == plot._replace(x=None, labels={"height": "height (km)"})


def test_a_process_that_cannot_start_is_refused_by_the_plan_or_by_its_cell(folder, monkeypatch):
    folder.add('process: {type: Langevin, log_density: "sqrt(x[1] + ${a})"}\nsweep: {a: [1, 0]}')
    assert folder.error().endswith("(at a=0)")
    monkeypatch.setattr(limits, "CHECKED_STARTS", 1)
    with pytest.raises(ValueError, match="finite"):
        rbexp.simulate(**simulation(folder.trial().entries[1].cell, folder.root))


def test_swept_numbers_are_not_composed_one_by_one(folder, monkeypatch):
    calls = []
    original = compose.Composer.compose
    monkeypatch.setattr(compose.Composer, "compose", lambda *a: calls.append(1) or original(*a))
    study = folder.load("radius=1,2 seed=range(100) n_path=10,20 t_final=1,2")
    assert len(study.cells) == 800 and len(calls) == 2
