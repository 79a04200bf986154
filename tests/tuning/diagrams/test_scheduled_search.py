"""Tuning scheduled blocks, and checking them on other members."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from schedules import FLOWS, LOAD, MARGIN, frozen, known, known_pid, process, s, tuned_pi

import ensemble_ctrl as ec
from ensemble_ctrl import goals
from ensemble_ctrl.api.diagram_reading import read_specification
from ensemble_ctrl.api.goal_tuning import read_family
from ensemble_ctrl.blocks import PID, Custom, Dynamic, Free, Gain
from ensemble_ctrl.optimize.objective import Objective
from ensemble_ctrl.problem.limits import Limits
from ensemble_ctrl.tuning.diagrams.scaled_diagram import ScaledDiagram
from ensemble_ctrl.tuning.request import Request

PI = PID("y", "u", reference="r", kind="pi")
OWN_LOAD = goals.Step("u", "y", target=0, iae=lambda q: 1 / q**2)
BETWEEN = [0.6, 1.1, 1.9]


def members(flows=BETWEEN):
    return ec.EnsembleStateSpace.from_function(lambda q: ct.ss(process(q)), flows)


def late(q):
    return ec.delayed(process(q), 0.5 / q)


@pytest.mark.parametrize("objective", ["worst", pytest.param("mean", marks=pytest.mark.long)])
def test_a_pid_of_degree_2_gives_each_member_its_own_iae(objective):
    block = PID("y", "u", reference="r").scheduled("q", 2)
    design = ec.tune(process, block, LOAD, MARGIN, parameters=FLOWS, objective=objective)
    flows = np.linspace(0.5, 2, 16)
    own = (
        ec.tune_pid(process(1), max_sensitivity=1.6).report.worst_cost / flows**2
    )  # by a scale of time
    report = ec.check_goals(process, design, parameters=flows)
    assert_allclose(report.values[0], own, rtol=3e-3)
    assert report.values[1].max() < 1.001


@pytest.mark.long
@pytest.mark.parametrize(
    ("plant", "block", "limits"),
    [
        (late, PI, []),
        (
            lambda q: ct.frd(process(q), q * np.geomspace(1e-3, 1e2, 400), inputs="u", outputs="y"),
            PI,
            [],
        ),
        (process, Dynamic("y", "u", 2), [goals.PeakGain("y", "u", lambda q: 19 * q)]),
        (process, Custom(lambda k, i: -k - i / s, "y", "u", {"k": Free(1), "i": Free(0.5)}), []),
    ],
    ids=["dead time", "data", "Dynamic", "Custom"],
)
def test_any_block_and_any_member_reach_the_cost_of_one_plant(plant, block, limits):
    own = ec.tune(plant, block, OWN_LOAD, [MARGIN, *limits], parameters=[1]).report.worst_cost
    flows = np.linspace(0.5, 2, 7)
    design = ec.tune(plant, block.scheduled("q", 2), OWN_LOAD, [MARGIN, *limits], parameters=flows)
    assert design.report.met
    assert design.report.worst_cost == pytest.approx(own, rel=0.01)


@pytest.mark.long
def test_ranges_bring_the_members_that_a_schedule_needs():
    block = PID("y", "u", reference="r").scheduled("q", 3)
    design = ec.tune(process, block, OWN_LOAD, MARGIN, ranges={"q": (0.5, 2)})
    report = ec.check_goals(process, design, parameters=np.linspace(0.5, 2, 31))
    assert report.met
    assert report.worst_cost < 1.01 * ec.tune_pid(process(1), max_sensitivity=1.6).report.worst_cost


@pytest.mark.long
def test_a_schedule_stabilizes_what_no_fixed_gain_does():
    design = ec.tune(
        lambda b: ct.ss(1, b, 1, 0),
        Gain("y", "u").scheduled("b"),
        goals.PeakGain("y", "u"),
        goals.Poles(decay_rate=1),
        parameters=[-2, -1, 1, 2],
    )
    assert_allclose(design.blocks["Gain"].parameters["K"], [4, 2, -2, -4], rtol=1e-3)
    assert not ec.worst_case(lambda b: ct.ss(1, b, 1, 0), {"b": (-2, 2)}, design, samples=4).stable


@pytest.mark.long
def test_blocks_follow_their_own_variables_on_many_members():
    def plant(a, b):
        return ct.ss(np.zeros((2, 2)), np.diag([1 / a, 1 / b]), np.eye(2), 0)

    gains = [Gain("y[0]", "u[0]").scheduled("a"), Gain("y[1]", "u[1]").scheduled("b")]
    grid = [{"a": a, "b": b} for a in range(1, 6) for b in (1e3, 2e3, 3e3, 4e3, 5e3)]
    design = ec.tune(plant, gains, goals.Poles(decay_rate=2, max_frequency=2), parameters=grid)
    assert design.controller().input_labels == ["y[0]", "y[1]", "a", "b"]
    assert_allclose(frozen(design.controller(), 1.5, 4200).D, np.diag([3, 8400]), rtol=1e-3)


@pytest.mark.parametrize("plant", [process, late])
def test_gradients_agree_with_differences(plant):
    listed = [
        goals.PeakGain("u", "y", lambda q: (s + q) / (s + 1)),
        goals.Variance("u", "y", lambda q: q),
        goals.LoopMargins("u", sensitivity=lambda q: 1 + q / 9, members=[0, 3]),
    ]
    ensemble = read_family(plant, None, FLOWS)
    specification = read_specification(ensemble, PI.scheduled("q"), listed, 3)
    request = Request.read(ensemble.stack, "worst", 0.0, 9, None, Limits())
    scaled = ScaledDiagram(
        specification,
        request,
        {"PID": known(PI, kp=lambda q: q / 3, ki=lambda q: q / 20).blocks["PID"]},
    )
    x, objective = scaled.starts.given[0], Objective(scaled._problem(), barrier_weight=0.1)
    point, *near = objective.points([x, *(x + 1e-6 * np.eye(len(x))), *(x - 1e-6 * np.eye(len(x)))])
    highest = point.values.reshape(5, -1).argmax(axis=1) + len(point.values) // 5 * np.arange(5)
    ahead, behind = np.reshape([each.values[highest] for each in near], (2, len(x), -1))
    assert_allclose(point.gradients[highest], (ahead - behind).T / 2e-6, rtol=2e-3, atol=1e-4)


@pytest.mark.long
def test_every_check_gives_a_plant_the_controller_at_its_own_parameters():
    design, ensemble = tuned_pi(), members()
    loops = ec.check_loop(ensemble, design, delay=0.05)
    closed, report = design.closed_loop(ensemble), ensemble.evaluate(design)
    for k, q in enumerate(BETWEEN):
        gains = design.blocks["PID"].at(q=q).parameters
        controller = gains["kp"] + gains["ki"] / s
        poles = np.sort_complex(ct.feedback(process(q), controller).poles())
        for found in (
            report.poles[k],
            closed.members[k].poles(),
            design.closed_loop(process(q), q=q).poles(),
        ):
            assert_allclose(np.sort_complex(found), poles, rtol=1e-7)
        alone = ec.check_loop(process(q), controller, delay=0.05)
        assert (loops.max_sensitivity[k], loops.overshoot[k]) == pytest.approx(
            (alone.max_sensitivity[0], alone.overshoot[0]), rel=1e-5
        )
        assert report.values[1, k] == pytest.approx(
            ct.norm(ct.feedback(1, process(q) * controller), "inf") / 1.6, rel=1e-4
        )
    assert "suboptimality" in repr(ensemble.compare({"schedule": design, "one": ct.tf(1, 1)}))


def test_members_beyond_the_range_are_named():
    design, ensemble = tuned_pi(), members([0.3, 1])
    assert ensemble.evaluate(design).outside == (0,)
    assert "NOT met; member 0 outside the schedule's range" in repr(
        ec.check_goals(ensemble, design)
    )


@pytest.mark.long
def test_a_design_goes_on_from_a_schedule_and_back():
    fixed = ec.tune(process, PI, OWN_LOAD, MARGIN, parameters=FLOWS, K0=tuned_pi())
    again = ec.tune(process, PI.scheduled("q", 2), OWN_LOAD, MARGIN, parameters=FLOWS, K0=fixed)
    best = tuned_pi().report.worst_cost
    assert fixed.report.worst_cost > 2 * best
    assert again.report.worst_cost == pytest.approx(best, rel=1e-3)


def test_a_tuned_schedule_is_a_part_of_another_diagram():
    error = goals.Step("r0", "y", peak=1)
    parts = [tuned_pi().blocks["PID"], Gain("r0", "r", K=2)]
    peak = ct.step_response(tuned_pi().closed_loop(process(1), q=1)["y", "r"]).outputs.max()
    assert_allclose(ec.check_goals(members(), parts, error).values, 2 * peak, rtol=2e-3)


def test_goals_are_checked_on_a_schedule_from_scheduled_lqr():
    design = members(FLOWS).scheduled_lqr(on="q", feedback="output", integral_action="y")
    found = ec.check_goals(members(), design, MARGIN).values[0]
    assert_allclose(1.6 * found, ec.check_loop(members(), design).max_sensitivity, rtol=1e-6)


def test_operating_points_follow_the_schedule():
    points = [ct.OperatingPoint([0] * 3, [10 * q], [3 * q]) for q in FLOWS]
    system = known_pid(b=0.3, c=0).controller(sign=-1, operating_point=points)
    assert system.output(0, [0, 0, 0], [3.3, 3.3, 1.1]) == pytest.approx(11)
    assert_allclose(system.dynamics(0, [0, 0, 0], [3.3, 3.3, 1.1]), 0, atol=1e-12)


def test_export_checks_each_member_under_its_sampled_controller(tmp_path):
    with pytest.warns(ec.EnsembleWarning, match="reaches only .* on member 4"):
        tuned_pi().export(tmp_path / "c.json", dt=0.3)
    with pytest.raises(ec.NoStabilizingGainError, match="4 unstable"):
        tuned_pi().export(tmp_path / "c.h", dt=4, precision="float")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ec.tune([process(1)], PI.scheduled("q"), MARGIN), "no named parameters"),
        (
            lambda: ec.tune(process, PI.scheduled("q", 2), MARGIN, parameters=[1, 2]),
            "only 2 values",
        ),
        (lambda: ec.check_loop([process(1)], known_pid()), "scheduled on 'q'"),
        (lambda: members().certify(known_pid()), "needs one controller for all"),
        (lambda: known_pid().closed_loop(process(1)), "pass q="),
        (lambda: known_pid().closed_loop(members(), q=1), "only with a single plant"),
        (lambda: ec.SparseEnsemble([[[-1.0]]], [1]).evaluate(known_pid()), "K is scheduled"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
