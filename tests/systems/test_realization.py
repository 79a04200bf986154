"""Transfer functions as members, at any time scale."""

import control as ct
import numpy as np
import pytest
import scipy.signal
from helpers import Ensemble, generalized, seeds
from hypothesis import given
from numpy.testing import assert_allclose

from ensemble_ctrl.systems.reading import read_systems


def read(*systems):
    return Ensemble._blank()._setup(*read_systems(systems, any_states=True), None, None)


@pytest.mark.parametrize("pace", [1e-5, 1, 1e7])
def test_no_state_is_lost_at_any_time_scale(pace):
    poles = pace * np.array([-30, -4, -1, 0, 0.5])
    G = ct.tf(np.poly([-2 * pace, 0.5 * pace]) * 1e-9, np.poly(poles))
    (member,) = read(G).members
    assert_allclose(np.sort(member.poles().real), poles, atol=1e-12 * pace)
    assert_allclose(member(1j * pace), G(1j * pace), rtol=1e-12)


def test_a_finely_sampled_plant_keeps_its_poles():
    step = 2.0**-12
    (member,) = read(ct.tf(1, np.poly(1 - step * np.array([1, 2, 3, -1])), 0.1)).members
    assert_allclose(
        np.sort(np.linalg.eigvals(member.A - np.eye(4))), step * np.array([-3, -2, -1, 1])
    )


@pytest.mark.long
@given(seeds)
def test_poles_that_entries_share_are_counted_once(seed):
    plant, pace = generalized(seed, 3, seed % 2), 10.0 ** (seed % 7 - 3)
    plant = plant if plant.dt else ct.ss(pace * plant.A, pace * plant.B, plant.C, plant.D)
    rows = [
        [
            scipy.signal.ss2tf(plant.A, plant.B[:, [j]], plant.C[[i]], plant.D[i, j])
            for j in range(3)
        ]
        for i in range(3)
    ]
    G = ct.tf(
        [[n[0] for n, _ in row] for row in rows], [[d for _, d in row] for row in rows], plant.dt
    )
    (member,), point = read(G).members, 2j if plant.dt else 1j * pace
    assert member.nstates == 3
    assert_allclose(member(point), plant(point), rtol=1e-6)


def test_members_of_different_orders_keep_their_own_poles(dt):
    plants = read(ct.tf(2, 1), scipy.signal.lti([1], [1, 3, 2]), ct.ss(-50, 1, 1, 0))
    plants = plants.sample(dt) if dt else plants
    assert [member.nstates for member in plants.members] == [0, 2, 1]
    report = plants.evaluate(0)
    assert_allclose(report.decay_rate, [np.inf, 1, 50])
    assert np.isnan(report.poles).sum(axis=1).tolist() == [2, 0, 1]
    assert plants.select([2]).closed_loop(1, feedback="output").members[0].nstates == 1
    for call in (plants.tune_lqr, lambda: plants.evaluate([1, 1]), lambda: plants.certify(0)):
        with pytest.raises(ValueError, match="transfer functions"):
            call()


@pytest.mark.parametrize("pole", [0, 1])
@pytest.mark.parametrize("gap", [0, 1e-8])
def test_a_cancelled_pole_that_does_not_decay_is_kept(pole, gap, dt):
    pole, dens = pole + bool(dt), [[np.poly([pole + bool(dt), -0.5]), [1, 0.3]]]
    (member,) = read(ct.tf([[[1, -pole - gap], [1]]], dens, dt)).members
    assert np.abs(member.poles() - pole).min() < 1e-9
