"""The loop's report against python-control and closed forms."""

import math

import control as ct
import numpy as np
import pytest
from helpers import oscillators, random_ensemble, seeds, swept_peak
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

s = ct.tf("s")


def test_every_figure_of_a_family_of_mixed_orders(dt):
    plants, C = [1 / (s + 1), -2 * (s - 4) / (s + 2) ** 3, 0.3 / (s * (s + 1))], 0.9 + 0.5 / s
    plants, C = ([G.sample(dt) for G in plants], C.sample(dt)) if dt else (plants, C)
    report = ec.check_loop(plants, C)
    for k, L in enumerate(ct.ss(G) * ct.ss(C) for G in plants):
        S, T = ct.feedback(1, L), ct.feedback(L)
        assert report.max_sensitivity[k] == pytest.approx(swept_peak(S, 400), rel=1e-6)
        assert report.max_complementary[k] == pytest.approx(swept_peak(T, 400), rel=1e-6)
        assert 1 / report.disk_margin[k] == pytest.approx(swept_peak(S - 0.5, 400), rel=1e-6)
        point = 1j * report.crossover[k]
        assert abs(L(np.exp(point * dt) if dt else point)) == pytest.approx(1, rel=1e-6)
        info = ct.step_info(T, np.arange(0, 90, dt or 0.02))
        assert report.overshoot[k] == pytest.approx(info["Overshoot"], abs=0.01)
        assert report.settling_time[k] == pytest.approx(info["SettlingTime"], abs=0.03)


@pytest.mark.parametrize("speed", [1e-4, 1e6])
@pytest.mark.parametrize("zeta", [0.5, 0.01])
def test_a_second_order_loop_at_any_speed(speed, zeta):
    report = ec.check_loop(speed**2 / (s * (s + 2 * zeta * speed)), 1)
    assert report.overshoot == pytest.approx(
        100 * math.exp(-math.pi * zeta / math.sqrt(1 - zeta**2)), abs=0.02
    )
    assert report.crossover == pytest.approx(
        speed * (math.hypot(2 * zeta**2, 1) - 2 * zeta**2) ** 0.5
    )


@settings(max_examples=5)
@given(seeds)
def test_several_inputs_with_a_direct_term(seed):
    plant = random_ensemble(seed, members=1, m=2, p=3, shift=6).members[0]
    K = 0.1 * np.random.default_rng(seed).normal(size=(2, 3))
    S = ct.feedback(ct.ss([], [], [], np.eye(2)), K * plant)
    report = ec.check_loop(plant, K, feedback="output")
    assert report.max_sensitivity == pytest.approx(swept_peak(S), rel=1e-6)


def test_the_set_point_of_a_state_gain_is_the_state_that_follows():
    # The position answers as 3 / (s^2 + 2 s + 4).
    report = ec.check_loop(oscillators([0]), [3, 2])
    assert report.overshoot == pytest.approx(100 * math.exp(-math.pi / math.sqrt(3)), abs=0.01)
    damper = ec.check_loop(oscillators([0.5]), [0, 0.1])
    assert np.isnan([damper.overshoot, damper.settling_time, damper.crossover]).all()
    assert not any(row in repr(damper) for row in ("overshoot", "settling", "crossover", "nan"))


@pytest.mark.parametrize("form", ["reachable", "observable", "modal"])
def test_the_set_point_of_integral_action_on_states_is_its_reference(form):
    plant = ct.canonical_form(ct.ss((5 * s + 1) / (s + 1) / (s + 2) / (s + 3)), form)[0]
    design = ec.tune_lqr([plant], [0, 0, 0, 1000], integral_action=plant.C)
    loop = design.closed_loop(plant, reference=True)[0, 1]
    info, report = ct.step_info(loop, np.arange(0, 20, 0.005)), ec.check_loop(plant, design)
    assert report.overshoot == pytest.approx(info["Overshoot"], abs=0.01)
    assert report.settling_time == pytest.approx(info["SettlingTime"], abs=0.01)


def test_a_bare_gain_is_read_by_its_shape_and_never_guessed():
    lag = ct.ss(-1, 1, 5, 0)
    with pytest.raises(ValueError, match="fits both the states and the outputs"):
        ec.check_loop(lag, 1, delay=1)
    assert not ec.check_loop(lag, 1, delay=1, feedback="output").stable
    assert ec.check_loop(lag, 1, delay=1, feedback="state").stable
    assert [ec.check_loop(lag * lag, K).law for K in (1, [0.1, 0.1])] == ["u = -K y", "u = -K x"]


def test_a_dead_time_that_is_a_rounding_residue_changes_nothing():
    report = ec.check_loop([1 / (s * s + s)] * 3, 1, delay=[0, 1e-15, 1e-7])
    assert_allclose(report.overshoot, 100 * math.exp(-math.pi / math.sqrt(3)), atol=0.01)


def test_the_table_names_the_worst_members():
    report = ec.check_loop([1 / (s + 1), 30 / (s + 1), 3 / (s + 1)], 1, delay=[0, 0.1, 0.1])
    assert (report.stable, report.unstable, report.worst_member) == (False, [1], 1)
    assert (report.disk_margin[1], report.settling_time[1]) == (0, math.inf)
    assert "dead time 0 to 0.1; UNSTABLE on member 1" in repr(report)
    assert "<td>max sensitivity</td><td>inf</td><td>1</td><td>1</td>" in report._repr_html_()
    with pytest.raises(ValueError, match="figure must be one of"):
        report.worst_in("Ms")
    assert_allclose(ec.check_loop(1 / (s - 2), 1).overshoot, math.inf)


@pytest.mark.parametrize(
    ("controller", "delay", "message"),
    [
        (1, [1, -2], "delay of member 1 is a time and must be >= 0"),
        (1, [1, np.nan], "delay of member 1 contains NaN"),
        (1, [1, 2, 3], "one for each of the 2 members"),
        (1, 0.25, "multiple of dt = 0.1, not 0.25"),
        (0, 0, "no loop to have margins"),
        (1 / s, 0, "for controller: .* sample it"),
    ],
)
def test_bad_arguments(controller, delay, message):
    with pytest.raises(ValueError, match=message):
        ec.check_loop([ct.tf(1, [1, -0.5], 0.1)] * 2, controller, delay=delay)
