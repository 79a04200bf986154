"""Measured members: Nyquist's verdict, and the refusal of data that do not decide it."""

import control as ct
import numpy as np
import pytest
from helpers import long
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from responses import OMEGA, is_stable, s, sampled_data

import ensemble_ctrl as ec
from ensemble_ctrl import goals

FIGURES = "max_sensitivity", "phase_margin", "delay_margin", "overshoot", "rise_time"


def verdict(plant, controller):
    """None if the data do not decide."""
    try:
        return ec.check_goals(plant(), controller, goals.PeakGain("y", "y", band=(1, 1))).stable
    except ec.InsufficientDataError:
        return None


def random_loop(seed):
    """A plant with its counts of poles, a controller that may stabilize it, and some data."""
    random = np.random.default_rng(seed)
    size, integrators = random.integers(1, 3), random.choice([0, 0, 1])
    speeds = 10 ** random.uniform(-1, 1, 3) * random.choice([1, 1, 1, -1], 3)
    damping = 10 ** random.uniform(-2.5, 0)
    A = np.diag([-2 * damping * speeds[0], 0, -speeds[1], -speeds[2] * (1 - integrators)])
    A[0, 1], A[1, 0] = -speeds[0], speeds[0]
    plant = ct.ss(A, random.standard_normal((4, size)), random.standard_normal((size, 4)), 0)
    K = ct.lqr(plant, np.eye(4), np.eye(size))[0]
    L = ct.lqr(A.T, plant.C.T, np.eye(4), np.eye(size))[0].T
    controller = ct.ss(A - plant.B @ K - L @ plant.C, L, K * 2 ** random.normal(0, 1.2), 0)
    omega = np.geomspace(1e-4, 10 ** random.uniform(1, 4), int(10 ** random.uniform(1.5, 3.2)))
    counts = {"unstable_poles": (plant.poles().real > 1e-9).sum(), "integrators": integrators}
    noise = random.choice([0, 0.01, 0.03])
    return plant, controller, lambda: sampled_data(plant, omega, noise, seed, **counts)


@pytest.mark.long
@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_no_unstable_loop_passes_as_stable(seed):
    plant, controller, data = random_loop(seed)
    assert is_stable(plant, controller) or not verdict(data, controller)


@pytest.mark.long
def test_many_loops_are_decided_and_none_wrongly():
    found = [(verdict(data, K), is_stable(G, K)) for G, K, data in map(random_loop, range(600))]
    assert (True, False) not in found
    assert min(found.count((True, True)), found.count((False, False))) > 50
    assert found.count((False, True)) <= 3


@pytest.mark.parametrize(
    ("plant", "controller", "counts"),
    [
        (1 / (s + 1) ** 3, 1 + 0.5 / s, {}),
        (1 / s / (s + 1), 1 + 0.1 / s, {"integrators": 1}),
        (1 / s**2, (s + 0.3) / (0.1 * s + 1), {"integrators": 2}),
        (1 / (s - 1) / (0.1 * s + 1), 3 + 1 / s, {"unstable_poles": 1}),
    ],
)
def test_data_have_the_figures_of_their_model(plant, controller, counts, dt):
    plant, controller = (ct.c2d(ct.ss(each), dt) if dt else each for each in (plant, controller))
    omega = np.geomspace(1e-3, np.pi / dt, 400) if dt else OMEGA
    found = ec.check_loop([plant, sampled_data(plant, omega, **counts)], controller)
    assert found.stable
    for figure in FIGURES:
        assert_allclose(*getattr(found, figure), rtol=5e-3)
    assert np.isnan(found.damping).tolist() == [False, True]
    assert "assumed" not in repr(found)


@pytest.mark.parametrize("seed", [0, long(1), long(2)])
def test_noise_and_a_noise_floor_are_tolerated(seed):
    plant, random = 1 / s / (s + 1) ** 2, np.random.default_rng(seed)
    noise = random.standard_normal((2, len(OMEGA), 2)) @ [1, 1j]
    data = ct.frd(plant(1j * OMEGA) * (1 + 0.03 * noise[0]) + 1e-3 * noise[1], OMEGA)
    found = ec.check_loop([plant, ec.measured(data, integrators=1)], 0.5)
    assert found.stable
    assert_allclose(*found.max_sensitivity, rtol=0.1)


def test_a_bare_frd_counts_as_stable_and_the_reports_say_so():
    data, note = ct.frd(1 / (s + 1), OMEGA), "bare frd data (member 1) assumed stable"
    assert note in repr(ec.check_loop([1 / (s + 1), data], 1))
    assert note in repr(ec.check_goals([1 / (s + 1), data], ct.tf(1, 1), goals.PeakGain("u", "y")))


