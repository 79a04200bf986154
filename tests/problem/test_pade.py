"""Dead time as states, against python-control's approximant and exact shifts."""

import control as ct
import numpy as np
import pytest
from helpers import Ensemble
from numpy.testing import assert_allclose

from ensemble_ctrl.problem.dead_time import PADE_ORDER, with_dead_time


def lags(delays, order, dt, point):
    """Return the factor by which each member's response has changed."""
    plant = ct.ss(-0.5, 1, 1, 2, dt)
    stack = with_dead_time(Ensemble([plant] * len(delays)).stack, np.array(delays), order)
    assert (stack.decay_rates(stack.poles) > 0).all()
    members = zip(stack.A, stack.B, stack.C, stack.D)
    return np.array([ct.ss(*matrices, dt)(point) for matrices in members]) / plant(point)


def test_continuous_time():
    found = lags([0, 0.5, 2], PADE_ORDER, 0, 5j)
    assert_allclose(found[:2], [1, ct.tf(*ct.pade(0.5, PADE_ORDER))(5j)])
    assert abs(np.angle(found[2] * np.exp(10j), deg=True)) < 1


def test_discrete_time_is_exact_up_to_the_order_and_close_beyond():
    steps, z = np.array([0, 1, 2, 5, 6]), 0.3 + 0.9j
    assert_allclose(lags(0.1 * steps, 6, 0.1, z), z**-steps)
    assert lags([100.0], 6, 0.1, np.exp(0.003j)) == pytest.approx(np.exp(-3j), abs=1e-6)
