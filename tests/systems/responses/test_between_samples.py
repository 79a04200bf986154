"""What happens between samples: fractions of a step, and the aliases of measured data."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from responses import is_stable, response, s

import ensemble_ctrl as ec
from ensemble_ctrl import goals

DT = 0.1
Z, OMEGA = ct.tf([1, 0], 1, DT), np.linspace(0.02, np.pi / DT, 1500)
LAG = ct.ss(1 / (s + 1))
RESONANT = LAG + ct.ss(62.5 / (s**2 + s + 625))


def late(plant, delay):
    """The modified z-transform of a continuous plant: Astrom and Wittenmark, section 2.3."""
    n = plant.nstates
    joined = np.block([[plant.A, plant.B], [np.zeros((1, n + 1))]])
    step, now = (scipy.linalg.expm(time * joined)[:n] for time in (DT, DT - delay))
    A = np.block([[step[:, :n], step[:, n:] - now[:, n:]], [np.zeros((1, n + 1))]])
    return ct.ss(A, np.r_[now[:, n:], [[1]]], np.c_[plant.C, 0], 0, DT)


@pytest.mark.parametrize("lags", [[4e-3], [1e-3], [1e-5], [1e-3, 1e-3], [1e-3, 0.02]])
@pytest.mark.parametrize("slow", [RESONANT, ct.ss(1 / s**2)])
def test_fast_lags_leave_a_fraction_exact(slow, lags):
    plant = ct.series(*(ct.ss(1 / (lag * s + 1)) for lag in lags), slow)
    member = ec.delayed(ct.c2d(plant, DT), DT / 2)
    assert_allclose(member.at(1j * OMEGA), response(late(plant, DT / 2), OMEGA), rtol=1e-6)


def test_dead_times_add_up():
    member = ec.delayed(ec.delayed(ct.c2d(RESONANT, DT), 0.05), 0.03)
    assert_allclose(member.at(1j * OMEGA), response(late(RESONANT, 0.08), OMEGA), rtol=1e-9)


@pytest.mark.parametrize("system", [1 / Z, 1 / (Z - 0.01) / Z**3, 1 / (Z + 0.5), (Z + 0.5) ** -2])
def test_interpolation_gets_a_warning(system):
    with pytest.warns(ec.AccuracyWarning, match="fraction of a step is interpolated"):
        member = ec.delayed(system, 0.3 * DT)
    assert_allclose(member.at(1j * OMEGA), response(system * (0.7 + 0.3 / Z), OMEGA), rtol=1e-9)


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("lag", [0.003, 0.005, 0.01])
def test_steps_of_delay_are_not_taken_for_a_fast_lag(lag, steps):
    system = ct.tf(ct.c2d(LAG * ct.ss(1 / (lag * s + 1)), DT) * ct.ss(Z**-steps))
    with pytest.warns(ec.AccuracyWarning, match="fraction of a step is interpolated"):
        ec.delayed(system, 0.3 * DT)


@pytest.mark.parametrize(("plant", "gain"), [(RESONANT, 1), (ct.ss(1 / (1e-3 * s + 1)), 1.5)])
def test_sampled_data_do_not_decide_a_fraction_at_high_gain(plant, gain):
    assert not is_stable(late(plant, DT / 2), ct.tf(gain, 1, DT))
    with pytest.raises(ec.InsufficientDataError, match="aliasing"):
        ec.check_loop(ec.delayed(ct.frd(ct.c2d(plant, DT), OMEGA), DT / 2), gain)


@pytest.mark.parametrize("fraction", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("plant", [LAG, LAG * LAG])
def test_sampled_data_take_a_fraction_at_low_gain(plant, fraction):
    data = ec.delayed(ct.frd(ct.c2d(plant, DT), OMEGA), (2 + fraction) * DT)
    found = ec.check_loop([data, late(plant, fraction * DT) / Z**2], 1.5 + 0.1 / (Z - 1))
    assert found.stable
    for figure in ("max_sensitivity", "gain_margin", "phase_margin", "overshoot", "rise_time"):
        assert_allclose(*getattr(found, figure), rtol=0.05, atol=0.01)
    assert found.gain_margin[0] < 1.005 * found.gain_margin[1]


def test_export_allows_for_the_aliases_above_the_data(tmp_path):
    design = ec.tune(
        ct.frd(LAG, np.geomspace(0.01, 80, 300)),
        ec.blocks.Gain("y", "u"),
        subject_to=goals.PeakGain("u", "y", 0.05),
        minimize=goals.PeakGain("y", "u", 1),
    )
    gain = -design.blocks["Gain"].parameters["K"]
    assert not is_stable(ct.c2d(LAG, 2.1 / gain), ct.tf(gain, 1))
    with pytest.raises(ec.InsufficientDataError, match="aliasing"):
        design.export(tmp_path / "gain.h", dt=2.1 / gain)
    design.export(tmp_path / "gain.h", dt=0.5 / gain)
    assert "stable on its 1 member" in (tmp_path / "gain.h").read_text()


@pytest.mark.parametrize("end", [10, 80, 1e5])
def test_the_bound_on_missing_aliases_holds(end):
    member = ec.measured(ct.frd(LAG, np.geomspace(0.01, end, 2000))).sampled(DT)
    errors = np.abs(member.data - response(ct.c2d(LAG, DT), member.omega)).ravel()
    bounds = member.missing_aliases.item() * np.abs(np.expm1(1j * DT * member.omega))
    assert (errors <= 1.01 * bounds + 1e-5).all()  # the last slope is not quite -1
    assert errors.max() > bounds.max() / 3


def test_the_dead_time_is_printed_with_its_fraction():
    plant = ct.c2d(1 / (10 * s + 1), 1)
    member = ec.delayed(plant, 2.5)
    design = ec.tune_pid(member, kind="pi")
    loops = (ec.check_loop(each, design) for each in (member, [member, ec.delayed(plant, 2.5)]))
    for each in (member, pickle.loads(pickle.dumps(member)), design, design.report, *loops):
        assert "dead time 2.5" in repr(each)
    assert "dead time 3.25" in repr(ec.check_loop(member, design, delay=0.75))
    data = ec.delayed(ct.frd(plant, np.linspace(0.002, np.pi, 500)), 1.5)
    assert "dead time 1.5 to 2.5" in repr(ec.check_loop([member, data], ct.tf(0.5, 1, 1)))
    with pytest.raises(ValueError, match="no multiples of dt"):
        ec.check_loop(plant, design)


@pytest.mark.parametrize("delay", [0.5, 2.5])
def test_a_designs_fraction_of_a_step_is_not_dropped_in_silence(delay):
    plant = ct.c2d(ct.ss(ct.tf(1, [10, 1])), 1)
    design = ec.tune_pid(ec.delayed(plant, delay), kind="pi")
    with pytest.warns(ec.EnsembleWarning, match="no multiples of dt"):
        design.closed_loop(plant)
    with pytest.warns(ec.EnsembleWarning, match="no multiples of dt"):
        ec.EnsembleStateSpace([plant]).evaluate(design)
    with pytest.raises(ValueError, match="designed with a dead time"):
        ec.check_goals(plant, design, ec.goals.LoopMargins("u", sensitivity=2))
