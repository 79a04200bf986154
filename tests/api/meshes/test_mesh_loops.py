"""`check_loop` on a mesh, against the same members as dense ones."""

import control as ct
import numpy as np
import pytest
from helpers import long
from meshes import Rod, dense
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

FIGURES = "max_sensitivity", "disk_margin", "gain_margin", "phase_margin", "overshoot", "rise_time"


def both(rod, C):
    E, B = dense(rod.M), dense(rod.bumps(0.3))
    members = [ct.ss(np.linalg.solve(E, dense(A)), np.linalg.solve(E, B), C, 0) for A in rod.A]
    return ec.SparseEnsemble(rod.A, B, C, E=rod.M), members


@pytest.mark.parametrize(("gain", "delay"), [(1, 0), long(1, 0.002), long(30, 0)])
def test_the_figures_are_those_of_the_dense_members(gain, delay):
    rod = Rod(60)
    big, members = both(rod, dense(rod.bumps(0.6)).T)
    controller = ct.tf([400 * gain, 900], [1e-3, 1, 0])
    found, wanted = (ec.check_loop(each, controller, delay=delay) for each in (big, members))
    assert found.unstable.tolist() == wanted.unstable.tolist()
    assert found.unstable.tolist() == ([0, 1, 2] if gain > 1 else [2])
    for figure in FIGURES:
        assert_allclose(getattr(found, figure), getattr(wanted, figure), rtol=2e-3, atol=1e-9)


def test_an_unstable_mode_that_the_loop_does_not_see_counts():
    big = ec.SparseEnsemble([np.diag([-1, a, -3]) for a in (-2, 2)], [1, 0, 1], [[1, 0, 1]])
    assert ec.check_loop(big, 2).unstable.tolist() == [1]


@pytest.mark.long
def test_a_gain_on_the_states_has_margins_but_no_set_point():
    rod = Rod(40)
    big, members = both(rod, np.eye(40))
    design = big.ensemble_lqr()
    found, wanted = ec.check_loop(big, design), ec.check_loop(members, design.K, feedback="state")
    assert_allclose(found.disk_margin, wanted.disk_margin, rtol=2e-3)
    assert np.isnan(found.overshoot).all()


def test_a_controller_needs_sensors():
    with pytest.raises(ValueError, match="must read the sensors C"):
        ec.check_loop(ec.SparseEnsemble([np.diag([-1, -3])], [1, 0]), ct.tf(1, [1, 1]))


def test_a_pid_needs_no_filter():
    A, B, C = np.diag([-1.0, -2, -3]), [1, 1, 1], [[0.5, -1, 0.5]]
    pid, plant = ct.tf([2, 9, 5], [1, 0]), ct.ss(A, B, C, 0)
    found, wanted = (ec.check_loop(each, pid) for each in (ec.SparseEnsemble([A], B, C), plant))
    assert_allclose(found.phase_margin, wanted.phase_margin, rtol=1e-6)


def test_a_bare_gain_must_be_clear():
    big = ec.SparseEnsemble([np.diag([-1, -3])], [1, 1], [[0, 2], [1, 0]])
    with pytest.raises(ValueError, match="both the states and the sensors"):
        ec.check_loop(big, [[1, 0]])
    found = [ec.check_loop(big, [[3, 0]], feedback=each).crossover for each in ("state", "output")]
    assert_allclose(np.ravel(found), [8**0.5, 27**0.5], rtol=1e-6)
