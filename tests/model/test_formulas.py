"""The notation: formulas and distributions."""

import math

import numpy as np
import pytest
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, stats

from bayesid import InputError
from bayesid.model.notation.families import FAMILIES
from bayesid.model.notation.formula import parse_formula
from bayesid.model.notation.laws import parse_law_or_formula
from bayesid.model.notation.printing import value_of
from bayesid.model.parameters import Parameters

POINT = {"x": 0.7, "E": -1.3, "lambda": 2.1, "ω": 0.4, "gamma": 1.9, "I": 3.0}
SCOPE = {name: sympy.Symbol(name) for name in POINT}
UNARY = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "atan": math.atan, "-": lambda x: -x}
BINARY = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / (1 + ({})^2))": lambda a, b: a / (1 + b**2),
    "max({}, {})": max,
    "min({}, {})": min,
}
LAWS = {
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(0.5, 0.7)": stats.lognorm(0.7, scale=math.exp(0.5)),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "loguniform(0.1, 20)": stats.loguniform(0.1, 20),
    "halfnormal(2)": stats.halfnorm(scale=2),
    "exponential(3)": stats.expon(scale=1 / 3),
    "gamma(2.5, 4)": stats.gamma(2.5, scale=0.25),
    "beta(2, 5)": stats.beta(2, 5),
    "student_t(4, 1, 2)": stats.t(4, 1, 2),
    "laplace(1, 2)": stats.laplace(1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "normal(1, 2, lower=0)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "normal(sd=2, mean=1, upper=-3)": stats.truncnorm(-np.inf, -2, 1, 2),
}


def evaluate(text):
    return value_of(parse_formula(text, SCOPE), {SCOPE[name]: value for name, value in POINT.items()})


def larger(smaller):
    """Formulas as pairs of their text and their value."""
    unary = st.builds(
        lambda name, a: (f"{name}({a[0]})", UNARY[name](a[1])), st.sampled_from(list(UNARY)), smaller
    )
    forms = st.sampled_from(list(BINARY))
    return unary | st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), BINARY[form](a[1], b[1])), forms, smaller, smaller
    )


LEAVES = st.sampled_from(list(POINT.items())) | st.floats(0, 9).map(lambda number: (repr(number), number))


@given(st.recursive(LEAVES, larger, max_leaves=10))
def test_a_formula_has_the_value_that_arithmetic_gives(formula):
    assume(abs(formula[1]) < 1e4)
    assert evaluate(formula[0]) == pytest.approx(formula[1], rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/4/2", 1),
        ("1-2-3", -4),
        ("I × x²", 1.47),
        ("cos(pi)", -1),
    ],
)
def test_precedence(text, value):
    assert evaluate(text) == pytest.approx(value)


PIECES = [*POINT, *"+-*/^(),=. ", "**", "0", "9", "1e308", "log(", "sqrt(", "max(", "normal(", "lower"]


@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_text_is_parsed_or_refused_in_one_line(text):
    try:
        meaning = parse_law_or_formula(text, SCOPE)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(
            part.free_symbols <= {*SCOPE.values()} for part in getattr(meaning, "arguments", [meaning])
        )


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x for x in (1, 2)]",
        "x if x else 1",
        "9^9^9^9",
        "1/0",
        "(" * 500 + "x" + ")" * 500,
        "x+" * 3000 + "x",
    ],
    ids=range(8),
)
def test_code_and_oversized_formulas_are_refused(text):
    with pytest.raises(InputError):
        parse_formula(text, SCOPE)


@pytest.mark.parametrize(
    ("form", "function"),
    [
        ("atan(tanh({}))", lambda x: math.atan(math.tanh(x))),
        ("log(2 + sinh({}) * cosh({}))", lambda x: math.log(2 + math.sinh(x) * math.cosh(x))),
        ("sqrt(3 * cos(sin({}))^2)", lambda x: math.sqrt(3) * math.cos(math.sin(x))),
    ],
    ids=range(3),
)
def test_functions_of_what_would_take_hours_to_expand(form, function):
    inner = "(x/2 + I/9 + 0.3)^16 * (x - I/7 + 0.8)^16 * (x*I - 1.1)^16"
    assert evaluate(form.replace("{}", inner)) == pytest.approx(function(evaluate(inner)))


@pytest.mark.parametrize("text", LAWS)
def test_a_prior_is_scipys_distribution_carried_to_positions(text):
    parameters, known, normals = Parameters({"a": text}), LAWS[text], np.array([-2.0, -0.3, 1.5])
    values = parameters.draw(normals[:, None])
    np.testing.assert_allclose(values[:, 0], known.ppf(stats.norm.cdf(normals)))
    positions = parameters.positions(values)
    np.testing.assert_allclose(parameters.values(positions), values)
    mass = integrate.quad(
        lambda x: math.exp(parameters.values_and_log_priors(np.array([x]))[1][0]), *positions[[0, 2], 0]
    )
    assert abs(mass[0]) == pytest.approx(stats.norm.cdf(1.5) - stats.norm.cdf(-2))


def test_poisson_density_is_scipys():
    count, rate = sympy.symbols("count rate")
    log_density = value_of(FAMILIES["poisson"].log_density(count, rate), {count: 3.0, rate: 1.7})
    assert log_density == pytest.approx(stats.poisson.logpmf(3, 1.7))
