"""The classical figures of `check_loop`, against python-control and closed forms."""

import control as ct
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from responses import is_stable, peak, response, s, sampled_data

import ensemble_ctrl as ec


@pytest.mark.long
@given(st.integers(0, 10**6))
def test_the_margins_are_those_of_python_control(seed):
    random = np.random.default_rng(seed)
    a, b, c, zero, gain = 10 ** random.uniform(-1, 1, 5)
    mode = c**2 / (s**2 + random.uniform(0.05, 1) * c * s + c**2)
    L = gain * (s + zero) / (s + a * random.choice([1, 0, -0.1])) / (s / b + 1) * mode / 3
    assume(is_stable(L, ct.tf(1, 1)))
    gains, phases, _, _, crossovers, _ = ct.stability_margins(L, returnall=True)
    gains, report = gains[(gains > 0) & np.isfinite(gains)], ec.check_loop(L, 1)
    limits = gains[gains < 1].max(initial=0), gains[gains > 1].min(initial=np.inf)
    assert_allclose(report.gain_range[0], limits, rtol=1e-5, atol=1e-8)
    assert_allclose(report.phase_margin, np.abs(phases).min(initial=np.inf), rtol=1e-5)
    lags = np.radians(phases % 360) / crossovers
    assert_allclose(report.delay_margin, lags.min(initial=np.inf), rtol=1e-5)


def test_a_conditionally_stable_loop_has_both_gain_margins(dt):
    L = 6 * (s + 0.5) ** 2 / s**3 / (s / 20 + 1) ** 2
    L = ct.c2d(ct.ss(L), dt) if dt else L
    report = ec.check_loop(L, 1)
    low, high = report.gain_range[0]
    for factor, stable in (
        (0.999 * low, 0),
        (1.001 * low, 1),
        (0.999 * high, 1),
        (1.001 * high, 0),
    ):
        assert is_stable(factor * L, ct.tf(1, 1)) == stable
    assert report.gain_margin == pytest.approx(min(1 / low, high))


def test_the_margins_under_dead_time():
    report = ec.check_loop([1 / s, 1 / s], 1, delay=[0.5, 2])
    assert_allclose(report.gain_margin, [np.pi, 1], rtol=1e-6)
    assert_allclose(report.phase_margin, [90 - np.degrees(0.5), 0], rtol=1e-6)
    assert_allclose(report.delay_margin, [np.pi / 2 - 0.5, 0], rtol=1e-6)


def test_a_late_resonance_and_a_direct_term_count():
    mode = 0.01 * 1e6 / (s**2 + 20 * s + 1e6)
    with pytest.warns(ec.AccuracyWarning, match="step responses"):
        assert ec.check_loop(mode, 1, delay=30).gain_margin == pytest.approx(2, rel=5e-3)
    assert ec.check_loop((2 * s + 9) / (s + 1), 1).delay_margin == 0


def test_the_step_figures_and_the_damping():
    T = (1 - s) / (s**2 + 1.2 * s + 1)
    report = ec.check_loop((1 - s) / (s**2 + 2.2 * s), 1)
    info = ct.step_info(T, np.linspace(0, 30, 30_001))
    assert report.undershoot == pytest.approx(info["Undershoot"], abs=0.02)
    assert report.rise_time == pytest.approx(info["RiseTime"], abs=2e-3)
    assert report.damping == pytest.approx(0.6)


def test_the_fragile_distillation_controller_shows_at_the_outputs():
    """Skogestad and Postlethwaite, section 3.7.2."""
    G = np.array([[87.8, -86.4], [108.2, -109.6]])
    plant = ct.ss(-np.eye(2) / 75, np.diag([1.2, 0.8]), G / 75, 0, inputs=["reflux", "boilup"])
    controller = ct.ss(np.zeros((2, 2)), np.eye(2), 0.7 * np.linalg.inv(G), 52.5 * np.linalg.inv(G))
    report = ec.check_loop(plant, controller)
    assert (report.max_sensitivity, report.output_sensitivity) == pytest.approx((1, 14.2), abs=0.02)
    assert report.channels["delay_margin"] == ("reflux",)
    assert "reflux" in repr(report)
    assert len(repr(report).splitlines()) <= 15


@pytest.mark.parametrize("delay", [0, 0.1])
def test_the_output_sensitivity_with_direct_terms(delay):
    random, omega = np.random.default_rng(1), np.geomspace(1e-3, 1e3, 4000)
    plant, controller = (
        ct.ss(-np.diag([1, 2]), *(0.4 * random.standard_normal(k) for k in sizes))
        for sizes in (((2, 2), (3, 2), (3, 2)), ((2, 3), (2, 2), (2, 3)))
    )
    L = response(plant * controller, omega) * np.exp(-1j * omega * delay)[:, None, None]
    found = ec.check_loop(plant, controller, delay=delay).output_sensitivity
    assert found == pytest.approx(peak(np.linalg.inv(np.eye(3) + L)), rel=1e-3)


@pytest.mark.parametrize("plant", [1 / (s + 1) ** 3, 0.2 / (s + 1)])
def test_a_pid_needs_no_filter_where_the_loop_is_proper(plant):
    pid = 2 + 1 / s + 0.5 * s
    for delay in (0, 0.2):
        found, wanted = (
            ec.check_loop(*pair, delay=delay) for pair in ((plant, pid), (plant * pid, 1))
        )
        for figure in ("max_sensitivity", "gain_margin", "phase_margin", "overshoot"):
            assert_allclose(getattr(found, figure), getattr(wanted, figure), rtol=1e-4, atol=1e-3)
    data = ec.check_loop(sampled_data(plant), pid, delay=0.2)
    assert data.phase_margin == pytest.approx(wanted.phase_margin, rel=1e-3)


def test_an_improper_loop_is_refused():
    with pytest.raises(ValueError, match="so is its loop with member 1"):
        ec.check_loop([1 / (s + 1), (s + 2) / (s + 1)], 1 + s)


def test_a_crossover_at_a_pole_of_the_loop_without_its_dead_time():
    report = ec.check_loop(1 / (s**2 + 1), 0.1, delay=4)
    assert report.delay_margin == pytest.approx(2 * np.pi / 1.1**0.5 - 4, rel=1e-5)
