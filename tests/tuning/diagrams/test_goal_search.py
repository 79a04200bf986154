"""`tune` reaches known optima without a start, in any units."""

import control as ct
import numpy as np
import pytest
from diagrams import (
    acc_design,
    acc_plant,
    along,
    cascade_plant,
    mixed,
    motor,
    named,
    parts_of,
    quadrotor_diagram,
    s,
    tuned_cascade,
)
from helpers import generalized, long, shared_cases, swept_peak

import ensemble_ctrl as ec
from ensemble_ctrl.api.diagram_reading import read_specification
from ensemble_ctrl.api.functions import read_members
from ensemble_ctrl.blocks import PID, Custom, Dynamic, Free, Gain
from ensemble_ctrl.goals import LoopMargins, PeakGain, Poles, Step, Variance
from ensemble_ctrl.problem.limits import Limits
from ensemble_ctrl.tuning.diagrams.scaled_diagram import ScaledDiagram
from ensemble_ctrl.tuning.request import Request
from ensemble_ctrl.tuning.tuning_problem import TuningProblem

OMEGA = np.geomspace(1e-4, 1e4, 4001)


def peak(parts, inputs, outputs, limit, omega=OMEGA, opening=()):
    return np.abs(along(parts, inputs, outputs, opening)(1j * omega) / limit(1j * omega)).max()


@pytest.mark.long
def test_the_set_point_problem():
    """After MathWorks' example on tracking against rejection."""
    plant, limit = named(10 * (s + 5) / ((s + 1) * (s + 2) * (s + 10))), (s + 0.01) / (s + 10)
    design = ec.tune(
        plant,
        [
            PID("measured", "u", reference="r", Tf=0.01, b=None, c=None),
            ct.summing_junction(["y", "noise"], "measured"),
            ct.summing_junction(["r", "-y"], "e"),
        ],
        minimize=PeakGain("r", "e", limit),
        subject_to=[PeakGain("noise", "y", 10 / s), PeakGain("u", "u", s / 40, band=(0, 0.1))],
    )
    parts = parts_of(design, plant)
    assert peak(parts, "r", "e", limit) == pytest.approx(1.0885, rel=1e-3)
    assert peak(parts, "noise", "y", 10 / s) <= 1
    assert peak(parts, "u", "u", s / 40, OMEGA[OMEGA <= 0.1]) <= 1


@pytest.mark.parametrize(
    ("u", "y1", "y2", "speed"), [(1e5, 1e-4, -3e3, 1e3), long(1, 1, 1, 1), long(1e-7, 1e6, 1, 1e-4)]
)
def test_the_cascade_problem_in_any_units_and_states(u, y1, y2, speed):
    design = tuned_cascade(mixed(cascade_plant(u, y1, y2, speed)), speed)
    outer, inner = (design.blocks[name].parameters for name in ("outer", "inner"))
    found = np.array([outer["kp"], outer["ki"] / speed, outer["kd"] * speed]) * y1 / y2
    assert design.report.worst_cost == pytest.approx(0.9412, abs=1e-4)
    assert found == pytest.approx([0.0343, 0.0213, 0.0525], rel=3e-3)
    found = np.array([inner["kp"], inner["ki"] / speed]) * u * y2
    assert found == pytest.approx([0.627, 1.417], rel=3e-3)


@pytest.mark.long
@shared_cases("families/f4e_aircraft.json")
def test_the_aircraft_problem(case):
    plants = [ct.ss(A, B, np.eye(2, 3), 0) for A, B in zip(case["A"], case["B"])]
    design = ec.tune(
        plants, Gain("y", "u"), Poles(decay_rate=1), Poles(damping=0.5, max_frequency=40)
    )
    poles = np.array([ct.feedback(plant, design.controller()).poles() for plant in plants])
    assert -1 / poles.real.max() == pytest.approx(0.2333, abs=1e-4)
    assert np.abs(poles).max() <= 40
    assert design.blocks["Gain"].parameters["K"][0] == pytest.approx([0.1295, 0.9530], abs=2e-4)


@pytest.mark.long
def test_the_acc_benchmark_meets_its_specification():
    design, plant = acc_design(), acc_plant
    for k in np.linspace(0.5, 2, 31):
        assert design.closed_loop(plant(k)).poles().real.max() < 0
    times = np.linspace(0, 60, 6001)
    y, u = ct.impulse_response(design.closed_loop(plant(1))[["y", "u"], "w"], times).outputs[:, 0]
    gains, phases, *_ = ct.stability_margins(design.controller() * plant(1)[0, 0], returnall=True)
    assert np.abs(y[times >= 15]).max() <= 0.1
    assert np.abs(u).max() <= 1
    assert np.abs(np.log2(gains)).min() >= 1
    assert np.abs(phases).min() >= 30


