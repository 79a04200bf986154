"""A scheduled block is its formula at each constant p, and does not jump when p moves."""

import math

import control as ct
import numpy as np
import pytest
from headers import needs_compiler
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from schedules import FLOWS, frozen, known, known_pid, lag

import ensemble_ctrl as ec
from ensemble_ctrl.blocks import PID, Custom, Dynamic, Free, Gain

DT = 0.01
GAINS = {"kp": lambda q: 1 + q, "ki": lambda q: 2 * q}


def sampled_lag(q):
    return ct.tf(0.001, [1, -0.9 + 0.01 * q], DT, inputs="u", outputs="y")


def two_lags(q):
    return ct.ss(-q * np.eye(2), 0.01 * np.eye(2), np.eye(2), 0)


def table(q):
    return [np.interp(q, FLOWS[::2], row) for row in np.eye(3)]


def custom(function, plant=lag):
    return known(
        Custom(function, "y", "u", {"k": None, "a": None}),
        plant,
        k=lambda q: q,
        a=lambda q: 1 + q * q,
    )


def matrix_pi():
    gains = {"kp": lambda q: [[q, 1], [0, 2]], "ki": lambda q: [[1, q / 4], [-q, 2]]}
    return known(PID("y", "u", reference="r", kind="pi", b=[0.5, 1]), two_lags, **gains)


def dynamic():
    block = Dynamic("y", "u", 2)
    matrices = {"A": lambda q: [[0, q], [0, -1 - q]], "B": lambda q: [-q, -1], "D": lambda q: -q}
    return known(block, C=lambda q: [1, 2], **matrices)


def notch():
    block = Custom(lambda w: ct.tf([1, 0.1 * w, w * w], [1, 1.4 * w, w * w]), "v", "u", {"w": None})
    return known(
        block, others=[ct.tf([-1, -1], [1, 0], inputs="y", outputs="v")], w=lambda q: 30 * q
    )


def cascade():
    outer = ct.tf(-0.005, [1, 0], inputs="y", outputs="r2")
    return known(PID("y", "u", reference="r2", kind="pi", b=0.2), others=[outer], **GAINS)


DESIGNS = {
    "pid": known_pid,
    "weights": lambda: known_pid(b=0.3, c=0),
    "table": lambda: known(PID("y", "u", reference="r"), basis=table, kd=lambda q: 1 / q, **GAINS),
    "clipped": lambda: known(
        PID("y", "u", reference="r", kp=Free(high=3), kd=1, Tf=Free(), b=None),
        kp=lambda q: min(3, 4 * q),
        ki=lambda q: q,
        Tf=lambda q: 0.1 * q,
        b=lambda q: q / 2,
    ),
    "sampled": lambda: known(
        PID("y", "u", reference="r", b=0), sampled_lag, kd=lambda q: q, **GAINS
    ),
    "matrix": matrix_pi,
    "dynamic": dynamic,
    "transfer function": lambda: custom(lambda k, a: ct.tf([-k, -k], [1 / a, 1, 0])),
    "state space": lambda: custom(lambda k, a: ct.ss(0, 1, -k, -a)),
    "two inputs": lambda: known(
        Custom(lambda k: ct.ss(0, [[-1, 1]], k, [[-k * k, 0]]), ["y", "r"], "u", {"k": None}),
        k=lambda q: q,
    ),
    "sampled function": lambda: custom(
        lambda k, a: ct.tf([-k, 0.9 * k], np.poly([1, a / 9]), DT), sampled_lag
    ),
}
design_of = {name: pytest.param(build, id=name) for name, build in DESIGNS.items()}


