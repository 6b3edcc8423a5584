"""Rounding to errors, and escaping."""

import re
from math import inf, nan

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbexp.report import numbers, text
from rbexp.report.table import ROWS_PER_FLOAT, Field, Table


@pytest.mark.parametrize(
    ("value", "error", "written"),
    [
        (0.732015, 0.0083, "0.732 ± 0.008"),
        (0.732015, 0.0123, "0.732 ± 0.012"),
        (-1.5, 0.25, "−1.50 ± 0.25"),
        (-0.0001, 0.05, "0.00 ± 0.05"),
        (198257.3, 31000, "200,000 ± 30,000"),
        (1.984e7, 1.1e6, "(1.98 ± 0.11)e7"),
        (3.21e-9, 4e-11, "(3.21 ± 0.04)e−9"),
        (1e300, 5e298, "(1.00 ± 0.05)e300"),
        (2.5, 0.0, "2.5 ± 0"),
        (2.5, nan, "2.5"),
        (2.5, inf, "2.5"),
        (nan, nan, "–"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, written):
    assert numbers.with_error(value, error) == written


@given(st.floats(-1e30, 1e30), st.floats(1e-8, 1e3))
def test_rounding_moves_a_value_by_less_than_a_fifth_of_its_error(value, share):
    error = max(abs(value), 1e-30) * share
    read = float(numbers.rounded(value, error).replace("−", "-").replace(",", ""))
    assert abs(read - value) <= error / 5


def test_an_error_from_arithmetic_alone_does_not_ask_for_twenty_digits():
    assert numbers.rounded(1.0, 1e-17) == "1.0000000000"


def test_latex_gets_no_command_from_a_name():
    assert text.latex(r"\input{x} 5% a_b $&#") == r"\textbackslash{}input\{x\} 5\% a\_b \$\&\#"
    assert text.latex("[a]--α\n~^") == r"{[}a{]}-{}-$\alpha$ \textasciitilde{}\textasciicircum{}"


@pytest.mark.parametrize(
    ("name", "shown", "latex"),
    [
        ("S^2 in R^{n+1}", "S² in Rⁿ⁺¹", "S$^{2}$ in R$^{n+1}$"),
        ("Ω (s^-12), x_{0}", "Ω (s⁻¹²), x₀", r"$\Omega$ (s$^{-12}$), x$_{0}$"),
        ("st5_3 x^2.5", "st5_3 x^2.5", r"st5\_3 x\textasciicircum{}2.5"),
    ],
)
def test_names_are_set_properly(name, shown, latex):
    assert text.typeset(name) == shown and text.latex(shown) == latex


def test_close_values_of_an_axis_stay_apart():
    assert numbers.digits_apart([1 / 3, 0.5, nan]) == 4
    assert numbers.setting(1 + 2e-9, numbers.digits_apart([1.0, 1 + 2e-9])) == "1.000000002"


def test_markdown_gets_no_markup_from_a_name():
    assert text.markdown("a|b\n<i>*c*</i> [d](e) $f$") == r"a\|b \<i\>\*c\*\</i\> \[d\](e) \$f\$"


def test_a_long_latex_table_is_split_without_losing_a_row():
    rows = [["one", str(k), Field(f"v{k}", "†" * (k == 7))] for k in range(100)]
    latex = Table("long", "Long", "Caption.", ["A", "B", "C"], rows, keys=2).latex()
    floats = latex.split(r"\begin{table}")[1:]
    assert [re.findall(r"v\d+", each) for each in floats] == [
        [f"v{k}" for k in range(start, min(start + ROWS_PER_FLOAT, 100))]
        for start in range(0, 100, ROWS_PER_FLOAT)
    ]
    assert all("one &" in each and "paths were lost" in each for each in floats)