@pytest.mark.parametrize(
    ("order", "objective", "dt"),
    [(1, "mean", 0), long(2, "worst", 0), long(1, "mean", 0.1), long(2, "worst", 0.1)],
)
def test_a_dynamic_block_matches_tune_h2_and_tune_hinf(order, objective, dt):
    plants = [generalized(3, dt=dt), generalized(3, dt=dt) * 1.2]
    inputs, outputs = plants[0].input_labels, plants[0].output_labels
    block, path = Dynamic(outputs[-1], inputs[-1], order), (inputs[:-1], outputs[:-1])
    ours = ec.tune(plants, block, Variance(*path), objective=objective).report
    theirs = ec.tune_h2(plants, 1, 1, order=order, objective=objective).report
    assert getattr(ours, f"{objective}_cost") == pytest.approx(
        getattr(theirs, f"{objective}_cost"), rel=1e-3
    )
    if objective == "worst":
        ours, theirs = (
            ec.tune(plants, block, PeakGain(*path)),
            ec.tune_hinf(plants, 1, 1, order=order),
        )
        assert ours.report.worst_cost == pytest.approx(theirs.report.worst_cost, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "plant",
    [
        -3 / (100 * s + 1) / (20 * s + 1) / (5 * s + 1),
        *map(
            long,
            [
                (1 - 2 * s) / (s + 1) ** 3,
                1 / (s - 1) / (0.1 * s + 1) ** 2,
                1 / s**2 / (0.1 * s + 1),
                ct.c2d(1 / (s + 1) ** 3, 0.2),
                [
                    k / (s + 1) ** 2 / (T * s + 1)
                    for k, T in np.random.default_rng(0).uniform(0.5, 2, (60, 2))
                ],
            ],
        ),
    ],
)
def test_a_pid_matches_tune_pid(plant):
    load, margin = Step("u", "y", target=0, iae=1), LoopMargins("u", sensitivity=1.6)
    design, other = ec.tune(plant, PID("y", "u", reference="r"), load, margin), ec.tune_pid(plant)
    assert design.report.worst_cost == pytest.approx(other.report.worst_cost, rel=1e-3)
    assert design.blocks["PID"].parameters["kp"] == pytest.approx(other.gains.kp, rel=0.03)


@pytest.mark.long
def test_four_integrators_in_series_under_a_cascade():
    plant = named(ct.ss(np.eye(4, k=1), np.eye(4, 1, -3), np.eye(4), 0), "r4", list("abcd"))
    cascade = [
        PID(y, f"r{k + 1}", reference=f"r{k}", kind=kind)
        for k, (y, kind) in enumerate(zip("abcd", ["pi", "p", "p", "pi"]))
    ]
    limits = [LoopMargins("r4", disk=0.8), Poles(max_frequency=50)]
    design = ec.tune(plant, cascade, Step("r0", "a", iae=1), limits)
    assert design.report.worst_cost < 0.12
    assert ec.check_loop(plant, design).disk_margin >= 0.8


@pytest.mark.long
def test_a_decay_rate_gets_past_poles_that_run_together():
    """All four poles can be at -10. From random starts alone, the search stalls at a rate of 3."""
    chain = ct.ss(np.eye(4, k=1), np.eye(4, 1, -3), np.eye(4), 0)
    design = ec.tune(chain, Gain("y", "u"), Poles(decay_rate=1), Poles(max_frequency=10))
    assert design.report.decay_rate > 9


def test_feedforward_cancels_a_measured_disturbance_in_any_units():
    plant = named(ct.ss(-1, [[2e3, 1e-2]], 1, 0), ["u", "d"])
    controller = [
        Gain("y", "back", K=-1e-3),
        Gain("d", "ahead"),
        ct.summing_junction(["back", "ahead"], "u"),
    ]
    design = ec.tune(plant, controller, Variance("d", "y"))
    assert design.blocks["Gain 2"].parameters["K"] == pytest.approx(-5e-6, rel=1e-3)


def test_a_settling_time_is_minimized_from_outside_its_tolerance(tmp_path):
    """The fastest response of ``2 K / (s + 1)`` ends at the upper edge, 1.02."""
    design = ec.tune(named(2 / (s + 1)), Gain("r", "u"), Step("r", "y", settling_time=1))
    assert design.report.worst_cost == pytest.approx(np.log(1.02 / 0.04), rel=0.01)
    design.export(tmp_path / "gain.h", dt=0.1)
    assert design.controller().input_labels == ["r"]


