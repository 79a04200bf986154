"""The search loses no problem that has a plain answer, and names the cause where none exists."""

import control as ct
import numpy as np
import pytest
from diagrams import mixed
from helpers import long, scalar_plant

import ensemble_ctrl as ec
from ensemble_ctrl.optimize import multistart
from ensemble_ctrl.optimize.objective import Attempt
from ensemble_ctrl.problem.generalized_plant import GeneralizedPlant
from ensemble_ctrl.problem.law import make_law
from ensemble_ctrl.tuning import fixed_order
from ensemble_ctrl.tuning.starts.low_gain import low_gains

s = ct.tf("s")


def resonant(gain, dt=0, modes=3):
    """Two inputs and outputs, with steady gains of mixed signs, and lightly damped modes."""
    lag = sum((ct.ss(k**2 / (s**2 + 0.01 * k * s + k**2)) for k in range(1, modes)), ct.ss(0 * s))
    plant = ct.append(lag, ct.ss(1 / (30 * s + 1) ** 2)) * (gain * np.array([[1, 2], [3, -1.0]]))
    return ct.c2d(plant, dt) if dt else plant


@pytest.mark.parametrize("paths", [np.ones((2, 2), bool), np.eye(2, dtype=bool)[::-1]])
def test_a_slow_integral_gain_stabilizes_stable_members(paths, dt):
    plants = [resonant(gain, dt) for gain in (0.1, 1, 5)]
    stack = ec.EnsembleStateSpace(plants).stack
    law, n = make_law(stack, "output", ["y0", "y1"], "raise", ("y0", "y1")), stack.n
    outer = (np.zeros((1, *shape)) for shape in ((n, 1), (1, n + 2), (1, 1), (1, 2), (2, 1)))
    (K,) = low_gains(GeneralizedPlant.around(stack, law, *outer), np.hstack([0 * paths, paths]) > 0)
    assert not K[:, 2:][~paths].any()
    for plant in plants:
        controller = ct.ss(np.eye(2) * bool(dt), np.eye(2), K[:, 2:], K[:, :2], dt)
        poles = ct.feedback(plant, controller).poles()
        assert (np.abs(poles) - 1 if dt else poles.real).max() < 0


@pytest.mark.parametrize("order", [0, long(2), long(4)])
def test_a_stable_family_gets_integral_action_at_any_order(order, monkeypatch):
    monkeypatch.setattr(fixed_order, "LOWER_STATES", 0)
    monkeypatch.setattr(multistart, "SUCCESSES", 1)
    plants = [resonant(gain) for gain in (0.3, 3)]
    design = ec.tune_lqg(plants, 1, 1, 1, 0.01, integral_action=["y[0]", "y[1]"], order=order)
    for plant in plants:
        closed = ct.feedback(plant * design.controller(), np.eye(2))
        assert closed.poles().real.max() < 0
        assert closed.dcgain() == pytest.approx(np.eye(2), abs=1e-6)


def test_an_unstable_start_does_not_displace_the_slow_integral_gain(monkeypatch):
    monkeypatch.setattr(fixed_order.Tuner, "tune", lambda *_: Attempt(np.zeros(8), -1.0))
    options = {"integral_action": ["y[0]", "y[1]"], "order": 0, "K0": np.ones((2, 4))}
    with pytest.warns(ec.ConvergenceWarning):
        assert ec.tune_lqg([resonant(1)], 1, 1, 1, 0.01, **options).report.stable


@pytest.mark.parametrize("free", [None, np.ones((1, 1))])
def test_no_order_is_refused_where_a_lower_one_succeeds(free, monkeypatch):
    tune = fixed_order.Tuner.tune

    def only_static(tuner, near=None):
        block = tuner.problem.block
        failed = Attempt(np.zeros(block.structure.free.sum()), -1.0)
        return failed if block.order and near is None else tune(tuner, near)

    monkeypatch.setattr(fixed_order, "LOWER_STATES", 0)
    monkeypatch.setattr(fixed_order.Tuner, "tune", only_static)
    plants = [scalar_plant(a, dt=1) for a in (0.5, 1.2)]
    static, design = (ec.tune_h2(plants, 1, 1, order=order, free=free) for order in (0, 2))
    assert design.order == 2
    assert design.report.mean_cost <= static.report.mean_cost


@pytest.mark.long
def test_a_pid_may_need_a_kp_that_opposes_its_other_gains():
    plant, known = 1 / ((s**2 + 0.1 * s + 1) * (s + 1)), -0.19 + 0.64 / s + 0.76 * s / (0.4 * s + 1)
    slow, margin = (
        ec.goals.PeakGain("y", "y", s, band=(0, 1e-3)),
        ec.goals.LoopMargins("u", sensitivity=1.7),
    )
    assert ec.check_goals(plant, known, margin).met
    design = ec.tune(plant, ec.blocks.PID("y", "u", reference="r"), slow, margin)
    assert design.report.worst_cost <= 1 / 0.64


def with_slow_disturbance(gain):
    """The last state decays at 0.01, and acts on the others."""
    A = [[0, gain, 0], [0, -1, 30], [0, 0, -0.01]]
    return ct.ss(A, [0, 1e-3, 0], [1, 0, 0], 0, inputs="u", outputs="y")


@pytest.mark.parametrize("mix", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda plants: ec.tune_lqr(plants, decay_rate=0.3),
        lambda plants: ec.tune_lqr(plants, feedback="output", integral_action="y", decay_rate=0.3),
        lambda plants: ec.tune_lqg(plants, 1, 1, 1, 1, order=1, decay_rate=0.3),
        lambda plants: ec.tune_pid(plants, kind="pi", decay_rate=0.3),
        lambda plants: ec.tune(
            plants, ec.blocks.Gain("y", "u"), (), ec.goals.Poles(decay_rate=0.3)
        ),
    ],
)
def test_a_slow_pole_that_no_input_reaches_is_named(call, mix):
    plants = [mixed(plant) if mix else plant for plant in map(with_slow_disturbance, (1, 2))]
    with pytest.raises(ec.NoStabilizingGainError, match=r"reach the eigenvalue -0\.01 ") as caught:
        call(plants)
    assert "more starts" not in str(caught.value)


@pytest.mark.parametrize(
    ("lags", "overshoot", "gains"),
    [
        ((2, 10.02), 5, (600, 3400, 51)),
        ((1, 1), 13, (65, 95, 16)),
        long((0.1, 1), 17, (70, 65, 16.4)),
    ],
)
def test_a_pid_on_two_lags_beats_a_known_one(lags, overshoot, gains):
    plant, (kp, ki, kd) = ct.tf(1, np.poly(np.negative(lags))), gains
    known = ec.check_loop(plant, kp + ki / s + kd * s / (kd / kp / 10 * s + 1))
    assert known.overshoot[0] <= overshoot
    assert known.max_sensitivity[0] <= 1.6
    assert ec.tune_pid(plant, max_overshoot=overshoot).report.worst_cost <= 1 / ki


@pytest.mark.parametrize("overshoot", [22, 40])
def test_gains_that_keep_an_overshoot_at_any_speed_are_unbounded(overshoot):
    plants = [gain / ((s + 1) * (s + 0.1)) for gain in (1, 1.02)]
    with pytest.raises(ec.EnsembleError, match=r"without bound.*limit the bandwidth, in tune"):
        ec.tune_pid(plants, max_overshoot=overshoot)
