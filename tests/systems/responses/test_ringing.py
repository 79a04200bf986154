"""Dead time beside much faster motion, against roots, dense sweeps and simulations."""

import control as ct
import numpy as np
import pytest
from scipy.special import lambertw

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals
from ensemble_ctrl.analysis.frequency import interconnection
from ensemble_ctrl.analysis.time import fourier

s = ct.tf("s")


def figures(plant, controller, goal):
    return [figure.values[0] for figure in ec.check_goals(plant, controller, goal)._lines[0][0][1]]


@pytest.mark.parametrize(("delay", "unit"), [(1e-3, 1), (1e-3, 1e3), (1e-3, 1e-3), (4e-3, 1)])
def test_unused_states_do_not_limit_the_decay_rate_of_an_opened_loop(delay, unit):
    """The inner loop's roots solve ``s + 100 + 100 exp(-s L) = 0``."""
    A, B = unit * np.array([[-100, 0], [1, -5]]), [[100 * unit], [0]]
    plant = ct.ss(A, B, np.eye(2), 0, inputs="u", outputs=["v", "y"])
    inner = ct.ss([], [], [], [[1, -1]], inputs=["vr", "v"], outputs="u")
    outer = ct.ss([], [], [], [[-10]], inputs="y", outputs="vr")
    rate = 100 - lambertw(-100 * delay * np.exp(100 * delay)).real / delay
    goal = goals.Poles(decay_rate=50 * unit, opening="vr")
    found = figures(ec.delayed(plant, delay / unit), [inner, outer], goal)
    assert found == pytest.approx([rate * unit], rel=1e-4)


def test_a_plant_that_an_opening_cuts_off_does_not_limit_the_decay_rate():
    plant = ec.delayed(ct.ss(-1, 1, 1, 0, inputs="u", outputs="y"), 1)
    lag = ct.ss(-20, [[1, -20]], 1, 0, inputs=["y", "v"], outputs="v")
    gain = ct.ss([], [], [], -1, inputs="v", outputs="u")
    found = figures(plant, [lag, gain], goals.Poles(decay_rate=1, opening="u"))
    assert found == pytest.approx([40], rel=1e-4)


PI = 0.3 + 0.2 / s


def resonant(s, frequency, width, gain, direct=0.0):
    """Under `PI`, the loop gain at the mode is about the sum of the last two."""
    mode = gain * 2 * width * s / (s**2 + 2 * width * s + frequency**2)
    return 1 / (s + 1) + (mode + direct * s / (s + 20)) / 0.3


@pytest.mark.parametrize(
    "mode",
    [
        (462.728, 3.2558, 1.27965),
        (462.728, 3.2558, 0.9),
        (462.728, 3.2558, 0.4, 0.85),
        (462.728, 3.2558, 0.1, 0.85),
        (3000, 150, 0.99),
        (3000, 150, 1.002),
    ],
)
def test_a_resonance_beyond_400_radians_has_the_verdict_and_the_margins_of_a_dense_sweep(mode):
    omega = np.append(np.arange(0.01, mode[0] - 20, 0.01), mode[0] + np.arange(-20, 20, 1e-4))
    L = resonant(1j * omega, *mode) * PI(1j * omega) * np.exp(-1j * omega)
    plant = ec.delayed(resonant(s, *mode), 1)
    stable = abs(np.unwrap(np.angle(1 + L))[-1]) < np.pi
    assert ec.check_goals(plant, PI, goals.LoopMargins("u", sensitivity=5)).stable == stable
    if stable:
        crossings = L[1:][np.diff(L.imag > 0) & (L.real[1:] < 0)]
        exact = {"sensitivity": 1 / abs(1 + L).min(), "gain_margin": 1 / abs(crossings).max()}
        for name, value in exact.items():
            found = figures(plant, PI, goals.LoopMargins("u", **{name: 2}))
            assert found == pytest.approx([value], rel=1e-3)


@pytest.mark.long
def test_a_sampled_resonance_behind_400_steps_is_unstable():
    dt, steps = 1 / 400, 400
    G, C = (ct.c2d(ct.ss(each), dt) for each in (resonant(s, 462.728, 3.2558, 1.27965), PI))
    shift = ct.ss(np.eye(steps, k=-1), np.eye(steps, 1), np.eye(steps)[-1:], 0, dt)
    assert abs(ct.feedback(G * shift * C).poles()).max() > 1
    assert not ec.check_goals(ec.delayed(G, 1), C, goals.LoopMargins("u", sensitivity=5)).stable