def test_without_a_cost_the_limits_get_the_most_room():
    """The pole at K has the values ``4 / K`` and ``(ln(50) / K) / 2``, against ``K / 9``."""
    limits = [
        Poles(decay_rate=4),
        Step("y", "y", target=0, settling_time=2),
        Poles(max_frequency=9),
    ]
    design = ec.tune(1 / s, Gain("y", "u"), subject_to=limits)
    assert design.report.values[:, 0] == pytest.approx([2 / 3, np.log(50) / 12, 2 / 3], rel=1e-3)


def test_the_direct_term_is_dropped_only_where_a_goal_needs_that():
    plant = named(ct.ss(1, 1, [[1], [1]], 0), "u", ["noisy", "clean"])
    design = ec.tune(
        plant,
        Gain(["noisy", "clean"], "u"),
        Poles(decay_rate=1),
        [PeakGain("noisy", "u", 1 / s), Poles(max_frequency=3)],
    )
    assert design.blocks["Gain"].parameters["K"][0] == pytest.approx([0, -4], abs=1e-3)


@pytest.mark.long
def test_bounds_hold_and_blocks_in_series_start_together():
    lead = Custom(lambda z: ct.tf([1, z], [1, 9]), "v", "w", {"z": Free(low=0.2, high=0.4)})
    controller = [PID("y", "v", kind="p", kp=Free(low=-9)), lead, Gain("w", "u", K=Free(high=2))]
    design = ec.tune(1 / s**2, controller, Poles(decay_rate=1), Poles(damping=0.5))
    assert design.blocks["Custom"].parameters["z"] == pytest.approx(0.4, rel=1e-3)
    assert design.report.decay_rate > 0.5


@pytest.mark.long
def test_gains_that_grow_without_bound_get_a_note():
    design = ec.tune(1 / (s + 1), Gain("y", "u"), PeakGain("u", "y"))
    assert "grows without bound" in repr(design)


def test_a_limit_that_every_integrator_just_reaches_is_met():
    design = ec.tune(
        1 / s / (s + 2),
        PID("y", "u", reference="r", kind="p"),
        Poles(decay_rate=1),
        PeakGain("r", "y"),
    )
    assert design.report.values[:, 0] == pytest.approx([1, 1], rel=1e-3)


@pytest.mark.long
def test_conflicting_goals_are_named_with_the_best_attempt():
    limits = [
        Poles(decay_rate=4, name="fast"),
        Poles(damping=0.5),
        Step("y", "u", peak=1, name="gentle"),
    ]
    with pytest.raises(ec.GoalsNotMetError, match="'fast', 'gentle' conflict") as caught:
        ec.tune(1 / s, Gain("y", "u"), Variance("u", "y"), limits)
    error = caught.value
    assert (error.conflicts, error.members, error.report.met) == (("fast", "gentle"), (0,), False)
    assert error.report.values[1:, 0] == pytest.approx([2, 0.5, 2], rel=1e-3)
    assert str(error).count("NOT met") == 3


@pytest.mark.long
def test_a_goal_out_of_reach_alone_and_a_family_that_cannot_be_stabilized():
    limits = [Step("y", "y", target=0, settling_time=1, name="fast"), Poles(damping=0.1)]
    with pytest.raises(ec.GoalsNotMetError, match="'fast' was out of reach even alone"):
        ec.tune(1 / s / (s + 2), Gain("y", "u"), subject_to=limits)
    with pytest.raises(ec.GoalsNotMetError, match=r"(?s)stabilizes every member.*UNSTABLE on"):
        ec.tune([1 / (s - 1), 1 / (1 - s)], Gain("y", "u"), Poles(decay_rate=1))


@pytest.mark.long
def test_the_result_is_the_same_in_every_call():
    first, second = (
        ec.tune(
            motor(1, 0.01), Dynamic("position", "u", 1), Poles(decay_rate=1), Poles(damping=0.7)
        )
        for _ in range(2)
    )
    assert np.array_equal(first.blocks["Dynamic"].matrix, second.blocks["Dynamic"].matrix)


