"""A tuned diagram as a controller, a closed loop, a table and a file."""

import pickle

import control as ct
import numpy as np
import pytest
from diagrams import along, motor, motor_design, named, parts_of, s
from helpers import swept_peak
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals


@pytest.mark.long
def test_the_controller_and_the_closed_loop_are_those_of_the_blocks(dt):
    design, plant = motor_design(dt / 10), motor(1.2, dt / 10)
    wanted = along(parts_of(design, plant), ["r", "load", "u"], ["position", "speed", "v", "u"])
    assert_allclose(design.closed_loop(plant)(2j), wanted(2j), atol=1e-10)
    controller = design.controller(sign=-1)
    assert (controller.input_labels, controller.dt) == (["position", "speed", "r"], dt / 10)
    by_name = ct.interconnect(
        [plant, controller], inputs=["r", "load"], outputs=["position", "speed"]
    )
    assert_allclose(by_name(2j), wanted(2j)[:2, :2], atol=1e-10)
    assert_allclose(design.controller()(2j), -controller(2j))
    assert_allclose(np.poly(design.closed_loop(plant[:, "u"]).poles()), np.poly(wanted.poles()))


@pytest.mark.long
def test_the_other_checks_take_it():
    design, plant = motor_design(), motor(1.5)
    S = along(parts_of(design, plant), "u", "u")
    assert ec.check_loop([plant], design).max_sensitivity == pytest.approx(swept_peak(S))
    assert design.ensemble.disk_margins(design).disk_margin.min() > 0.5
    assert_allclose(design.ensemble.evaluate(design).cost, design.report.cost)
    worst = ec.worst_case(motor, {"inertia": (1, 2)}, design, samples=4)
    assert worst.cost == pytest.approx(ec.check_goals(motor(2), design).worst_cost)


def test_the_table_has_every_figure_in_its_own_units():
    lines = repr(design := motor_design()).splitlines()
    assert lines[0] == "Design by tune for 2 members: u from position, speed, r"
    assert lines[2].startswith("    kp = 2, ki = 0.5, kd = 0")
    assert lines[-1].split()[-6:] == ["1.3", "<=", "1.3", "0", "1", "binds"]
    assert design._repr_html_().count("<table") == 2


def test_names_stay_text():
    goal = goals.Poles(damping=0.5, name="<b>$x$")
    report = ec.check_goals(named(1 / s), blocks.Gain("y", "u", K=-1), goal)
    assert "&lt;b&gt;$x$" in report._repr_html_()


def test_a_design_with_a_lambda_pickles():
    block = blocks.Custom(lambda k: -k, "y", "u", {"k": blocks.Free(1, 0, 2)})
    design = ec.tune(named(1 / s), block, goals.PeakGain("y", "y", s))
    again = pickle.loads(pickle.dumps(design))
    assert repr(again) == repr(design)
    assert again.blocks["Custom"].parameters == pytest.approx({"k": 2})
    point = ct.OperatingPoint([3], [0.5], [3])
    assert again.controller(sign=-1, operating_point=point).output(0, [], [4]) == pytest.approx(
        -1.5
    )


def test_a_file_has_the_sampled_controller_and_is_checked(tmp_path):
    design, path = motor_design(), tmp_path / "cascade.json"
    design.export(path, dt=0.002, method="tustin")
    wanted = ct.c2d(design.controller(), 0.002, "tustin")
    assert_allclose(ec.load_controller(path)(2j), wanted(2j))
    with pytest.warns(
        ec.EnsembleWarning, match="open at v. has the value 1, but sampled at dt = 0.05"
    ):
        design.export(path, dt=0.05)
    with pytest.raises(ec.NoStabilizingGainError, match="nothing was written"):
        design.export(path, dt=1)


@pytest.mark.long
def test_an_operating_point_gives_set_points_and_measured_disturbances_their_values():
    plant = ct.ss(-1, [[1, 1]], 1, 0, inputs=["u", "d"], outputs="y")
    point, limits = ct.OperatingPoint([7], [3, 4], [7]), goals.Poles(decay_rate=1, max_frequency=3)
    pi = blocks.PID("y", "v", reference="r", kind="pi", b=0.5)
    design = ec.tune(plant, [pi, ct.summing_junction(["v", "-d"], "u")], limits)
    system = design.controller(sign=-1, operating_point=point)
    assert system.input_labels == ["y", "r", "d"]
    assert_allclose([system.output(0, [0], [7, 7, d])[0] for d in (4, 5)], [3, 2])
    assert_allclose(system.dynamics(0, [0], [7, 7, 4]), 0)
    design = ec.tune(plant, [pi, ct.summing_junction(["v", "trim"], "u")], limits)
    with pytest.raises(ValueError, match="does not tell the values of 'trim'"):
        design.controller(operating_point=point)


@pytest.mark.long
def test_export_warns_of_the_overshoot_that_sampling_brings(tmp_path):
    plant, limit = named(1 / s / (s + 2)), goals.Step("r", "y", overshoot=2)
    block = blocks.PID("y", "u", reference="r", kind="p")
    design = ec.tune(plant, block, goals.PeakGain("u", "y"), limit)
    with pytest.warns(ec.EnsembleWarning) as caught:
        design.export(tmp_path / "p.json", dt=0.1)
    loop = ct.feedback(design.blocks["PID"].parameters["kp"] * ct.c2d(plant, 0.1))
    overshoot = 100 * (ct.step_response(loop, 20).y.max() - 1)
    assert f"reaches only {overshoot / 2:.4g}, on member 0" in str(caught[0].message)


def test_check_loop_steps_the_diagram_at_its_own_set_point():
    design = motor_design()
    overshoots = ec.check_goals(design.ensemble, design, goals.Step("r", "position", overshoot=1))
    assert_allclose(
        ec.check_loop(design.ensemble, design).overshoot, overshoots.values[0], rtol=1e-3
    )


def test_a_goal_for_some_members_is_not_called_met_on_others():
    limit = goals.Poles(max_frequency=2, members=0)
    design = ec.tune([ct.ss(0, 1, 1, 0)], blocks.Gain("y", "u"), goals.Poles(decay_rate=1), limit)
    report = ec.EnsembleStateSpace([ct.ss(0, 9, 1, 0)]).evaluate(design)
    assert not report.met
    assert "NOT checked" in repr(report)


@pytest.mark.long
def test_a_comparison_tells_designs_with_the_same_direct_gain_apart():
    plant, designs = ct.ss(-1, 1, 1, 0), {}
    for name, most in (("slow", 0.1), ("fast", 0.5)):
        block = blocks.PID("y", "u", reference="r", kind="pi", kp=1, ki=blocks.Free(high=most))
        designs[name] = ec.tune(plant, block, goals.Poles(decay_rate=1))
    compared = ec.EnsembleStateSpace([plant]).compare(designs)
    for name, design in designs.items():
        assert compared[name].decay_rate == pytest.approx(design.report.decay_rate)
