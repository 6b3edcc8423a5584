import io

import numpy as np
import pytest

from rbexp.config.arrays import read_array
from rbexp.config.metrics import random_metric
from rbexp.config.node import Node
from rbexp.study.model import ConfigError

MATRIX = [[2.5, -0.25], [-0.25, 3.0]]
CLEAN = "2.5,-0.25\n-0.25,3\n"


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def read(tmp_path, content):
    (tmp_path / "g.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_array(Node("g.csv", "m.yaml:3", "metric"), tmp_path, square=True).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        "2,5;-0,25\n-0,25;3\n",
        "2,5;-0,25\n-0,25;3\nMeasured in May 2024\n",
        "sep=;\n2,5;-0,25\n-0,25;3\n",
        '"2,5","-0,25"\n"-0,25",3\n',
        '"2.5", "-.25"\n"\N{MINUS SIGN}0.25", "3.0E+00"\n',
        "# by numpy.savetxt\n 2.5  -0.25\n-0.25  3\n",
        "2.5,-0.25,,\n,,,\n-0.25,3,,\n,,,\n\n",
        "Métrique, essai 2\n\n,e1,e2\ne1,2.5,-0.25\ne2,-0.25,3\nSource: lab\n".encode("cp1252"),
        "3x3 metric\nE12,x[1]\n" + CLEAN + "\nchecked,twice\n",
        ",0,1\n0,2.5,-0.25\n1,-0.25,3\n",
        "0,1\n" + CLEAN,
        "1,2.5,-0.25\n2,-0.25,3\n",
        npy(np.array(MATRIX)),
        npy(np.asfortranarray(MATRIX, ">f4")),
    ],
    ids=lambda content: ascii(content)[:30],
)
def test_a_matrix_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == MATRIX


@pytest.mark.parametrize(
    "content",
    ["1,2.5,3\n", "1\n2.5\n3\n", "weight\n1\n2.5\n3", "1;2,5;3", "1\n2.5\n3\nFrom the lab"],
)
def test_one_row_or_column_is_a_diagonal(tmp_path, content):
    assert read(tmp_path, content) == [1, 2.5, 3]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "holds no numbers"),
        ("2.5,-0.25\n-0.25\n", "g.csv:2: a value is missing"),
        ("2.5,#REF!\n-0.25,3\n", "g.csv:1: '#REF!' is not a finite number"),
        ("#DIV/0!,-0.25\n-0.25,3\n", "g.csv:1: '#DIV/0!' is not a finite number"),
        ("2.5,-0.25,ok\n-0.25,3,ok\n", "g.csv:1: 'ok' is not a finite number"),
        ("1\n2\n3x\n", "g.csv:3: '3x' is not a finite number"),
        ("1\n2\nthree\n", "g.csv:3: 'three' is not a finite number"),
        ("1\n2\n\nl.5\n", "g.csv:4: 'l.5' is not a finite number"),
        ("O.5\n1\n2\n", "g.csv:1: 'O.5' is not a finite number"),
        ("2.5kg\n1\n2\n", "g.csv:1: '2.5kg' is not a finite number"),
        ("a2.5,1,2\n", "g.csv:1: 'a2.5' is not a finite number"),
        ("n/a\n1\n2\n", "g.csv:1: 'n/a' is not a finite number"),
        ("=1/3\n1\n2\n", "g.csv:1: '=1/3' is not a finite number"),
        ("1,2,0\n2,9,0\n0;0;3\n", "g.csv:3: '0;0;3' is not a finite number"),
        ("1,2,0\n2,9,0\no,o,?\n", "g.csv:3: 'o' is not a finite number"),
        ("2.5 kg,0 kg\n0,3\n", "g.csv:1: "),
        ("nan,nan\n-0.25,3\n", "g.csv:1: 'nan' is not a finite number"),
        ('"1,250",0\n0,3\n', "g.csv:1: '1,250' is ambiguous"),
        ("1.250;0,5\n0,5;3\n", "ambiguous"),
        (b"PK\x03\x04 a workbook", "save it as CSV"),
        (npy(np.array(MATRIX))[:-5], "not a complete .npy"),
        (npy(np.array([{}, {}])), "plain numbers"),
        (npy(np.array([1, np.nan])), "finite real numbers"),
        (npy(np.array([1j, 1])), "finite real numbers"),
    ],
    ids=lambda content: ascii(content)[:20],
)
def test_a_bad_file_is_refused_with_its_place(tmp_path, content, cause):
    with pytest.raises(ConfigError, match="^m.yaml:3: metric: g.csv") as caught:
        read(tmp_path, content)
    assert cause in str(caught.value)


@pytest.mark.parametrize("size", [1, 2, 3, 10, 45])
def test_a_random_metric_is_dense_and_within_its_bounds(size):
    metric = random_metric(size, 5, 2.0, 7.0)
    eigenvalues = np.linalg.eigvalsh(metric)
    assert np.array_equal(metric, metric.T) and np.all(metric != 0)
    assert eigenvalues[0] >= 2 and eigenvalues[-1] <= 7
    assert np.array_equal(metric, random_metric(size, 5, 2.0, 7.0))
    assert not np.allclose(metric, random_metric(size, 6, 2.0, 7.0))


def test_every_way_to_give_a_metric_gives_the_same_cell(folder):
    matrix = random_metric(3, 4, 1.0, 9.0)
    folder.write("données/g.npy", npy(matrix))
    folder.write("conf/g.csv", "\n".join(";".join(map(repr, row)) for row in matrix.tolist()))
    cells = []
    for metric in (matrix.tolist(), "données\\g.npy", "g.csv", "{seed: 4, eigenvalues: [1, 9]}"):
        folder.manifold(f"type: SO\nn: 3\nmetric: {metric}\ncosts: corner")
        cells.append(folder.cell())
    assert all(cell == cells[0] for cell in cells)
    assert cells[0].settings.manifold.arguments["metric"] == matrix.tolist()