def test_a_sweep_that_is_cut_short_does_not_show_stability(monkeypatch):
    plant, goal = ec.delayed(1 / (s + 1), 1), goals.LoopMargins("u", sensitivity=5)
    assert ec.check_goals(plant, PI, goal).stable
    monkeypatch.setattr(interconnection, "MOST_POINTS", 100)
    assert not ec.check_goals(plant, PI, goal).stable


RINGING = ct.ss(1 / (s + 1)) + ct.ss(0.05 * 28**2 / (s**2 + 1.1 * s + 28**2))


def load_response(plant, controller, delay, end):
    """Simulate it with a Pade approximant, which is exact for so short a dead time."""
    loop = ct.feedback(plant * ct.ss(ct.tf(*ct.pade(delay, 3))), controller)
    (poles, V), times = np.linalg.eig(loop.A), np.linspace(0, end, 100_001)
    residues = (loop.C @ V)[0] * np.linalg.solve(V, loop.B)[:, 0] / poles
    return times, (np.expm1(np.outer(times, poles)) @ residues).real


@pytest.mark.long
@pytest.mark.parametrize(("width", "end"), [(1.1, 60), (0.3, 100), (0.05, 500)])
def test_ringing_counts_in_the_settling_time_and_in_the_integrated_error(width, end):
    plant = ct.ss(1 / (s + 1)) + ct.ss(0.05 * 28**2 / (s**2 + width * s + 28**2))
    times, y = load_response(plant, ct.ss(0.5 / s), 0.011, end)
    goal = goals.Step("u", "y", target=0, iae=1, settling_time=1, tolerance=0.005)
    exact = [np.trapezoid(abs(y), times), times[abs(y) > 0.005][-1]]
    assert figures(ec.delayed(plant, 0.011), 0.5 / s, goal) == pytest.approx(exact, rel=2e-3)


def test_ringing_that_is_too_long_to_follow_gives_upper_bounds(monkeypatch):
    monkeypatch.setattr(fourier, "MOST_TIMES", 2**12)
    plant = ct.ss(1 / (s + 1)) + ct.ss(0.05 * 28**2 / (s**2 + 0.05 * s + 28**2))
    times, y = load_response(plant, ct.ss(0.5 / s), 0.011, 500)
    goal = goals.Step("u", "y", target=0, iae=1, settling_time=1, tolerance=0.005)
    with pytest.warns(ec.AccuracyWarning, match="too little damping"):
        iae, time = figures(ec.delayed(plant, 0.011), 0.5 / s, goal)
    assert np.trapezoid(abs(y), times) < iae < np.inf
    assert times[abs(y) > 0.005][-1] < time < np.inf


def test_a_narrow_impulse_response_after_700_steps_keeps_its_peak():
    plant = ec.delayed(ct.tf(0.1, [1, -0.9], 1), 700)
    found = figures(plant, ct.tf(2e-4, [1, -1], 1), goals.Impulse("u", "y", peak=1))
    assert found == pytest.approx([0.1], rel=1e-3)


@pytest.mark.long
def test_a_tuned_settling_time_holds_for_the_ringing_too():
    goal = goals.Step("u", "y", target=0, settling_time=7.8, tolerance=0.005)
    design = ec.tune(ec.delayed(RINGING, 0.011), blocks.PID("y", "u", kind="pi"), subject_to=goal)
    times, y = load_response(RINGING, design.controller(), 0.011, 60)
    assert design.report.met
    assert abs(y[times > 7.8]).max() <= 0.005


@pytest.mark.long
@pytest.mark.parametrize(("delay", "sign"), [(1, 1), (20, -1)])
def test_the_peak_at_a_jump_is_not_understated(delay, sign):
    """The first pulse is ``exp(-t)``, and each echo is five times smaller."""
    plant, kick = ec.delayed(sign / (s + 1), delay), goals.Impulse("u", "y", peak=1)
    assert 1 <= figures(plant, ct.tf(0.2 * sign, 1), kick)[0] <= 1.005


@pytest.mark.long
def test_a_peak_that_is_too_narrow_to_extrapolate_gets_a_warning():
    with pytest.warns(ec.AccuracyWarning, match="narrow peaks"):
        figures(ec.delayed(1 / (s + 1), 50), ct.tf(0.2, 1), goals.Impulse("u", "y", peak=1))
