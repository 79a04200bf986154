"""Disk margins against fine sweeps and closed forms."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, oscillators, random_ensemble
from numpy.testing import assert_allclose


@pytest.mark.long
@pytest.mark.parametrize("m", [1, 2])
def test_margins_match_a_fine_sweep(m, dt):
    ensemble = random_ensemble(18, dt, members=2, m=m, spread=0.05)
    design = ensemble.tune_lqr()
    margins = ensemble.disk_margins(design)
    omega = np.append(0, np.geomspace(1e-2, np.pi / dt if dt else 1e3, 600))
    loops = [ct.ss(member.A, member.B, design.K, 0, dt) for member in ensemble.members]
    exact = np.array([ct.disk_margins(loop, omega) for loop in loops]).T
    assert_allclose(
        [margins.disk_margin, margins.gain_margin, margins.phase_margin], exact, rtol=1e-3
    )
    assert_allclose(ensemble.disk_margins(design, omega).disk_margin, exact[0])
    assert margins.worst_member == exact[0].argmin()


def test_three_inputs_get_the_bound_of_python_control():
    ensemble = random_ensemble(3, members=1, n=4, m=3)
    K, plant = ensemble.nominal_lqr().K, ensemble.members[0]
    margins = ensemble.disk_margins(K)
    omega = np.append(np.geomspace(0.1, 100, 30), margins.frequency * np.linspace(0.99, 1.01, 5))
    exact = ct.disk_margins(ct.ss(plant.A, plant.B, K, 0), np.sort(omega))[0]
    assert margins.disk_margin == pytest.approx(exact, rel=1e-6)


def test_a_sharp_resonance_is_not_missed():
    # At frequency 1 the loop is -0.4, so S - 1/2 is 7/6.
    margins = oscillators([1e-5]).disk_margins([0, -4e-6])
    assert margins.disk_margin == pytest.approx(6 / 7, rel=1e-6)
    assert margins.frequency == pytest.approx(1)


def test_the_deepest_of_several_dips_is_found():
    A = scipy.linalg.block_diag(*[[[0, 1], [-w * w, -0.01 * w]] for w in (3.5, 8.9, 9.9)])
    B, K = np.tile([0, 1], 3), np.array([1.3, 0.9, 2.3, 0.4, 1.4, 0.1])
    shifted = 1j * np.linspace(0, 15, 30001)[:, None, None] * np.eye(6) - A + np.outer(B, K)
    peak = np.abs(0.5 - np.linalg.solve(shifted, B) @ K).max()
    assert Ensemble([(A, B)]).disk_margins(K).disk_margin == pytest.approx(1 / peak, rel=1e-4)


def test_a_loop_gain_of_exactly_one():
    # S - 1/2 is s / (2 s + 4): zero at frequency 0, and nowhere above 1/2.
    assert Ensemble([(-1, 1)]).disk_margins(1).disk_margin == pytest.approx(2)


def test_an_unstable_member_has_no_margin_and_is_named():
    margins = Ensemble([(0, 1), (3, 1)]).disk_margins(2, feedback="output")
    assert_allclose(margins.disk_margin, [2, 0])
    assert_allclose(margins.phase_margin, [90, 0])
    assert "worst member  1" in repr(margins)
    with pytest.raises(ValueError, match="omega must hold"):
        oscillators([1]).disk_margins([1, 1], [-1])
    with pytest.raises(ValueError, match="no loop to have margins"):
        oscillators([1]).disk_margins(0)
