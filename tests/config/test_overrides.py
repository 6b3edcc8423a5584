import pytest

from rbexp.config.settings import CostFormulas


def column(study, key):
    return sorted({getattr(cell.settings, key) for cell in study.cells.values()})


def listed(study, key):
    return {
        name: list(dict.fromkeys(getattr(entry, key) for entry in experiment.entries))
        for name, experiment in study.experiments.items()
    }


def test_sizes_apply_to_every_experiment(folder):
    study = folder.load("n_path=10000 n_div=[100,200]", ["all"])
    assert {"uniform", "convergence", "trial"} <= set(study.experiments)
    assert column(study, "n_path") == [10000] and column(study, "n_div") == [100, 200]
    ladder = study.experiments["convergence"].entries
    assert all(entry.cell.settings.noise_div % 200 == 0 for entry in ladder)


def test_a_step_gives_each_time_its_own_n_div(folder):
    study = folder.load("t_final=[0.3,0.25,0.01,3] step=0.1")
    steps = {cell.settings.t_final: cell.settings.n_div for cell in study.cells.values()}
    assert steps == {0.3: 3, 0.25: 3, 0.01: 1, 3: 30}
    assert folder.cell("t_final=0.07 step=0.01").settings.n_div == 7


def test_a_sweep_is_a_list(folder):
    assert folder.names("n_div=range(10,31,10) t_final=1, 2") == folder.names(
        "n_div=[10, 20, 30] t_final=[1,2]"
    )


def test_narrowing_keeps_the_cells_of_the_whole(folder):
    narrow = folder.load("manifolds=[so3,s4] integrators=[geodesic]", None)
    assert listed(narrow, "manifold") == {"methods": ["so3"], "uniform": ["so3", "s4"]}
    assert listed(narrow, "integrator") == {"methods": ["geodesic"], "uniform": ["geodesic"]}
    assert set(narrow.cells) < folder.names("", None)


def test_adding_and_removing(folder):
    study = folder.load("+manifolds=[s2,s3] ~manifolds.ball +integrators=weak2")
    assert listed(study, "manifold") == {"trial": ["s2", "s3"]}
    assert listed(study, "integrator") == {"trial": ["ito", "weak2"]}
    assert folder.cell("noise_div=20 ~noise_div") == folder.cell()


def test_a_change_reaches_only_the_experiments_that_have_the_name(folder):
    both = ["trial", "hypersurface"]
    study = folder.load("integrators.retractive.fixed_length=true", both)
    for entry in study.experiments["hypersurface"].entries:
        changed = entry.cell.settings.integrator.arguments.get("fixed_length", False)
        assert changed == (entry.integrator == "retractive")
    assert listed(study, "integrator")["trial"] == ["ito"]


@pytest.mark.parametrize(
    ("overrides", "costs"),
    [
        ("+costs.a='x[0]'", {"height": ("x[2]", None), "a": ("x[0]", None)}),
        ("costs.height.running=t", {"height": ("x[2]", "t")}),
        ("+costs=visits", {"height": ("x[2]", None), "visits": (None, "x[0]")}),
        ("+costs=visits costs=[height]", {"height": ("x[2]", None)}),
        ("+costs=visits ~costs.height", {"visits": (None, "x[0]")}),
        ("costs={a:'x[0]'}", {"a": ("x[0]", None)}),
        ("costs=visits", {"visits": (None, "x[0]")}),
        ("costs.height='x[0] / ${radius}' manifolds.ball.radius=5", {"height": ("x[0] / 5", None)}),
    ],
)
def test_costs(folder, overrides, costs):
    written = folder.cell(overrides).settings.costs
    assert written == {name: CostFormulas(*parts) for name, parts in costs.items()}


def test_later_places_win(folder):
    def n_path(overrides=""):
        return folder.cell(overrides).settings.n_path

    trial = "conf/experiment/trial.yaml"
    folder.edit(trial, "n_path: 10000", "")
    assert n_path() == 1000
    folder.edit("conf/manifold/ball.yaml", "dim: 2", "dim: 2\nn_path: 1")
    assert n_path() == 1
    folder.edit(trial, "n_div", "n_path: 2\nn_div")
    assert n_path() == 2
    folder.edit(trial, "[ball]", "{ball: {n_path: 3}}")
    assert (n_path(), n_path("n_path=4")) == (3, 4)


def test_one_item_of_a_list(folder):
    cell = folder.cell("manifolds=st5_3 manifolds.st5_3.alpha.1=0.8")
    assert cell == folder.cell("manifolds=st5_3_a08")
