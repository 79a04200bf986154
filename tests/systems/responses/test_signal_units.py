"""The units of the signals change no verdict and no margin under a matrix of dead times."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
import slycot
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl import goals
from ensemble_ctrl.analysis.frequency.matrix_sizes import mu

GOALS = [goals.LoopMargins("u", disk=0.1), goals.LoopMargins("u[1]", sensitivity=2, opening="u[0]")]


def judged(seed, dt, inputs=(1, 1), outputs=(1, 1)):
    """Four lags, of which one is an integrator, under two PI controllers."""
    random, u, y = np.random.default_rng(seed), np.array(inputs), np.array(outputs)
    gains, rates = np.eye(2) + random.uniform(-0.5, 0.5, (2, 2)), random.uniform(0.1, 0.5, 4)
    B = np.tile(np.eye(2), (2, 1)) * (gains.ravel() * rates)[:, None] / u
    plant = ct.ss(-np.diag(rates * [0, 1, 1, 1]), B, scipy.linalg.block_diag(*np.c_[y, y]), 0)
    pi = ct.ss(np.zeros((2, 2)), np.diag(1 / y), np.diag(0.05 * u), np.diag(u / y))
    plant, pi = (ct.c2d(each, dt) if dt else each for each in (plant, pi))
    return ec.check_goals(ec.delayed(plant, random.uniform(0.1, 2, (2, 2))), pi, GOALS)


@pytest.mark.parametrize("dt", [0, 0.3])
@pytest.mark.parametrize(
    ("inputs", "outputs"), [((1e-4, 1e4), (1, 1)), ((1e9, 1e-9), (1e6, 1e-4)), ((1, 1), (1e-8, 1))]
)
def test_units_change_nothing(dt, inputs, outputs):
    wanted, found = judged(0, dt), judged(0, dt, inputs, outputs)
    assert wanted.stable
    assert found.stable
    assert_allclose(found.values, wanted.values, rtol=1e-4)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_units_do_not_change_mu(size):
    M = np.random.default_rng(0).standard_normal((size, size, 2)) @ [1, 1j]
    units = np.geomspace(1e-12, 1e12, size)
    wanted = slycot.ab13md(M, np.ones(size, int), np.full(size, 2))[0]
    assert_allclose(mu((units[:, None] * M / units)[None, None]), wanted, rtol=1e-4)
