"""The members, ranges and controllers that `tune` and `check_goals` take."""

import control as ct
import numpy as np
import pytest
from diagrams import motor, motor_cascade, motor_design, named, s
from helpers import vanes
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.blocks import Gain
from ensemble_ctrl.goals import LoopMargins, PeakGain, Poles, Step, Variance


def integrator(k):
    return named(k / s)


@pytest.mark.parametrize("members", [1, [1], [False, True, False], {"k": 2}])
def test_a_goal_applies_to_its_members_alone(members):
    limit = Poles(max_frequency=6, members=members)
    design = ec.tune(integrator, Gain("y", "u"), Poles(decay_rate=1), limit, parameters=[1, 2, 4])
    wanted = np.array([[1 / 3, 1 / 6, 1 / 12], [0, 1, 0]])
    assert design.report.values == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(ValueError, match="no member has the parameters {'k': 3.0}"):
        ec.check_goals(design.ensemble, design, Poles(damping=1, members={"k": 3}))


def test_the_mean_cost_follows_the_weights():
    """A member's variance is ``(1 + K^2) / (2 k K)``."""
    plants = [named(ct.ss(0, [[k, 1]], 1, 0), ["u", "w"]) for k in (1, 4)]
    goal = [Variance("w", ["y", "u"])]
    design = ec.tune(
        plants, Gain("y", "u"), goal, objective="mean", weights=[1, 3], parameters=[1, 4]
    )
    assert design.report.mean_cost == pytest.approx(1 / 4 + 3 / 16, rel=1e-6)


def bump(p, q=0.0):
    """The gain is highest at p = 0.3, which is neither a corner nor the centre."""
    return named(ct.ss(0, (2 - (p - 0.3) ** 2) * (1 + q), 1, 0))


@pytest.mark.long
def test_ranges_add_the_worst_plant_between_the_corners():
    design = ec.tune(
        bump, Gain("y", "u"), Poles(decay_rate=1), Poles(max_frequency=4), ranges={"p": (0, 1)}
    )
    assert -2 <= design.blocks["Gain"].parameters["K"] < -1.99
    assert design.ensemble.parameters[-1]["p"] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.long
def test_under_ranges_a_goal_holds_wherever_its_values_do():
    limit, ranges = Poles(max_frequency=4, members={"q": 0.25}), {"p": (0, 1), "q": (0, 1)}
    design = ec.tune(bump, Gain("y", "u"), Poles(decay_rate=1), limit, ranges=ranges)
    assert -1.6 <= design.blocks["Gain"].parameters["K"] < -1.59


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [(0, {}, "must be a dict of values of 'p'"), (None, {"weights": [1]}, "leave them out")],
)
def test_what_ranges_do_not_take(members, options, message):
    with pytest.raises(ValueError, match=message):
        ec.tune(
            bump, Gain("y", "u"), Poles(damping=1, members=members), ranges={"p": (0, 1)}, **options
        )


def test_an_earlier_design_is_continued():
    first, goal = motor_design(), PeakGain("load", "position")
    limit = LoopMargins("speed", sensitivity=1.35, opening="v")
    second = ec.tune(first.ensemble, motor_cascade(), goal, limit, K0=first)
    assert second.report.worst_cost < first.report.worst_cost
    assert second.report.values[1].max() == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="K0 has no block with the name"):
        ec.tune(first.ensemble, Gain("speed", "u"), Poles(damping=1), K0=first)


def test_a_design_is_checked_on_other_plants_also_without_names():
    design, plant = motor_design(), motor(9)
    unnamed = ct.ss(plant.A, plant.B, plant.C, plant.D)
    report = ec.check_goals(unnamed, design)
    assert (report.minimized, report.goals[0].name) == (1, "PeakGain load to position")
    assert np.array_equal(
        report.values, ec.check_goals(plant, list(design.blocks.values()), report.goals).values
    )
    with pytest.raises(ValueError, match="reads 'position', 'speed', which the plants lack"):
        ec.check_goals(named(1 / s), design)


def test_any_design_or_system_is_checked():
    plants = [ec.models.oscillator(damping)["position", :] for damping in (0.5, 1)]
    goal, lqg = LoopMargins("force", sensitivity=2), ec.tune_lqg(plants, 1, 1, 1, 1, order=1)
    wanted = ec.check_loop(plants, lqg).max_sensitivity / 2
    for controller in (lqg, lqg.controller(), lqg.controller(sign=-1), [lqg.controller(sign=-1)]):
        assert ec.check_goals(plants, controller, goal).values[0] == pytest.approx(wanted)
    servo = ec.tune_lqr(plants, integral_action=[1, 0])
    report = ec.check_goals(plants, servo, [goal, Step("r", "position", overshoot=1)])
    loops = ec.check_loop(plants, servo)
    assert report.values == pytest.approx(
        np.array([loops.max_sensitivity / 2, loops.overshoot]), abs=5e-3
    )


def test_a_dead_time_or_a_schedule_is_never_left_out():
    plants, goal = [1 / (s + 1)], Poles(decay_rate=1)
    with pytest.raises(ValueError, match="designed with a dead time"):
        ec.check_goals(plants, ec.tune_pid(plants, kind="pi", delay=1), goal)
    design = vanes().scheduled_lqr(on="speed")
    assert_allclose(ec.check_goals(vanes(), design, goal).values[0], 1 / design.report.decay_rate)
    with pytest.raises(ValueError, match="scheduled on 'speed'"):
        ec.check_goals(vanes().members, design, goal)


def test_members_without_any_goal_are_named():
    goal = Poles(decay_rate=1, max_frequency=2, members=0)
    design = ec.tune([1 / s, 1 / (s - 1)], Gain("y", "u"), goal)
    assert design.notes == ("No goal applies to member 1, which may be barely stable.",)


def test_a_set_point_that_no_goal_excites_is_not_taken_for_a_slip():
    pid = ec.blocks.PID("speed", "u", reference="speed_r", kind="p", kp=1)
    probe = ct.summing_junction(["speed_r", "-speed"], "speed_e")
    filtered = [named(1 / (s + 1), "r[0]", "speed_r"), named(ct.tf(2, 1), "speed", "e[0]")]
    for others in ([probe], filtered):
        assert ec.check_goals(named(1 / s, "u", "speed"), [pid, *others], Poles(damping=0.5)).met
