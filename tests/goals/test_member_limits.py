"""Limits that are functions of a member's parameters."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from schedules import process, s

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals

FLOWS = [0.7, 1, 1, 1.6]
CONTROLLER = ct.tf([0.4, 0.2], [1, 0])
MAKERS = {
    "iae": lambda x: goals.Step("u", "y", target=0, iae=x),
    "overshoot": lambda x: goals.Step("y", "u", target=-1, overshoot=x, peak=2),
    "tolerance": lambda x: goals.Impulse("u", "y", settling_time=9, tolerance=x),
    "gain": lambda x: goals.PeakGain("u", "y", x),
    "mu": lambda x: goals.Mu("u", "y", [1], x),
    "variance": lambda x: goals.Variance("u", "y", x),
    "margins": lambda x: goals.LoopMargins("u", disk=x, phase_margin=30),
    "poles": lambda x: goals.Poles(decay_rate=x, max_frequency=9),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_each_member_is_checked_against_its_own_limit(make):
    found = ec.check_goals(process, CONTROLLER, make(lambda q: q / 5), parameters=FLOWS)
    alone = [ec.check_goals(process(q), CONTROLLER, make(q / 5)).values[0, 0] for q in FLOWS]
    assert_allclose(found.values[0], alone, rtol=1e-6)


def integrator(b, k=1):
    return ct.tf(b * k, [1, 0], inputs="u", outputs="y")


@pytest.mark.long
@pytest.mark.parametrize(
    ("limit", "gain"),
    [
        (goals.Poles(decay_rate=lambda b: b**2, max_frequency=99), 3),
        (goals.Variance("u", "y", lambda b: 1 / b), 4.5),
        (goals.Step("u", "y", peak=lambda b: 1 / b), 3),
        (goals.PeakGain("y", "y", lambda b: s / b**2), 3),
        (goals.PeakGain("u", "y", lambda b: b / (s + b * b)), 3),
        (goals.Step("y", "y", target=0, settling_time=lambda b: 1 / b**2, tolerance=np.exp(-1)), 3),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_the_search_keeps_each_member_to_its_own(limit, gain):
    effort = goals.PeakGain("y", "u")
    design = ec.tune(integrator, blocks.Gain("y", "u"), effort, limit, parameters=[1, 3, 2])
    assert design.blocks["Gain"].parameters["K"] == pytest.approx(-gain, rel=3e-3)
    assert design.report.values[1].argmax() == 1


@pytest.mark.parametrize(
    "function",
    [lambda k, b: b * k, lambda k: 2 * k, lambda **p: p["b"] * p["k"], lambda k, c=2: c * k],
)
def test_a_function_takes_the_parameters_that_it_names(function):
    goal, values = goals.Poles(decay_rate=function), [{"b": 2, "k": 3}, {"b": 2, "k": 5}]
    assert_allclose(ec.check_goals(integrator, ct.tf(1, 1), goal, parameters=values).values, 1)


def test_it_is_called_only_for_the_members_of_its_goal():
    goal = goals.Poles(decay_rate={2: 4.0}.__getitem__, members=1)
    assert_allclose(
        ec.check_goals(integrator, ct.tf(1, 1), goal, parameters=[1, 2]).values, [[0, 2]]
    )


def test_a_design_with_a_lambda_pickles_with_its_members_limits():
    goal, gain = goals.Poles(decay_rate=lambda b: b, max_frequency=4), blocks.Gain("y", "u")
    design = ec.tune(integrator, gain, goal, parameters=[1, 2])
    stored = pickle.loads(pickle.dumps(design))
    assert_allclose(ec.check_goals(stored.ensemble, stored).values, design.report.values)
    assert ec.check_goals(integrator, copy.deepcopy(design), parameters=[3]).stable
    with pytest.raises(ValueError, match="could not be pickled.*pass the goals again"):
        ec.check_goals(integrator, stored, parameters=[3])
    assert "(limit of member" in ec.plot_goals(stored)[0].get_title()


@pytest.mark.parametrize(
    ("function", "parameters", "message"),
    [
        (lambda b: 2 - b, [1, 3], "'Poles' on member 1: decay_rate must be"),
        (lambda b: None, [1], "returned None"),
        (lambda v: v, [{"b": 1, "k": 1}], "takes 'v', but the members' parameters are 'b', 'k'"),
        (lambda b: b, None, "the members have no parameters"),
    ],
)
def test_a_bad_function_is_refused(function, parameters, message):
    plants = integrator if parameters else [integrator(1)]
    with pytest.raises((TypeError, ValueError), match=message):
        ec.check_goals(plants, ct.tf(1, 1), goals.Poles(decay_rate=function), parameters=parameters)