def test_integrators_of_several_signals_are_counted_by_their_rank():
    shared = ct.ss(np.diag([0, -1]), [[1, 2], [1, -1]], [[1, 0], [2, 1]], 0)
    assert ec.check_loop(
        sampled_data(shared, integrators=1), 0.3 * np.array([[1, 0], [0, -1]])
    ).stable == is_stable(shared, ct.ss([], [], [], 0.3 * np.array([[1, 0], [0, -1]])))
    with pytest.raises(ec.InsufficientDataError, match="1 integrator, and not 0"):
        sampled_data(shared)


def test_a_zero_at_the_origin_leaves_an_integrator_unstable():
    assert not ec.check_loop(sampled_data(s / (s + 1) ** 2), 1 + 1 / s).stable


@pytest.mark.parametrize(
    ("plant", "omega", "message"),
    [
        (9 / (s + 1), np.geomspace(1e-2, 5, 99), "member 0 end at the frequency 5, before"),
        (4 / (s + 1) ** 3, np.geomspace(1e-3, 1e2, 9), "member 0 are too coarse .* frequency"),
        (
            1 / (s + 1) + 4 / (s**2 + 0.004 * s + 400),
            np.geomspace(1e-2, 1e3, 150),
            r"too coarse .* frequency 1[789]\.\d+ to 2[01]",
        ),
        (1 / (s + 1) ** 2, np.geomspace(0.6, 99, 99), "frequency.* 0.6"),
        (1 / s / (s + 1), OMEGA, r"member 0 of plants.* measured\(frd, integrators=1\)"),
    ],
)
def test_data_that_do_not_decide_are_refused_by_their_frequency(plant, omega, message):
    with pytest.raises(ec.InsufficientDataError, match=message):
        ec.check_loop(ct.frd(plant, omega), 1)


def test_a_controller_must_not_rise_past_the_data():
    resonant = 1 + 1e6 / (s**2 + s + 1e6)
    with pytest.raises(ec.InsufficientDataError, match="may reach one half at 99"):
        ec.check_loop(ct.frd(1 / (s + 1), np.geomspace(0.01, 100, 99)), resonant)


def test_a_response_in_time_needs_data_that_go_far_enough():
    data = ct.frd(1 / (s + 1), np.geomspace(0.01, 3, 99))
    with pytest.raises(ec.InsufficientDataError, match=r"'Step u to y' on member 0.* frequency 3"):
        ec.check_goals(data, ct.tf(0.5, 1), goals.Step("u", "y", peak=1))
    assert np.isfinite(ec.check_loop(data, 1).max_sensitivity)


def test_goals_on_poles_are_refused_by_name_unless_they_apply_to_models():
    plants, gain = [1 / (s + 1), ct.frd(1 / (s + 1), OMEGA)], ct.tf(1, 1)
    with pytest.raises(ValueError, match="'quick': measured members have no poles"):
        ec.check_goals(plants, gain, goals.Poles(decay_rate=1, name="quick"))
    found = ec.check_goals(plants, gain, goals.Poles(decay_rate=1, members=0))
    assert_allclose(found.values, [[0.5, 0]])
    with pytest.raises(ValueError, match="decay_rate needs poles, but member 1"):
        ec.tune_pid(plants, decay_rate=0.1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"frd": 1 / (s + 1)}, TypeError, "frd must be a FrequencyResponseData"),
        ({"frd": ct.frd([1, 1], [1, 2])}, ValueError, "2 frequencies"),
        ({"frd": ct.frd([1, 1, np.nan, 1], [1, 2, 3, 4])}, ValueError, "NaN or inf at .* 3"),
        ({"frd": ct.frd([1, 1, 1, 1], [1, 2, 2, 4])}, ValueError, "two values at .* 2"),
        ({"frd": ct.frd([0, 0, 0, 0], [1, 2, 3, 4])}, ValueError, "zero at every"),
        ({"frd": ct.frd(np.ones(50_001), 1 + np.arange(50_001))}, ValueError, "50,000"),
        (
            {"frd": ct.frd([1] * 4, [1, 2, 3, 4]), "unstable_poles": 0.5},
            ValueError,
            "unstable_poles",
        ),
    ],
)
def test_bad_data(arguments, error, message):
    with pytest.raises(error, match=message):
        ec.measured(**arguments)


def test_the_data_are_copied_and_may_be_in_any_order():
    data = ct.frd(1 / (1j * OMEGA[::-1] + 1), OMEGA[::-1])
    member = ec.measured(data)
    data.frdata[:] = 0
    assert ec.check_loop(member, 2).phase_margin == pytest.approx(120, abs=0.01)
    assert repr(member).startswith("<measured response: 361 points from 0.001 to 1000")


