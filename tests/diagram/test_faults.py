"""A wrong diagram is refused before any search, by name."""

import math

import control as ct
import numpy as np
import pytest
from diagrams import motor, named, s

import ensemble_ctrl as ec
from ensemble_ctrl.blocks import PID, Custom, Dynamic, Free, Gain
from ensemble_ctrl.goals import Impulse, LoopMargins, PeakGain, Poles, Step, Variance
from ensemble_ctrl.tuning.tuning_problem import TuningProblem

OUTER, INNER = PID("position", "v", reference="r"), PID("speed", "u", reference="v", name="inner")
GOAL, LAG = Poles(decay_rate=1), named(1 / (s + 1) ** 2)


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    monkeypatch.delattr(TuningProblem, "evaluate")


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        ([PID("postion", "v", reference="r"), INNER], "reads 'postion', .* mean 'position'"),
        ([OUTER, PID("Speed", "u", reference="v")], "reads 'Speed', .* mean 'speed'"),
        ([PID("position", "v2", reference="r"), INNER], "nothing reads 'v2', .* 'PID'.* mean 'v'"),
        ([OUTER, PID("speed", "U", reference="v")], "no input of the plants depends on 'v'"),
        ([PID("speed", "uu", reference="r")], "nothing reads 'uu', .* mean 'u'"),
        ([PID("angle", "u", reference="r")], "'PID' measures 'angle', which nothing drives"),
        ([Gain(["position", "rate"], "u")], "no goal depends on what 'Gain' does with 'rate'"),
        ([INNER, Gain("position", "u")], "'u' is driven twice, by 'inner' and by 'Gain'"),
        ([INNER, Gain("position", "speed")], "'speed' is driven twice, by the plants and"),
        ([INNER, ct.summing_junction(["v", "position"], "v")], "loop through 'v' is ill-posed"),
        ([INNER, named(1 / (s + 1), "r", "v", 0.1)], "mixed time bases: .* dt = 0.1"),
        ([INNER, named(1 / s, "speed", "sum")], "no control depends on .* pole at 0"),
        ([named(1 / (s + 1), "speed", "x")], "drives none of the plants' inputs, 'u', 'load'"),
        ([INNER, Gain("position", "v", name="inner")], "two blocks have the name 'inner'"),
        ([Gain("speed", "u", K=-1)], "no parameter to tune"),
        ([Dynamic("speed", "u", 40)], "1,681 parameters; the limit is 1,000"),
        ([Dynamic("speed", "u", 10**6)], "states, and the limit is 400"),
        ([Gain("speed", "u", K=[1, 2])], "block 'Gain': K must be 1-by-1"),
        ([Gain("speed", "u", K=Free(3, 0, 1))], "K must have low <= start <= high"),
        ([PID("speed", "u", kind="pi", kd=1)], "kind='pi' has no kd"),
        ([PID("speed", "u", b=0.5)], "b weighs the set point, so it needs a reference"),
        ([PID("speed", "u", Tf=0)], "needs a filter"),
        ([PID("speed", "u", kp=0)], "needs a filter"),
        ([PID("speed", "u", reference="r", b=[1, 1])], "b must be a number"),
        ([PID("speed", "u", reference=["r", "w"])], "reference must name a signal for each"),
        ([Custom(lambda k: [[k, k]], "speed", "u", {"k": None})], "that is 1-by-1"),
        ([Custom(lambda k: k * s, "speed", "u", {"k": None})], "improper"),
        ([Custom(lambda k: ct.tf(k, [1, 0], 1), "speed", "u", {"k": 1})], "mixed time bases"),
    ],
)
def test_wrong_blocks(controller, message):
    with pytest.raises(ValueError, match=message):
        ec.tune(motor(1), controller, GOAL)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (Step("r", "positon", peak=1), "'Step r to positon' names .* mean 'position'"),
        (PeakGain("r", "u", opening="V"), "names the signal 'V'.* mean 'v'"),
        (PeakGain("r", "u", opening="load"), "opens the loop at 'load', which nothing drives"),
        (PeakGain("u", "r"), "has no path: the diagram does not lead from 'u' to 'r'"),
        (PeakGain("r", "speed", opening="u"), "has no path: .* when it is opened at 'u'"),
        (LoopMargins("r", disk=1), "needs a loop, but none passes 'r'"),
        (LoopMargins("position", disk=1, opening="v"), "needs a loop"),
        (Poles(damping=0.5, opening="u"), "its opening leaves no loop closed"),
        (Step("r", ["u", "v"], peak=1), "one input and one output"),
        (PeakGain("r", "u", ct.tf(1, [1, 0], 0.1)), "mixed time bases: its limit has dt = 0.1"),
        (Poles(damping=0.5, members=3), "for members of the goal 'Poles'"),
        (Poles(damping=0.5, members={"k": 1}), "no parameter 'k'; pass the plants"),
    ],
)
def test_wrong_goals(goal, message):
    with pytest.raises(ValueError, match=message):
        ec.tune(motor(1), [OUTER, INNER], goal)


