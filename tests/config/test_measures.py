"""The keys that say what is measured: times, regions, the kinds of cost, and exact values."""

import json

import pytest

from rbexp.config.settings import Settings
from rbexp.study.build import simulation

TRIAL = "conf/experiment/trial.yaml"
OWN = """
import rbexp

def decay(t, rate=1):
    return 2.0 ** (-rate * t)

def words():
    return "one"

def cap(x):
    return x[0] - 5

def chain():
    return rbexp.Cost(average=lambda x: x, burn_in=0.5)

def ball(**keys):
    return rbexp.Sphere(2, keys["region"] * keys["times"])
"""


@pytest.mark.parametrize(
    ("overrides", "times"),
    [
        ("times.count=2", [0, 1, 2]),
        ("times.count=3", [0, 0.6, 1.4, 2]),
        ("times.count=500 t_final=0.9 n_div=3", [0, 0.3, 0.6, 0.9]),
        ("times={count:3,spacing:log} n_div=100", [0, 0.02, 0.2, 2]),
        ("times=0.2,0.6", [0.2, 0.6]),
        ("times=[0.6666667] n_div=3", [2 / 3]),
        ("keep_paths=true n_div=2", [0, 1, 2]),
        ("times=[]", None),
    ],
)
def test_times_lie_on_the_cells_grid(folder, overrides, times):
    assert folder.cell(overrides).settings.times == times


def test_a_count_follows_the_swept_grid(folder):
    cells = folder.load("times.count=2 t_final=1e-9,3e-9 n_div=10,30").cells.values()
    assert [cell.settings.times[1] for cell in cells] == [5e-10, 5e-10, 1.5e-9, 1.5e-9]


def test_what_is_measured_changes_the_name_but_not_the_seed(folder):
    changes = ["", "times=[1]", "times=[2]", "times=[1] keep_paths=true", "region='x[0]'"]
    changes += ["region='x[0] - 1'", "costs={a:{average:x,burn_in:1}}", "costs={a:{average:x}}"]
    cells = [folder.cell(change) for change in changes]
    assert len({cell.name for cell in cells}) == len(cells)
    assert len({cell.seed for cell in cells}) == 1
    for cell in cells:
        assert Settings.from_json(json.loads(json.dumps(cell.settings.to_json()))) == cell.settings


def test_an_exact_value_enters_the_statistics_and_not_the_name(folder):
    plain = folder.cell()
    folder.write("own.py", OWN)
    folder.add("costs: {height: {final: 'x[2]', exact: {_target_: own.decay}}}")
    before = folder.trial()
    folder.edit("own.py", "2.0 **", "3.0 **")
    after = folder.trial()
    assert before.entries[0].cell == after.entries[0].cell == plain
    assert before.code != after.code


def test_the_names_of_keys_stay_free_for_costs_and_arguments(folder):
    names = ["average", "burn_in", "exact", "region", "times"]
    costs = ", ".join(f"{name}: 'x[0]'" for name in names)
    folder.write("own.py", OWN)
    folder.manifold(f"_target_: own.ball\nregion: 2\ntimes: 3\ncosts: {{{costs}}}")
    call = simulation(folder.cell(), folder.root)
    assert (list(call["costs"]), call["process"].manifold.radius) == (names, 6)
    assert call["region"] is call["times"] is None


def test_a_target_may_give_a_whole_average(folder):
    folder.write("own.py", OWN)
    cell = folder.cell("costs={m:{_target_:own.chain}}")
    cost = simulation(cell, folder.root)["costs"]["m"]
    assert (cost.final, cost.burn_in, cell.settings.costs["m"].shape) == (None, 0.5, (3,))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("times: 5", "times: must be a list of times"),
        ("times: [0.3]", "times: must be multiples of the step 0.2"),
        ("times: [1, 3]", "times: must lie between 0 and t_final = 2"),
        ("times: [1, 0.4]", "times: must be a list of increasing numbers"),
        ("times: {count: 0}", "times.count: must be a positive whole number"),
        ("times: {cuont: 4}", "times.cuont: unknown key 'cuont'; did you mean 'count'?"),
        ("region: 'x[0] > 0'", "region: must be a smooth function of x"),
        ("region: '-x[0]'", "region: on ball: the start is outside the region"),
        ("region: {_target_: own.cap}", "region: on ball: the start is outside the region"),
        ("region: x", "region: on ball: must give a scalar"),
        ("costs: {a: {average: x, burn_in: 2}}", "costs.a.burn_in: a burn_in of 2 leaves nothing"),
        ("costs: {a: {average: x, burn_in: soon}}", "costs.a.burn_in: must be a number"),
        ("costs: {a: {final: x, burn_in: 1}}", "costs.a.burn_in: on ball: burn_in belongs to an"),
        ("costs: {a: {final: x, average: x}}", "costs.a.average: on ball: an average stands alone"),
        ("costs: {a: {final: x, running: 1}}", "final and running must return one shape"),
        ("costs: {average: x, burn_in: 1}", "costs.burn_in: is ambiguous"),
        ("costs: {a: x, 'a[0]': 1}", "costs.a[0]: is also an entry of a"),
        ("costs: {a: {average: x}}\nregion: x[0]", "costs.a: an average cannot be taken on paths"),
        ("costs: {a: {final: x, exact: [1, 2]}}", "costs.a.exact: on ball: must give a number or"),
        ("costs: {a: {final: x, exact: 'x[0]'}}", "costs.a.exact: unknown name 'x'"),
        ("costs: {a: {final: x, exact: log(-t)}}", "costs.a.exact: on ball: is not a finite"),
        ("costs: {a: {final: x, exact: {_target_: own.words}}}", "must give real numbers, not str"),
        ("plot: {cloud: x}", "plot.cloud: on ball: must give two numbers"),
        ("plot: {labels: {'height[0]': a}}", "unknown axis or cost 'height[0]'"),
    ],
)
def test_refused_with_file_and_line(folder, line, message):
    folder.write("own.py", OWN)
    folder.add(line)
    error = folder.error()
    assert error.startswith(f"{TRIAL}:6: ") and message in error


def test_too_much_to_keep(folder):
    assert "would keep all 100,000 steps" in folder.error("keep_paths=true n_div=1e5")
    assert "would keep 33,000,000,000 numbers" in folder.error("keep_paths=true n_path=1e9")