@settings(max_examples=10, deadline=None)
@given(st.floats(0.1, 3))
def test_a_pid_is_its_formula_between_the_members_and_is_held_outside(q):
    design, at = known_pid(b=0.3, c=0), np.clip(q, 0.5, 2)
    kp, ki, Tf, z = 1 + at, 2 * at, 0.05 / (1 + at), 3j
    wanted = [[-kp - ki / z - 0.5 * z / (Tf * z + 1), 0.3 * kp + ki / z]]
    block = design.blocks["PID"].at(q=q)
    assert block.parameters == pytest.approx(
        {"kp": kp, "ki": ki, "kd": 0.5, "Tf": Tf, "b": 0.3, "c": 0}
    )
    assert_allclose(block.system()(z), wanted, rtol=1e-9)
    assert_allclose(frozen(design.blocks["PID"].system(), q)(z), wanted, rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("build", design_of.values())
def test_the_controller_at_a_constant_p_is_the_block_as_c2d_samples_it(build):
    (block,) = (design := build()).blocks.values()
    methods = [] if design.ensemble.dt else ["zoh", "tustin"]
    systems = [design.controller(sign=-1, dt=DT, method=method) for method in methods]
    for index, matrix in enumerate(block.matrix):
        q = block.order
        exact = ct.ss(matrix[:q, :q], matrix[:q, q:], matrix[q:, :q], matrix[q:, q:], block.dt)
        assert_allclose(block.at(q=FLOWS[index]).matrix, matrix, atol=1e-9 * np.abs(matrix).max())
        wanted = [exact, *(ct.c2d(exact, DT, method) for method in methods)]
        for system, linear in zip([design.controller(sign=-1), *systems], wanted):
            assert_allclose(frozen(system, FLOWS[index])(0.8j), linear(0.8j), rtol=1e-8, atol=1e-9)


@pytest.mark.long
@needs_compiler
@pytest.mark.parametrize("build", [*design_of.values(), cascade, notch])
def test_a_change_of_p_does_not_move_an_output_at_rest(build, compiled):
    design = build()
    run, system = compiled(design, dt=DT, method="tustin"), design.controller()
    rest = [350.0 * ("r" in "".join(system.input_labels))] * (system.ninputs - 1)
    run.track([*rest, 0.7], np.full(run.m, 40))
    flows = np.random.default_rng(0).uniform(0, 3, 50)
    assert_allclose(run(np.transpose([[*rest, q] for q in flows]), reset=False), 40, atol=1e-6)


def test_a_notch_that_stays_at_rest_is_the_same_filter():
    system = notch().blocks["Custom"].system()
    assert system.nstates == 3
    for s in (3j, 45j, 200j):
        assert frozen(system, 1.5)(s) == pytest.approx(
            (s * s + 4.5 * s + 2025) / (s * s + 63 * s + 2025)
        )


def test_states_whose_scale_jumps_along_the_schedule_are_rescaled():
    def lag_of(T):
        unit = 10 if T < 0.1 else 1
        return ct.ss(-1 / T, unit, -1 / T / unit, 0)

    design = known(Custom(lag_of, "y", "u", {"T": None}), T=lambda q: q / 9)
    for q in (0.6, 1.9):
        assert frozen(design.controller(), q)(2j) == pytest.approx(1 / (2j * q / 9 + 1))


def test_only_a_weighted_set_point_takes_a_further_state():
    designs = known_pid(), known_pid(c=0), known_pid(b=0.5), matrix_pi(), dynamic()
    assert [design.controller().nstates for design in designs] == [2, 2, 3, 3, 2]


def test_a_moving_pi_integrates_ki_times_the_error():
    design = known(PID("y", "u", reference="r", kind="pi", b=0.25), **GAINS)
    (y, r), q = np.random.default_rng(0).normal(size=(2, 100)), np.linspace(0.5, 2, 100)
    system = design.controller(sign=-1, dt=DT)
    found = ct.input_output_response(system, DT * np.arange(100), [y, 0 * r, q]).outputs[0]
    integral = np.cumsum(np.append(0, 2 * q * y)[:-1]) * DT
    assert_allclose(found, -(1 + q) * y - integral, atol=1e-9)


def test_a_sampled_pi_is_the_velocity_algorithm_in_its_set_point():
    design = known(PID("y", "u", reference="r", kind="pi", b=0.25), sampled_lag, **GAINS)
    (y, r), q = np.random.default_rng(0).normal(size=(2, 100)), np.linspace(0.5, 2, 100)
    found = ct.input_output_response(design.controller(sign=-1), DT * np.arange(100), [y, r, q])
    steps = 2 * q * (r - y) * DT - 0.75 * (1 + q) * np.diff(r, prepend=0)
    assert_allclose(found.outputs[0], (1 + q) * (r - y) + np.cumsum(steps), atol=1e-9)


@pytest.mark.long
@needs_compiler
def test_a_scheduled_unstable_controller_stays_bounded_behind_its_limits(compiled):
    def plant(q):
        return ct.tf([1, 1], [1, 0.0], inputs="u", outputs="y")

    design = custom(lambda k, a: ct.ss(k, 1, -10 * a, 0), plant)
    assert design.report.stable
    run = compiled(design, dt=1e-3, output_limits=(-1, 1))
    outputs = run([np.repeat([1.0, -1.0], 100_000), np.linspace(0.5, 2, 200_000)])[0]
    assert outputs[99_999] == -outputs[-1] == -1


@pytest.mark.long
@needs_compiler
def test_no_integrator_of_a_scheduled_cascade_winds_up(compiled):
    """The lag of the inner set point still sees one step of the outer integrator, 2.5e-4."""
    flows, left = np.linspace(0.5, 2, 20_000), []
    for anti_windup in (True, False):
        run = compiled(cascade(), dt=DT, output_limits=(-1, 1), anti_windup=anti_windup)
        assert (run([np.full(len(flows), -5), flows]) == 1).all()
        left.append(np.abs(run([np.zeros(500), np.full(500, 2)], reset=False)).max())
    assert left[0] < 1e-3 < 1 == left[1]


def test_a_basis_without_a_formula_is_simulated_but_not_exported(tmp_path):
    block = PID("y", "u", kd=0.1)
    design = known(block, basis=[1, math.sqrt], kp=lambda q: -math.sqrt(q), ki=lambda q: -1)
    assert pytest.approx(1.2 - 12) == frozen(design.controller(dt=DT), 1.44).D
    with pytest.raises(ValueError, match="cannot be written as a formula"):
        design.export(tmp_path / "c.json")


@pytest.mark.parametrize(
    ("block", "plant", "functions", "message"),
    [
        (PID("y", "u", reference="r"), lag, GAINS | {"kd": lambda q: q - 1}, "kd of 'PID' passes"),
        (
            Custom(lambda k: ct.ss(0, [[1, 1]], [[-1], [-k]], 0), "y", "u", {"k": None}),
            two_lags,
            {"k": lambda q: q},
            "outputs would jump",
        ),
    ],
)
def test_a_block_that_cannot_move_along_its_schedule_is_refused(block, plant, functions, message):
    with pytest.raises(ValueError, match=message):
        known(block, plant, **functions).controller()


def test_a_pid_with_more_outputs_than_integrators_is_refused():
    block = PID("y[0]", "u", kind="pi").scheduled("q")
    with pytest.raises(ValueError, match="fewer integrators than outputs"):
        ec.tune(two_lags, block, ec.goals.Poles(decay_rate=1), parameters=FLOWS)


def test_it_prints_its_parameters_across_the_range():
    block = known(Gain("y", "u"), K=lambda q: -q).blocks["Gain"]
    assert repr(block).splitlines() == [
        "Gain: from y to u, scheduled on q",
        "  at q = 0.5:   K = -0.5",
        "  at q = 1.25:  K = -1.25",
        "  at q = 2:     K = -2",
    ]
    assert_allclose(block.parameters["K"], -FLOWS)
    assert_allclose(block.coefficients["K"].ravel(), [-1.25, -0.75, 0], atol=1e-12)
    with pytest.raises(ValueError, match="not an array"):
        block.at(q=[1, 2])
