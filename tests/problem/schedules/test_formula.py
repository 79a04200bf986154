"""Formulas say what the function that they were traced from computes, and nothing else runs."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ensemble_ctrl.problem.schedules.formula import DEEPEST, FUNCTIONS, evaluate, parse, traced

POINTS = np.random.default_rng(0).uniform(0.2, 3, (20, 2))


def accumulated(p):
    total = p[0] * 2
    total += p[1]
    return total * p[0]


TRACEABLE = [
    lambda p: 3,
    lambda p: 1 / p[0] - (p[1] - 2) / -4,
    lambda p: -(p[0] ** 2) + 2 ** p[1] + p[0] ** -1.5,
    lambda p: abs(np.float64(1) - p[0]) * np.square(p[1]) + np.reciprocal(p[0]),
    lambda p: np.clip(p[0], 1, 2) + np.interp(p[1], [0.5, 1, 2, 2.5], [3, -1, -1, 7]),
    accumulated,
    *(lambda p, f=f: f(*p[: f.nin]) for f in FUNCTIONS.values()),
]


@pytest.mark.parametrize("function", TRACEABLE)
def test_a_formula_has_the_values_of_its_function(function):
    values = evaluate(parse(traced(function, 2), 2), POINTS)
    assert_allclose(values, [function(p) for p in POINTS], rtol=1e-13)


def doubling(p):
    x = p[0]
    for _ in range(100):
        x = x * x
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda p: math.sqrt(p[0]),
        lambda p: 1 if p[0] else 0,
        lambda p: float(p[0] == 2),
        lambda p: max(p[0], 1),
        lambda p: np.where(p[0] > 1, 1, 0),
        lambda p: p[0] * 1j,
        lambda p: p[0] + math.inf,
        lambda p: np.sum(p[0]),
        doubling,
    ],
)
def test_what_no_formula_says_is_not_traced(function):
    assert traced(function, 1) is None


@pytest.mark.parametrize(
    "text",
    ["p[1]", "p[-1]", "q", "p", "print(1)", "p.T", "sqrt(1, 2)", "1e999", "'1'", "1 +", "(" * 999],
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="not a formula"):
        parse(text, 1)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_are_kept_to_the_last_bit(number):
    assert parse(traced(lambda p: p[0] * number, 1), 1) == ("*", (0, number))


def test_single_precision_stays_single():
    assert evaluate(parse("1.0 / p[0]", 1), np.float32([3])) == np.float32(1 / 3)


def test_the_longest_sum_is_evaluated_and_a_longer_one_is_refused():
    assert evaluate(parse("p[0]" + "+p[0]" * DEEPEST, 1), np.array([2.0])) == 2 * (DEEPEST + 1)
    for text in ("p[0]" + "+1" * (DEEPEST + 1), "1" + "*1" * 2400, "p[0]" + " " * 5000):
        with pytest.raises(ValueError, match="too long"):
            parse(text, 1)


PIECES = [
    *"+-*/(),[] .1ej#'\0",
    "p[0]",
    "p[True]",
    "2.5",
    "9" * 400,
    "pow(",
    "fmin(",
    "sqrt(",
    "**",
]


@pytest.mark.long
@settings(max_examples=200)
@given(st.integers(0, 30), st.integers(0, 4), st.sampled_from(PIECES))
def test_a_changed_formula_is_refused_or_means_what_python_does(at, length, piece):
    text = "fmin(p[0], 2.0) * 3.0 - 1 / p[1]"
    text = text[:at] + piece + text[at + length :]
    try:
        tree = parse(text, 2)
    except ValueError:
        return
    with np.errstate(all="ignore"):
        wanted = eval(text, {"p": list(POINTS[0]), **FUNCTIONS})
        assert_allclose(evaluate(tree, POINTS[0]), wanted)