@pytest.mark.parametrize(
    ("block", "goal", "poles_at_zero"),
    [
        (Dynamic("y", "u", 1), PeakGain("y", "y", s), 1),
        long(Dynamic("y", "u", 3), PeakGain("y", "y", s**2), 2),
        long(PID("y", "u", reference="r", kind="pi", b=None), Variance("r", "u"), 1),
    ],
)
def test_a_block_takes_the_structure_that_makes_a_goal_finite(block, goal, poles_at_zero):
    design = ec.tune(
        1 / (s + 1) ** 2,
        block,
        PeakGain("u", "y"),
        [goal, LoopMargins("u", sensitivity=1.5), Poles(max_frequency=9)],
    )
    assert np.count_nonzero(design.controller().poles() == 0) == poles_at_zero


@pytest.mark.long
@pytest.mark.parametrize("opening", ["y[1]", "u[1]"])
def test_coupled_integrators_may_be_opened_on_either_side(opening):
    plant = ct.combine_tf(
        [[1 / (s + 1) ** 2, 0.5 / (2 * s + 1)], [0.3 / (s + 2), 1 / (s + 1) ** 2]]
    )
    block, both = PID("y", "u", reference="r", kind="pi"), LoopMargins("u", sensitivity=1.5)
    alone = LoopMargins("u[0]", sensitivity=1.2, opening=opening)
    design = ec.tune(plant, block, PeakGain("y", "y", s), [both, alone, Poles(max_frequency=4)])
    C = design.controller()[:, :2]
    L = (C[0, 0] * plant[0, 0] if opening == "y[1]" else C[0, :] * ct.ss(plant[:, 0]))(1j * OMEGA)
    if opening == "y[1]":  # the second control still follows the first sensor
        L = L / (1 + (C[1, 0] * plant[0, 1])(1j * OMEGA))
    assert np.abs(1 / (1 + L)).max() == pytest.approx(1.2 * design.report.values[2, 0], rel=1e-3)
    sides = [LoopMargins("u[0]", disk=1, opening=side) for side in ("y[1]", "u[1]")]
    with pytest.raises(ValueError, match="only at its inputs or only at its outputs"):
        ec.tune(plant, block, sides)


@pytest.mark.long
def test_a_derivative_that_only_does_harm_is_dropped():
    """Any derivative would make the control jump to 11 kp, and kp must exceed 0.5."""
    block = PID("y", "u", reference="r", kind="pd")
    design = ec.tune(1 / (s - 0.5), block, Poles(decay_rate=1), Step("r", "u", peak=3))
    assert list(design.blocks["PID"].parameters.values())[:4] == pytest.approx(
        [3, 0, 0, 0], rel=1e-3
    )


@pytest.mark.long
def test_a_cost_that_stays_infinite_is_no_conflict():
    with pytest.raises(ec.GoalsNotMetError, match="'Step y' stayed infinite .* within the limits"):
        ec.tune(
            1 / (s + 1),
            Gain("y", "u"),
            Step("y", "y", target=0, settling_time=1),
            Poles(max_frequency=3),
        )


@pytest.mark.long
def test_a_cost_that_vanishes_past_a_limit_does_not_draw_the_search_there(monkeypatch):
    """Ever higher gains cost less, and overshoot by no more than 100%."""
    points, evaluate = [], TuningProblem.evaluate
    monkeypatch.setattr(TuningProblem, "evaluate", lambda *a: points.extend(a[1]) or evaluate(*a))
    block, limit = PID("y", "u", reference="r", kind="p"), Step("r", "y", overshoot=2)
    design = ec.tune(1 / s / (s + 2), block, PeakGain("u", "y"), limit)
    assert design.blocks["PID"].parameters["kp"] == pytest.approx(
        1 + (np.pi / np.log(50)) ** 2, rel=1e-3
    )
    assert len(points) < 600


@pytest.mark.long
def test_a_design_without_a_derivative_is_continued():
    problem = (
        1 / (s + 1),
        PID("y", "u", reference="r"),
        PeakGain("y", "y", s),
        PeakGain("y", "u", 2),
    )
    first = ec.tune(*problem)
    assert first.blocks["PID"].parameters["kd"] == 0
    assert ec.tune(*problem, K0=first).report.worst_cost <= first.report.worst_cost


@pytest.mark.parametrize("gain", [1e-4, pytest.param(1e-7, marks=pytest.mark.long)])
def test_a_custom_block_finds_gains_far_from_its_guess(gain):
    lead = Custom(lambda k, z, p: ct.tf([-k, -k * z], [1, p]), "y", "u", dict.fromkeys("kzp"))
    designs = [
        ec.tune(
            g / s**2,
            lead,
            PeakGain("u", "y", g),
            [PeakGain("y", "u", 100 / g), LoopMargins("u", sensitivity=1.5)],
        )
        for g in (1, gain)
    ]
    assert designs[1].report.worst_cost == pytest.approx(designs[0].report.worst_cost, rel=1e-3)
    assert designs[0].notes == designs[1].notes == ()


