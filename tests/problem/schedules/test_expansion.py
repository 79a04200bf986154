"""A matrix function as a sum over an extended basis, and schedules that are joined."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ensemble_ctrl.problem.schedules.expansion import expansion, sample_points
from ensemble_ctrl.problem.schedules.schedule_basis import make_scheduling
from ensemble_ctrl.problem.schedules.scheduling import merged

LINE = make_scheduling([1, 3], "a", 1, None)


def entries(*functions):
    return lambda p: np.stack([f(*p.T) + 0 * p[:, 0] for f in functions], axis=1)[:, None]


def expanded(function, scheduling):
    with np.errstate(divide="ignore"):
        return expansion(function(sample_points(scheduling)), scheduling, "it")


def test_a_sum_of_the_terms_needs_no_others():
    found = expanded(entries(lambda a: 3 * a, lambda a: 0.1), LINE)
    assert found.scheduling.basis == LINE.basis
    assert_array_equal(found.matrices[:, 0, 1], [0.1, 0])


@settings(max_examples=8, deadline=None)
@given(st.floats(-0.8, 5), st.floats(-4, 4))
def test_smooth_functions_are_met_between_the_points_with_small_coefficients(shift, rate):
    function = entries(lambda a: 1e6 / (a + shift), lambda a: 1e-6 * np.exp(rate * a))
    found, p = expanded(function, LINE), np.linspace(1, 3, 999)[:, None]
    sizes = np.abs(function(p)).max(axis=0)
    assert (np.abs(found.at(p) - function(p)) < 1e-8 * sizes).all()
    assert (np.abs(found.at(p.astype(np.float32)) - function(p)) < 1e-4 * sizes).all()


def test_two_variables():
    plane = make_scheduling([{"a": a, "b": b} for a in (1, 2) for b in (0, 1)], ["a", "b"], 1, None)
    function, p = entries(lambda a, b: np.exp(-a * b) / a), np.array([[1.3, 0.9], [2, 0.1]])
    assert_allclose(expanded(function, plane).at(p), function(p), rtol=1e-8)


@pytest.mark.parametrize("function", [lambda a: 1 / (a - 2), lambda a: np.sign(a - 1.7)])
def test_a_pole_or_a_jump_is_refused_with_its_place(function):
    with pytest.raises(
        ValueError, match=r"it is not finite, or changes too abruptly.*near a = [12]"
    ):
        expanded(entries(function), LINE)


def test_joined_schedules_keep_their_own_ranges():
    other = make_scheduling(
        [{"b": 1, "a": 2}, {"b": 4, "a": 9}], ["b", "a"], 1, [lambda b: b, lambda a: math.sqrt(a)]
    )
    both = merged([LINE, other])
    assert both.names == ("a", "b")
    terms = both.terms(np.array([[1.0, 2], [9, 7]]))
    for wanted in ([-1, 1], [2, 4], [math.sqrt(2), 3]):
        assert np.isclose(terms.T, wanted).all(axis=1).any()
