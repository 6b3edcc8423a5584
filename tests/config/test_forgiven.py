"""Files and overrides as people write them give the same cells as clean ones."""

import pytest

TRIAL, BALL = "conf/experiment/trial.yaml", "conf/manifold/ball.yaml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(folder, encoding):
    clean = folder.load(experiments=["trial", "heat_kernel"])
    for path in (folder.root / "conf").rglob("*.yaml"):
        text = "# @package _global_\n# Itô\n" + path.read_text(encoding="utf-8")
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert folder.load(experiments=["trial", "heat_kernel"]) == clean


@pytest.mark.parametrize(
    ("file", "clean", "written"),
    [
        (TRIAL, "10000", "1e4"),
        (TRIAL, "10000", "10_000"),
        (TRIAL, "10000", '"10000"'),
        (TRIAL, "10000", "[10000.0]"),
        (TRIAL, "[2.0]", "2"),
        (TRIAL, "[10]", "010"),
        (TRIAL, "n_div: [10]", "step: .2"),
        (TRIAL, "[ito]", "Itô"),
        (TRIAL, "[ito]", "[ITO\N{COMBINING CIRCUMFLEX ACCENT}]"),
        (TRIAL, "[ball]", "Ball"),
        (TRIAL, "[ball]", "\n  ball:"),
        (TRIAL, "n_path: ", "N-Path:\t"),
        (TRIAL, "manifolds: [ball]", "defaults:\n  - /manifold: [BALL]"),
        (TRIAL, "n_path: 10000", "<<: {n_path: 10000}\nkeep_final: yes\ndtype: Float64\nx0:"),
        (BALL, "type: Sphere", "Type: sphere"),
        (BALL, "type: Sphere", "_target_: rbexp.Sphere"),
        (BALL, "dim: 2\nradius: 2.0", "radius: &two 2\ndim: *two"),
        (BALL, "dim: 2", "dim: ${radius}\nx0: [2, -0.0, 0]\nprocess: {diffusion: .5}"),
        (BALL, '"x[2]"', '{Final: " x[ 2 ]", running: None}'),
    ],
)
def test_spellings(folder, file, clean, written):
    cell = folder.cell()
    folder.edit(file, clean, written)
    assert folder.cell() == cell


def test_a_rounded_start_is_mentioned_once(folder):
    with pytest.warns(RuntimeWarning, match="x0 was moved") as caught:
        folder.load("x0=[1.1548,1.1548,1.1548] process.diffusion=1,2,3")
    assert len(caught) == 1


def test_a_negative_number_without_a_leading_zero(folder):
    folder.manifold('type: Hyperbolic\ndim: 2\nx0: [-.5, 1e0]\ncosts: {a: "x[0]"}')
    assert folder.cell().settings.x0 == [-0.5, 1.0]


@pytest.mark.parametrize(
    "overrides",
    [
        "n_path=1e4 t_final=2",
        " n_div = [ 010 ]  N_PATH=10000",
        "integrator=Itô",
        "++seed=0 x0=None",
    ],
)
def test_spellings_in_overrides(folder, overrides):
    assert folder.cell(overrides) == folder.cell()


def test_a_folder_with_spaces_and_accents(folder, other_folder):
    for study in (folder, other_folder):
        study.write("mine.py", "def height(x):\n    return x[2]\n")
        study.edit(BALL, '"x[2]"', "{_target_: mine.height}")
    selected = ["TRIAL", "Heat-Kernel", "hypersurface"]
    assert folder.load("", selected).cells == other_folder.load("", selected).cells


def test_a_broken_file_troubles_only_those_that_use_it(folder):
    cell = folder.cell()
    folder.write("conf/manifold/draft.yaml", "type: [")
    folder.write("conf/manifold/._ball.yaml", b"\x00\x05\x16\x07")
    assert folder.cell() == cell