@pytest.mark.parametrize("gains", [(1, 1), (-1, 1), (1, -0.5), (1, -2)])
def test_an_integrator_may_reach_only_some_outputs(gains):
    motor = ct.ss([[0, 1], [0, -1]], [0, 1], np.eye(2), 0)
    controller = ct.ss([], [], [], [gains])
    assert verdict(lambda: sampled_data(motor, integrators=1), controller) == is_stable(
        motor, controller
    )
    with pytest.raises(ec.InsufficientDataError, match="1 integrator, and not 0"):
        sampled_data(motor)


@pytest.mark.long
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_integrators_that_reach_some_entries_are_counted(seed):
    random = np.random.default_rng(seed)
    B, C = random.standard_normal((2, 5, 2)) * (random.random((2, 5, 2)) < [[0.6], *[[1]] * 4])
    assume(np.linalg.matrix_rank(B[:1]) == np.linalg.matrix_rank(C[:1]) == 1)
    plant = ct.ss(np.diag([0, -1, -2, -3, -4]), B, C.T, 0)
    controller = ct.ss([], [], [], 0.5 * random.standard_normal((2, 2)))
    found = verdict(lambda: sampled_data(plant, integrators=1), controller)
    assert found in (None, is_stable(plant, controller))


def test_a_weak_mode_between_two_points_is_noticed():
    omega = np.geomspace(0.01, 1e3, 51)
    between = np.sqrt(omega[25] * omega[26])
    plant = 1 / (s + 1) - 0.01 * between * s / (s**2 + 0.002 * between * s + between**2)
    assert not is_stable(plant, ct.tf(1, 1))
    assert verdict(lambda: ct.frd(plant, omega), ct.tf(1, 1)) is None


def test_a_known_dead_time_is_not_aliased_by_the_data():
    omega = np.geomspace(0.01, 100, 100)
    found, wanted = (
        ec.check_loop(G, 0.6, delay=12.6) for G in (ct.frd(1 / (s + 1), omega), 1 / (s + 1))
    )
    for figure in ("max_sensitivity", "gain_margin", "overshoot"):
        assert_allclose(getattr(found, figure), getattr(wanted, figure), rtol=5e-3)
    assert_allclose(found.rise_time, wanted.rise_time, atol=0.001 * 12.6)
    aliased = ct.frd(np.exp(-12.6j * omega) / (1j * omega + 1), omega)
    with pytest.raises(ec.InsufficientDataError, match="do not resolve the phase"):
        ec.check_goals(aliased, ct.tf(0.2, 1), goals.Step("u", "y", peak=1))


def test_a_band_must_not_end_above_the_data():
    data = ct.frd(1 / (s + 1), np.geomspace(0.01, 30, 99))
    for band in ((100, None), (1, 100)):
        with pytest.raises(ec.InsufficientDataError, match="'PeakGain u to y'.* data, at 30"):
            ec.check_goals(data, ct.tf(1, 1), goals.PeakGain("u", "y", band=band))


def test_noise_hardly_adds_to_an_integrated_error():
    plant, load = 1 / (s + 1) ** 3, goals.Step("u", "y", target=0, iae=1)
    found = ec.check_goals([plant, sampled_data(plant, noise=0.02)], 1 + 0.45 / s, load).values
    assert_allclose(*found[0], rtol=0.05)


@pytest.mark.parametrize("omega", [np.geomspace(1e-3, 1e3, 300), np.linspace(0.01, 100, 3000)])
def test_the_phase_need_not_be_resolved_where_the_loop_gain_is_low(omega):
    data, pid = (
        ct.frd(np.exp(-2j * omega) / (10j * omega + 1), omega),
        3 + 0.7 / s + 2.4 * s / (0.08 * s + 1),
    )
    found = ec.check_goals([data, ec.delayed(1 / (10 * s + 1), 2)], pid, goals.PeakGain("y", "y"))
    assert_allclose(*found.values[0], rtol=5e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_that_cancel_at_zero_frequency_leave_an_integrator_unstable(sign):
    plant = ct.ss(-np.diag([1, 2, 3]), [[1, 1], [2, 0], [0, 3]], [[1, 0, 0], [0, 1, 1]], 0)
    controller = ct.ss(np.zeros((2, 2)), np.eye(2), 0.1 * np.diag([1, sign]), 0)
    assert not verdict(lambda: sampled_data(plant), controller)
    assert verdict(lambda: sampled_data(plant), ct.ss([], [], [], 0.1 * np.eye(2)))
