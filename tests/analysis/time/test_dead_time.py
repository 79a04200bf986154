"""Stability, peaks and steps under dead time, against closed forms and shift registers."""

import math

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import random_ensemble, seeds
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.api.loop_check import read_loop

s = ct.tf("s")


def figures(plants, controller, delay):
    return read_loop(plants, controller, delay, "output").figures


def decay(loops):
    return loops.simulated(np.arange(len(loops.delay)), lambda loop: loop.map.decay_rate)


@pytest.mark.parametrize("delay", [1e-6, 1, 3600])
def test_an_integrator_is_stable_up_to_a_quarter_turn(delay):
    gains = math.pi / 2 / delay * np.array([0.1, 1 - 1e-8, 1, 1 + 1e-8, 5, 1000, -0.1])
    loops = figures([gain / s for gain in gains], 1, delay)
    assert loops.unstable.tolist() == [2, 3, 4, 5, 6]
    rightmost = scipy.special.lambertw(-gains * delay).real
    assert_allclose(np.multiply(decay(loops), delay), -rightmost, atol=1e-6)


def test_a_verdict_does_not_depend_on_the_other_members(dt):
    plants = [ct.ss(k / (20 * s + 1)).sample(0.1) if dt else k / (20 * s + 1) for k in range(1, 41)]
    assert figures(plants, 0.1, 0.1 * np.arange(40)).unstable.size == 0


def test_dead_time_stabilizes_an_undamped_mode_in_windows():
    # x'' + x = 0.1 x(t - delay) is marginal without one. Roots cross at sqrt(1 -+ 0.1).
    ends = np.array([0, math.pi / 1.1**0.5, 2 * math.pi / 0.9**0.5, 3 * math.pi / 1.1**0.5])
    delays = np.sort(np.concatenate([ends + 1e-4, ends[1:] - 1e-4, [0]]))
    assert figures([1 / (s**2 + 1)] * 8, -0.1, delays).stable.tolist() == [1, 2, 5, 6]


def test_an_unstable_lag_needs_a_dead_time_below_its_time_constant():
    longest = math.acos(1 / 2) / math.sqrt(3)
    assert figures([1 / (s - 1)] * 2, 2, [0.999 * longest, 1.001 * longest]).unstable == [1]


def test_a_direct_loop_of_gain_one_survives_no_dead_time():
    report = ec.check_loop([ct.tf(0.5, 1), ct.tf(1, 1), (3 * s + 4) / (s + 2)], 1, delay=1e-9)
    assert report.unstable.tolist() == [1, 2]
    assert (report.max_sensitivity[0], report.max_complementary[0]) == pytest.approx((2, 1))
    assert report.overshoot[0] == pytest.approx(50)


@pytest.mark.parametrize("hidden", [0, [[0, 1], [-1, 0]], [[0, 1], [0, 0]], 1e-9])
def test_a_mode_that_the_loop_misses_still_counts(hidden):
    A = scipy.linalg.block_diag(-1, hidden)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    assert figures(ct.ss(turn @ A @ turn.T, turn[:, 0], turn[:, 0], 0), 0.5, 0.3).unstable == [0]


@pytest.mark.long
@pytest.mark.parametrize(("height", "stable"), [(0.9, True), (1.5, False)])
def test_a_resonance_that_the_dead_time_spins(height, stable):
    loops = figures(2e3 * height * s / (s**2 + 2e3 * s + 1e10), 1, 1.0)
    assert loops.max_sensitivity == pytest.approx(10 if stable else math.inf, rel=1e-4)
    with pytest.warns(ec.AccuracyWarning, match="resonance of member 0 swings too often"):
        decay(loops)


def test_several_inputs_are_taken_at_the_worst_phase_of_a_spinning_dead_time():
    D, z = np.array([[0.3, 0.8], [-0.1, 0.2]]), np.exp(2j * np.pi * np.linspace(0, 1, 4001))
    worst = np.linalg.norm(np.linalg.inv(np.eye(2) + z[:, None, None] * D), 2, axis=(1, 2)).max()
    high_pass = ct.ss(-1e5 * np.eye(2), np.eye(2), -1e5 * D, D)
    assert figures(high_pass, np.eye(2), 1).max_sensitivity == pytest.approx(worst, rel=1e-3)


@pytest.mark.long
@settings(max_examples=15)
@given(seeds)
def test_sampled_loops_match_a_shift_register(seed):
    m, steps = 1 + seed % 2, 1 + seed % 17
    plant = random_ensemble(seed, 0.1, members=1, m=m, p=m, shift=2).members[0]
    K = 0.3 * np.random.default_rng(seed).normal(size=(m, m))
    size = m * steps
    register = ct.ss(np.eye(size, k=-m), np.eye(size, m), np.eye(m, size, size - m), 0, 0.1)
    found = ec.check_loop(plant, K, delay=0.1 * steps, feedback="output")
    wanted = ec.check_loop(plant * register, K, feedback="output")
    assert found.stable == wanted.stable
    for name in (
        "max_sensitivity",
        "max_complementary",
        "disk_margin",
        "overshoot",
        "settling_time",
    ):
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-6, atol=1e-6)