@pytest.mark.long
def test_mixed_sensitivity_reaches_the_optimum_of_hinfsyn():
    plant = ct.ss(
        ct.augw(ct.ss(1 / (s + 1) ** 2), ct.ss((s / 2 + 1) / (s + 0.01)), ct.ss([], [], [], 0.5))
    )
    inputs, outputs = plant.input_labels, plant.output_labels
    design = ec.tune(plant, Dynamic(outputs[2], inputs[1], 3), PeakGain(inputs[0], outputs[:2]))
    gamma = swept_peak(plant.lft(design.controller(sign=-1)))
    assert design.report.worst_cost == pytest.approx(gamma, rel=1e-5)
    assert gamma == pytest.approx(ct.hinfsyn(plant, 1, 1)[2], rel=0.01)


def first_starts(plants, controller, limits):
    ensemble = read_members(plants)
    specification = read_specification(ensemble, controller, limits, 0)
    request = Request.read(ensemble.stack, "worst", 0.0, 1000, None, Limits())
    scaled = ScaledDiagram(specification, request, {})
    return [scaled.report_on(scaled.block.matrix(x)) for x in scaled.starts.given[:4]]


@pytest.mark.long
def test_six_loops_have_stabilizing_starts_that_are_nearly_fast_enough():
    steps = [Step(f"{y}_ref", y, settling_time=6) for y in ("x", "y", "z", "yaw")]
    reports = first_starts(*quadrotor_diagram([0], [0.03]), steps)
    assert all(report.stable for report in reports)
    assert reports[0].values.max() < 10


@pytest.mark.long
def test_a_quadrotor_follows_steps_with_margins_at_its_motors_and_sensors():
    (plant,), cascade = quadrotor_diagram([0.3], [0.05])
    limits = [Step(f"{y}_ref", y, settling_time=6, overshoot=10) for y in ("x", "y", "z", "yaw")]
    signals = plant.input_labels + plant.output_labels
    limits.append(LoopMargins(signals, gain_margin=2, phase_margin=35))
    parts = parts_of(ec.tune(plant, cascade, subject_to=limits), plant)
    times = np.linspace(0, 30, 3001)
    for y in ("x", "y", "z", "yaw"):
        response = ct.step_response(along(parts, f"{y}_ref", y), times).outputs
        assert response.max() < 1.1
        assert np.abs(response[times >= 6] - 1).max() < 0.02
    omega = np.geomspace(0.01, 1000, 5000)
    for S in np.diagonal(along(parts, signals, signals)(1j * omega)).T:
        L = 1 / S - 1
        crossing = np.flatnonzero(np.diff(np.abs(L) > 1))
        assert np.abs(np.angle(-L[crossing], deg=True)).min() > 34.9
        gains = -L[np.flatnonzero(np.diff(L.imag > 0))].real
        assert not ((gains > 0.501) & (gains < 1.995)).any()


@pytest.mark.long
def test_blocks_without_their_derivatives_are_not_stabilized_in_vain(monkeypatch):
    """No gain stabilizes a double integrator, and a design with the derivative is at hand."""
    orders, evaluate = [], TuningProblem.evaluate

    def counted(problem, x, shifts):
        orders.extend([problem.block.order] * len(x))
        return evaluate(problem, x, shifts)

    monkeypatch.setattr(TuningProblem, "evaluate", counted)
    pd = PID("y", "u", reference="r", kind="pd")
    ec.tune(named(1 / s**2), pd, Poles(decay_rate=1), PeakGain("y", "u", 100))
    assert orders.count(0) < 400


@pytest.mark.long
def test_a_mode_that_is_moved_just_out_of_a_band_gets_a_note():
    """A gain on the position cannot damp a spring much, but it can soften it."""
    spring, effort = named(1 / (s**2 + 0.01 * s + 1)), PeakGain("y", "u", band=(100, 100))
    design = ec.tune(spring, Gain("y", "u"), effort, Poles(damping=0.2, band=(0.5, 2)))
    assert design.blocks["Gain"].parameters["K"] == pytest.approx(0.75, rel=0.01)
    assert "just outside the band of the goal 'Poles'" in design.notes[0]
    spring = named(1 / (s**2 + s + 1))
    design = ec.tune(spring, Gain("y", "u"), Poles(decay_rate=1), Poles(damping=0.2, band=(0, 2)))
    assert not design.notes
