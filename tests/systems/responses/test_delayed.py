"""Members with dead time: their verdicts and figures, against closed forms and Pade models."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from responses import COLUMN, DELAYS, column_response, peak, response, s, with_pade

import ensemble_ctrl as ec
from ensemble_ctrl import goals

UNITY = ct.ss([], [], [], np.eye(2))
#: Luyben's two PI controllers for the column.
LUYBEN = ct.ss(np.zeros((2, 2)), np.eye(2), np.diag([0.0452, -0.00318]), np.diag([0.375, -0.075]))


def stable(plant, controller):
    return ec.check_goals(plant, controller, goals.PeakGain("y", "y", band=(1, 1))).stable


@pytest.mark.long
def test_the_column_has_the_figures_of_a_sweep_and_of_a_pade_model():
    report, omega = ec.check_loop(ec.delayed(COLUMN, DELAYS), LUYBEN), np.geomspace(0.01, 9, 3000)
    G, K = column_response(omega), response(LUYBEN, omega)
    assert report.max_sensitivity == pytest.approx(peak(np.linalg.inv(np.eye(2) + K @ G)), 1e-4)
    assert report.output_sensitivity == pytest.approx(peak(np.linalg.inv(np.eye(2) + G @ K)), 1e-4)
    model = ec.check_loop(with_pade(COLUMN, DELAYS), LUYBEN)
    for figure in ("gain_margin", "phase_margin", "delay_margin", "overshoot", "settling_time"):
        assert getattr(report, figure) == pytest.approx(getattr(model, figure), rel=2e-3)
        assert report.channels[figure] == model.channels[figure]
    assert "dead time 1 to 7" in report.law


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize(
    ("plant", "gain", "limit"),
    [
        (1 / s, 1, np.pi / 2),
        (1 / (s - 1), 2, np.pi / 27**0.5),
        (1 / (s + 1), 2, 2 * np.pi / 27**0.5),
    ],
)
def test_the_limit_of_the_dead_time_is_exact(plant, gain, limit, unit):
    plant = ct.ss(plant)
    plant = ct.ss(plant.A / unit, plant.B / unit, plant.C, 0)
    found = [stable(ec.delayed(plant, unit * limit * k), ct.tf(gain, 1)) for k in (0.9999, 1.0001)]
    assert found == [True, False]


def test_a_resonance_that_no_pade_model_reaches_decides():
    """Its loop gain is two or a half, 300 radians of phase away."""
    mode = 0.02 * 300**2 / (s**2 + 6 * s + 300**2)
    delays = 1 + 2 * np.pi / 300 * np.arange(8) / 8
    assert all(stable(ec.delayed(mode, delay), ct.tf(0.5, 1)) for delay in delays[::3])
    assert not all(stable(ec.delayed(mode, delay), ct.tf(2, 1)) for delay in delays)


def test_a_loop_gain_of_one_at_high_frequency_is_unstable_under_any_dead_time():
    plant = ec.delayed((2 * s + 1) / (s + 1), 1e-3)
    assert [stable(plant, ct.tf(gain, 1)) for gain in (0.49, 0.51)] == [True, False]


def test_a_fast_loop_without_dead_time_may_stand_beside_a_slow_one_with():
    plant = ec.delayed(ct.append(ct.ss(1e5 / s), ct.ss(0.1 / s)), [0, 10])
    assert ec.check_loop(plant, UNITY).delay_margin == pytest.approx(np.pi / 2e5, rel=1e-4)


@pytest.mark.long
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["inputs", "outputs", "both"]))
def test_unstable_plants_have_the_verdict_of_pade_models(seed, side):
    random = np.random.default_rng(seed)
    plant = ct.ss(*(random.standard_normal(size) for size in ((3, 3), (3, 2), (2, 3))), 0)
    K = ct.lqr(plant, np.eye(3), np.eye(2))[0]
    L = ct.lqr(plant.A.T, plant.C.T, np.eye(3), np.eye(2))[0].T
    controller = ct.ss(plant.A - plant.B @ K - L @ plant.C, L, K, 0)
    into, out = random.uniform(0.01, 0.25, (2, 2)) * [[side != "outputs"], [side != "inputs"]]
    lags = [ct.append(*(ct.ss(ct.tf(*ct.pade(t, 6))) for t in times)) for times in (out, into)]
    rate = -ct.feedback(lags[0] * plant * lags[1], controller).poles().real.max()
    assert stable(ec.delayed(plant, out[:, None] + into), controller) == (rate > 0)


def test_an_unstable_mode_that_the_system_hides_stays():
    plant = ct.ss(np.diag([-1, -2, 1]), np.eye(3, 2), np.ones((2, 3)), 0)
    assert not stable(ec.delayed(plant, [[0.1, 0.2], [0.4, 0.3]]), 0.1 * UNITY)


@pytest.mark.parametrize("delay", [0.07, 0.25, 2.03])
def test_a_sampled_member_takes_a_fraction_of_a_step(delay):
    """The modified z-transform of a lag: Astrom and Wittenmark, example 2.6."""
    whole, rest, a, z = int(delay / 0.1), delay % 0.1, np.exp(-0.1), ct.tf([1, 0], 1, 0.1)
    now = 1 - np.exp(rest - 0.1)
    exact, controller = (now * z + 1 - a - now) / (z - a) / z ** (whole + 1), 0.2 + 0.02 / (z - 1)
    wanted = [
        goals.LoopMargins("u", sensitivity=2, gain_margin=2, phase_margin=9),
        goals.Step("u", "y", target=0, iae=1),
        goals.Step("u", "y", target=0, settling_time=99),
        goals.Impulse("u", "y", peak=1),
        goals.Variance("u", "y"),
        goals.Poles(decay_rate=0.1),
    ]
    found = ec.check_goals(ec.delayed(ct.c2d(1 / (s + 1), 0.1), delay), controller, wanted)
    assert_allclose(found.values, ec.check_goals(exact, controller, wanted).values, rtol=2e-3)


@pytest.mark.long
def test_every_goal_has_the_value_of_a_pade_model():
    plant, controller = 1 / (10 * s + 1) / (s + 1), 2 + 0.25 / s
    wanted = [
        goals.PeakGain("y", "y", s),
        goals.LoopMargins("u", complementary=2, disk=0.5, gain_margin=2),
        goals.Step("u", "y", target=0, iae=1),
        goals.Step("y", "u", target=-1, overshoot=50),
        goals.Step("u", "y", target=0, settling_time=30),
        goals.Impulse("u", "y", peak=1),
        goals.Variance("u", "y"),
        goals.Poles(decay_rate=1),
        goals.Poles(damping=0.5, band=(0, 1)),
    ]
    found = ec.check_goals(ec.delayed(plant, 2), controller, wanted).values
    assert_allclose(found, ec.check_goals(with_pade(plant, 2), controller, wanted).values, 1e-3)
    assert np.isinf(
        ec.check_goals(ec.delayed(plant, 2), controller, goals.PeakGain("y", "y", s**2)).values
    )


def test_one_dead_time_for_each_member_is_the_keyword():
    plants, controller = [1 / (s + 1), 2 / (s + 1) ** 2], 0.3 + 0.2 / s
    found = ec.check_loop([ec.delayed(plants[0], 1), plants[1]], controller, delay=0.5)
    assert repr(found) == repr(ec.check_loop(plants, controller, delay=[1.5, 0.5]))


def test_a_design_does_not_add_its_dead_time_to_that_of_the_members():
    plant = ec.delayed(1 / (s + 1), 1)
    design = ec.tune_pid(plant, kind="pi")
    assert design.gains == ec.tune_pid(1 / (s + 1), kind="pi", delay=1).gains
    assert ec.check_loop(plant, design).max_sensitivity == pytest.approx(1.6, rel=1e-3)
    assert ec.check_goals(plant, design, goals.LoopMargins("u", sensitivity=1.601)).met


def test_a_goal_on_all_poles_is_refused():
    with pytest.raises(ValueError, match=r"'Poles'.* ever less damping.* ends by 3"):
        ec.check_goals(ec.delayed(1 / (s + 1), 2), ct.tf(0.5, 1), goals.Poles(damping=0.5))


@pytest.mark.parametrize(
    ("delay", "message"),
    [(-1, "must be >= 0"), ([1, 2, 3], "each of the 2 inputs"), (np.nan, "NaN"), ([], ">= 0")],
)
def test_bad_dead_times(delay, message):
    with pytest.raises(ValueError, match=f"delay.*{message}"):
        ec.delayed(COLUMN, delay)


@pytest.mark.long
def test_a_rigid_body_mode_of_several_inputs_is_not_lost_in_rounding():
    A = [[0, 1, 0, 0], [-1, -0.1, 1, 0.1], [0, 0, 0, 1], [1, 0.1, -1, -0.1]]
    carts = ct.ss(A, np.eye(4)[:, [1, 3]], np.eye(4)[[0, 2]], 0)
    controller = ct.append(*[ct.ss((s + 0.3) / (0.1 * s + 1))] * 2)
    lags = ct.append(*(ct.ss(ct.tf(*ct.pade(delay, 6))) for delay in (0.1, 0.2)))
    found, wanted = (
        ec.check_loop(G, controller) for G in (ec.delayed(carts, [0.1, 0.2]), carts * lags)
    )
    for figure in ("max_sensitivity", "phase_margin", "overshoot", "rise_time"):
        assert_allclose(getattr(found, figure), getattr(wanted, figure), rtol=2e-3)
    mass = ec.delayed(ct.ss([[0, 1], [0, 0]], [[0, 0], [1, 0.7]], [1, 0], 0), [0.1, 0.2])
    assert stable(mass, ct.ss(-10, 1, [[-48.5], [-29.1]], [[5], [3]]))


@pytest.mark.long
def test_a_jump_does_not_ring():
    step = goals.Step("u", "y", target=1 / 1.5, overshoot=50, undershoot=1)
    found = ec.check_goals(ec.delayed(ct.tf(1, 1), 1), ct.tf(0.5, 1), step)
    assert found.values[0, 0] == pytest.approx(1, rel=1e-3)


def test_the_ensemble_of_a_pid_keeps_the_dead_times():
    design = ec.tune_pid([ec.delayed(1 / (s + 1), L) for L in (0.5, 1)], kind="pi", delay=0.5)
    assert ec.check_loop(design.ensemble, 6 * design.controller()).unstable.tolist() == [0, 1]
    assert ec.check_loop(design.ensemble, design).law.endswith("dead time 1 to 1.5")
    assert (
        design.closed_loop().stack.n == design.closed_loop(design.ensemble.members[0]).nstates == 10
    )


def test_the_damping_does_not_depend_on_the_other_members():
    plant, other = ec.delayed(1 / (s + 1), 1), ct.frd(1 / (s + 1), np.geomspace(0.01, 99, 99))
    found = [
        ec.check_loop(plants, 0.5 + 0.6 / s).damping[0] for plants in ([plant], [plant, other])
    ]
    assert_allclose(*found, rtol=1e-4)


@pytest.mark.parametrize("pole", [-1, 1])
def test_direct_terms_of_several_loops_do_not_hide_an_unstable_pole(pole):
    """The third loop is too weak to move its pole. The others turn the phase by over 90 degrees."""
    plant = ct.ss(pole, [[0, 0, 0.1]], [[0], [0], [1]], np.diag([0.9, 0.9, 0]))
    for delay in 1 + np.arange(2) / 7:
        assert stable(ec.delayed(plant, delay), ct.ss([], [], [], np.eye(3))) == (pole < 0)


def test_a_member_among_sampled_ones_must_state_its_dt():
    plants = [ct.c2d(1 / (s + 1), 0.1), ec.delayed(ct.tf(1, 1), 0.3)]
    with pytest.raises(ValueError, match="member 1 of plants must state its dt"):
        ec.check_loop(plants, 0.5)


def test_coefficients_that_do_not_determine_the_system_get_a_warning():
    fine = ct.tf(1e-21, np.poly([0.999] * 7), 0.001)
    with pytest.warns(ec.AccuracyWarning, match="coefficients of system do not determine"):
        ec.delayed(fine, 0.01)


def test_a_decay_rate_that_the_pade_model_misses():
    """The slowest pole is a resonance's, 30 radians of phase away."""
    plant, controller = 0.02 * 900 / (s**2 + 1.2 * s + 900), ct.tf(1, 1)
    pole = 30j
    for _ in range(30):  # Newton's method on the characteristic function
        value = pole**2 + 1.2 * pole + 900 + 18 * np.exp(-pole)
        pole -= value / (2 * pole + 1.2 - 18 * np.exp(-pole))
    report = ec.check_goals(ec.delayed(plant, 1), controller, goals.Poles(decay_rate=1))
    assert 1 / report.values[0, 0] == pytest.approx(-pole.real, rel=1e-4)