@pytest.mark.long
@settings(max_examples=15)
@given(seeds)
def test_the_phase_and_the_method_of_steps_agree(seed):
    m, random = 1 + seed % 3, np.random.default_rng(seed)
    plants = random_ensemble(seed, m=m, p=m, shift=1.5)
    loops = figures(plants, 0.25 * random.normal(size=(m, m)), 10 ** random.uniform(-2, 0.7, 3))
    assert np.flatnonzero(np.array(decay(loops)) < 0).tolist() == loops.unstable.tolist()


def test_steps_of_an_integrator_are_the_known_polynomials():
    (step,) = figures(1 / s, 0.9, 1).simulated(np.arange(1), lambda loop: loop.set_point(0))
    t = step.times[step.times < 12]
    terms = [(-0.9 * np.maximum(t - k, 0)) ** k / math.factorial(k) for k in range(1, 13)]
    assert_allclose(step.values[: len(t)], -sum(terms), atol=1e-8)


@pytest.mark.parametrize("lag", [1e-4, 0.05, 1, 1e4])
def test_a_load_error_of_one_sign_integrates_to_one_over_ki(lag):
    loops = figures(1 / (lag * s + 1), 0.2 * (lag + 1 / s), 1)
    assert loops.of_stable(lambda loop: loop.load(0, 0).absolute_integral) == pytest.approx(
        5, rel=1e-4
    )


def test_fine_sampling_tends_to_continuous_time():
    plant, controller = ct.ss(1 / (s + 1) ** 2), ct.ss(0.8 + 0.5 / s)
    wanted = ec.check_loop(plant, controller, delay=1)
    found = ec.check_loop(plant.sample(1e-5), controller.sample(1e-5), delay=1)
    for name in ("max_sensitivity", "crossover", "overshoot", "settling_time"):
        assert_allclose(getattr(found, name), getattr(wanted, name), rtol=1e-3)


@pytest.mark.parametrize("lag", [1e-7, 1e-8, 1e-9])
def test_a_fast_lag_and_filter_leave_the_slow_loop_as_it_is(lag):
    plant, pid = 1 / (5 * s + 1) / (3 * s + 1) / (lag * s + 1), 0.5 + 0.5 / s + s / (1e-8 * s + 1)
    omega = np.geomspace(0.01, 10, 100_000)
    L = plant(1j * omega) * pid(1j * omega)
    at = np.abs(np.abs(L) - 1).argmin()
    delays = np.array([0, 0.5, 1.1]) * np.angle(-L[at]) / omega[at]
    found = figures([plant] * 3, pid, delays)
    peaks = np.abs(1 / (1 + L * np.exp(-1j * omega * delays[:2, None]))).max(axis=1)
    assert found.unstable.tolist() == [2]
    assert_allclose(found.max_sensitivity[:2], peaks, rtol=1e-5)
    assert_allclose(found.crossover, omega[at], rtol=1e-4)


@pytest.mark.long
def test_a_pid_for_a_stiff_plant_keeps_its_limit():
    plant, point = (
        1 / (5 * s + 1) / (3 * s + 1) / (1e-8 * s + 1),
        1j * np.geomspace(0.1, 20, 20_000),
    )
    kp, ki, kd, Tf = ec.tune_pid(plant, delay=0.5, Tf=1e-6).gains
    L = plant(point) * (kp + ki / point + kd * point / (Tf * point + 1)) * np.exp(-0.5 * point)
    assert 1.599 < np.abs(1 / (1 + L)).max() <= 1.6


@pytest.mark.long
@pytest.mark.parametrize("delay", [0, 0.3])
def test_a_stiff_loop_loses_stability_at_its_critical_integral_gain(delay):
    random, points = np.random.default_rng(0), 1j * np.geomspace(1e-3, 60, 20_000)
    for _ in range(25):
        lag, (a, b), (kp, kd) = (
            10 ** -random.uniform(7, 9.5),
            random.uniform(1, 5, 2),
            random.uniform(0.3, 1, 2),
        )
        plant = (1 - 0.3 * s) / (a * s + 1) / (b * s + 1) / (0.5 * s + 1) / (lag * s + 1)
        needed = -points * (np.exp(points * delay) / plant(points) + kp + kd * points)
        ki = needed.real[np.flatnonzero(np.diff(np.sign(needed.imag)) != 0)[0]]
        for factor, unstable in ((0.8, 0), (1.03, 1)):
            pid = kp + factor * ki / s + kd * s / (30 * lag * s + 1)
            assert figures([plant], pid, delay).unstable.size == unstable