@pytest.mark.parametrize(
    ("block", "goal", "reason"),
    [
        (PID("y", "u", kind="pd"), PeakGain("y", "y", s), "towards zero frequency"),
        (PID("y", "u"), PeakGain("y", "y", s**2), "towards zero frequency"),
        (PID("y", "u"), PeakGain("y", "u", 1 / s), "at high frequency"),
        (Dynamic("y", "u", 2), PeakGain("u", "u", 1 / (s + 1)), "at high frequency"),
        (PID("y", "u"), Variance("y", "u"), "reaches its output directly"),
        (Gain("y", "u"), Variance("y", "u"), "reaches its output directly"),
        (PID("y", "u"), Impulse("y", "u", peak=1), "there is no peak"),
        (PID("y", "u"), Step("u", "y", iae=1), "does not end exactly at target=1"),
        (Dynamic("y", "u", 1), PeakGain("y", "y", s**2), "towards zero frequency"),
        (Gain("y", "u"), Step("u", "y", target=0, iae=1), "does not end exactly at target=0"),
    ],
)
def test_goals_that_are_infinite_under_every_controller(block, goal, reason):
    with pytest.raises(ValueError, match=f"'{goal.name}' is infinite under every .*{reason}"):
        ec.tune(LAG, block, goal)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Gain(1, "u"), TypeError, "inputs must be a signal's name"),
        (lambda: Gain(["y", "y"], "u"), ValueError, "names a signal twice"),
        (lambda: Gain("y", "u", name=1), TypeError, "name must be text"),
        (lambda: Custom(LAG, "y", "u", {"k": 1}), TypeError, "a system needs no block"),
        (lambda: Custom(abs, "y", "u", [1]), TypeError, "parameters must be a dict"),
        (lambda: Step("r", "y"), TypeError, "Step needs a limit: one or more of iae, "),
        (lambda: Step("r", "y", target=0, overshoot=5), ValueError, "in percent of target"),
        (lambda: Step("r", "y", target=[1, 1], peak=1), TypeError, "one number"),
        (lambda: Variance("r", "y", 0), ValueError, "limit must be positive"),
        (lambda: Variance("r", "y", name=2), TypeError, "name must be text"),
        (lambda: PeakGain("r", "y", motor(1)), TypeError, "one input and one output"),
        (lambda: PeakGain("r", "y", 0 * s), ValueError, "zero at every frequency"),
        (lambda: PeakGain("r", "y", ct.frd([1, 0], [1, 2])), ValueError, "positive frequencies"),
        (lambda: PeakGain("r", "y", band=1), TypeError, "band must be two frequencies"),
        (lambda: PeakGain("r", "y", band=(2, 1)), ValueError, "low <= high"),
        (lambda: LoopMargins("u", sensitivity=0.9), ValueError, "not in dB"),
        (lambda: LoopMargins("u", disk=6), ValueError, "below 2"),
        (lambda: Poles(damping=70), ValueError, "at most 1"),
        (lambda: ec.tune(LAG, Gain("y", "u")), ValueError, "there is no goal"),
        (lambda: ec.tune(LAG, Gain("y", "u"), "iae"), TypeError, "minimize must hold goals"),
        (lambda: ec.tune(LAG, [Gain("y", "u"), 2], GOAL), TypeError, r"controller\[1\] must be"),
        (lambda: ec.tune(LAG, Gain("y", "u"), GOAL, K0=1), TypeError, "K0 must be a design"),
        (lambda: ec.tune(motor, Gain("y", "u"), GOAL), TypeError, "needs parameters"),
        (lambda: ec.check_goals(LAG, PID("y", "u", kp=1), GOAL), ValueError, "value for ki, kd"),
        (
            lambda: ec.tune(ct.c2d(LAG, 1), Gain("y", "u"), PeakGain("u", "y", band=(4, 5))),
            ValueError,
            "above the Nyquist frequency",
        ),
    ],
)
def test_wrong_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("controller", "message"),
    [
        (named(9 / (s + 1), "e", "u"), "closes no loop: it reads 'e'"),
        (ct.ss([], [], [], [[-1, -1]], inputs=["speed", "x[2]"], outputs="u"), "the state 'x"),
        ([named(1 / s, "speed", "fb_u")], r"drives none .* controller\(sign=-1\)"),
        (ct.ss([], [], [], np.ones((1, 4)), outputs="fb_u"), r"4 inputs.* controller\(sign=-1\)"),
        (Custom(lambda k: math.sqrt(k - 0.99), "speed", "u", {"k": None}), "give Free bounds"),
    ],
)
def test_a_loop_that_is_not_the_one_meant_is_never_checked(controller, message):
    with pytest.raises(ValueError, match=message):
        ec.check_goals(motor(1), controller, GOAL)


def test_no_loop_is_left_open_to_make_a_goal_finite():
    with pytest.raises(ValueError, match="does not end exactly at target=0"):
        ec.tune(
            motor(1), Gain(["position", "speed"], "u"), Step("load", "position", target=0, iae=1)
        )
