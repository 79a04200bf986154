"""The independent peak gain against closed forms and sweeps."""

import control as ct
import numpy as np
import pytest
from helpers import generalized, growth, seeds, swept_peak
from hypothesis import given

from ensemble_ctrl.analysis.frequency import peak


def norm(system):
    return peak.hinf_norm(system.A, system.B, system.C, system.D, bool(system.dt))


@pytest.fixture(autouse=True, scope="module")
def without_slicot():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(peak, "peak_gain", lambda *_: (0.0, 0.0))
        yield


@pytest.mark.parametrize("damping", [0.3, 1e-3, 1e-7])
@pytest.mark.parametrize("pace", [1e-6, 1e6])
def test_a_resonance(damping, pace):
    system = ct.ss([[0, 1], [-(pace**2), -2 * damping * pace]], [0, pace**2], [1, 0], 0)
    assert norm(system) == pytest.approx(1 / (2 * damping * (1 - damping**2) ** 0.5), rel=1e-8)


@pytest.mark.parametrize("excess", [1e-2, 1e-5, 0])
def test_a_broad_peak_just_above_the_direct_term(excess):
    system = 1 + ct.ss([[0, 1], [-1, -3]], [0, 1], [0, 3 * excess], 0)
    assert norm(system) == pytest.approx(1 + excess, rel=1e-10)


@pytest.mark.long
@given(seeds)
def test_random_systems(seed):
    plant = generalized(seed, 4, seed % 2, direct=True)
    excess = growth(plant.A, plant.dt)
    A = 0.95 * plant.A / (1 + excess) if plant.dt else plant.A - (excess + 0.05) * np.eye(4)
    system = ct.ss(A, plant.B, plant.C, plant.D, plant.dt)
    assert norm(system) == pytest.approx(swept_peak(system, 2000), rel=1e-6)
