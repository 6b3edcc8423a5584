import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbexp.config.expressions import FUNCTIONS, Expression
from rbexp.config.formulas import canonical, trial
from rbexp.config.places import OF_TWO_POINTS

X = np.array([[0.3, -0.2, 0.5], [0.1, 0.7, -0.4], [-0.6, 0.2, 0.9]])
VALUES = [
    ("x[0, 1] + x[-1, -1] * t", -0.2 + 0.9 * 2),
    ("-x[0, 0]**2 + 2**-1 + t**2.0 / t**0.5", -0.09 + 0.5 + 2**1.5),
    ("(x @ x.T)[0, 0] + transpose(x)[0, 1]", 0.38 + 0.1),
    ("sum(x[:2, 1]) + x[::-1, 0][0] + mean(x[0]) + prod(x[0])", 0.5 - 0.6 + 0.2 - 0.03),
    ("[1, t, -.5] @ x[0] + dot(x[0], x[1])", 0.3 - 0.4 - 0.25 - 0.31),
    ("trace([[1, 0], [t, 3]] @ eye(2) + zeros(2, 2))", 4),
    ("min(abs(x)) + max(x[0, 1], 0) + max(x) + min(t, 1, 3)", 0.1 + 0 + 0.9 + 1),
    ("sum(x, axis=0)[0] + norm(x[0]) + norm(x, axis=1)[0]", -0.2 + 2 * 0.38**0.5),
    ("(x[0, 0] > 0) + (x[0, 0] > 0) + (0 < t <= 1) + where(t >= 2, 10, 20)", 12),
    ("det(diag([1, 2, t])) + trace(inv(x) @ x) + diag(x)[1]", 4 + 3 + 0.7),
    ("cross([1, 0, 0], [0, t, 0])[2] + outer(x[0], x[1])[2, 1] + reshape(x, 9)[3]", 2.45),
    ("clip(t, 0, 1) + minimum(t, 3) + maximum(t, 3) + sign(-t) + sqrt(t * 8)", 9),
    ("log(exp(t) * e) + log1p(e - 1) + sin(pi / 2) + cos(pi) + tan(pi / 4)", 5),
    ("arccos(0.5) + arcsin(0.5) + arctan(1) + arctan2(t, t)", np.pi),
    ("arcsinh(sinh(t)) + arccosh(cosh(t)) + arctanh(tanh(t))", 6),
    ("logm(expm(x))[0, 1] + sqrtm(t * t * eye(2))[0, 0]", -0.2 + 2),
    ("eigvalsh([[0, t], [t, 0]])[0] + svdvals([[0, 3], [t, 0]])[0]", -2 + 3),
]


def expression(text):
    return Expression(canonical(text, ("x", "t")), ("x", "t"))


@pytest.mark.parametrize(("text", "value"), VALUES)
def test_values_in_numpy(text, value):
    assert expression(text)(X, 2.0) == pytest.approx(value)
    assert trial(expression(text).text, {"x": X, "t": 2}) == pytest.approx(value)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_values_in_jax_keep_the_float_type(dtype):
    together = expression(f"[{', '.join(text for text, _ in VALUES)}]")
    with jax.enable_x64(True):
        result = jax.jit(together)(X.astype(dtype), 2.0)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, [v for _, v in VALUES], rtol=1e4 * np.finfo(dtype).eps)


def test_every_function_is_tried_and_documented(repository):
    manual = (repository / "docs/config.md").read_text(encoding="utf-8")
    for name in FUNCTIONS:
        assert name in OF_TWO_POINTS or any(f"{name}(" in text for text, _ in VALUES), name
        assert f"`{name}`" in manual or f"`{name}(" in manual, name


def test_inverse_functions_forgive_rounding_but_not_a_wrong_radius():
    assert expression("arccos(x[0]) + arccosh(1 / x[0])")(np.array([1 + 1e-12]), 0) == 0
    assert np.isnan(trial("arccos(x[0])", {"x": [1.001]}))


def test_spelling_does_not_matter():
    assert expression(" x[0,0]**2.0 \n\N{MINUS SIGN} (.5)") == expression("x[0, 0] ** 2 - 0.5")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x[0, 0] +", "syntax error"),
        ("sqr(t)", "unknown function 'sqr'; did you mean 'sqrt'?"),
        ("y[0]", "unknown name 'y'"),
        ("t^2", r"write \*\*"),
        ("0,5 * t", "stray comma"),
        ("x.sum()", r"write sum\("),
        ("x.__class__", "attribute .__class__ is not allowed"),
        ("np.load('a.npy')", "attribute .load is not allowed"),
        ("__import__('os')", "unknown function"),
        ("open('notes.txt')", "unknown function"),
        ("(lambda: 1)()", "not allowed"),
        ("[k for k in x]", "not allowed"),
        ("sum(*x)", "not allowed"),
        ("(t := 1)", "not allowed"),
        ("f'{t}'", "not allowed"),
        ("'text'", "not a real number"),
        ("sum(x, out=x)", "keyword out"),
        ("abs(x, x)", "takes 1 argument"),
        ("x[t]", "index must be a whole number"),
        ("x[0.5]", "index must be a whole number"),
        ("x[3, 0]", r"x\[3, 0\]: index out of range for shape \(3, 3\)"),
        ("(x @ x)[0, -4]", "out of range"),
        ("sum(x[0:4])", "out of range"),
        ("sum(x[2:1])", "out of range"),
        ("x[0, 0, 0]", "too many indices"),
        ("x @ [1, 2]", "shapes do not fit"),
        ("sum(x, axis=2)", "out of bounds"),
        ("[x, x]", "two axes"),
        ("eye(1000000)", "1 to 100,000"),
        ("zeros(3000, 3000)", "4,000,000 entries"),
        ("1e999", "too large"),
        ("abs(" * 101 + "t" + ")" * 101, "deeper than the limit"),
        ("(" * 1000 + "t" + ")" * 1000, "deeper than the limit"),
        ("-" * 9000 + "t", "deeper than the limit"),
        ("t+" * 4000 + "t", "deeper than the limit"),
        ("t + " * 4000 + "t", "longer than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(ValueError, match=cause):
        trial(expression(text).text, {"x": X, "t": 0})


def test_the_deepest_allowed_expression_runs():
    assert expression("abs(" * 100 + "t" + ")" * 100)(X, -2.0) == 2


def test_huge_powers_and_singular_matrices_give_floats():
    assert trial("9 ** 9 ** 9 ** 9", {}) == np.inf
    assert np.isnan(trial("trace(inv(x - x))", {"x": X}))


PIECES = [*"xt()[],:+-*/@<. 019", "**", ".T", "sum(", "max(", "eye(", "diag(", "axis=", "x[0]"]


@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_is_evaluated_or_refused(text):
    try:
        checked = expression(text)
        value = trial(checked.text, {"x": X, "t": 1})
    except ValueError:
        return
    assert expression(checked.text) == checked
    assert value.dtype == float
