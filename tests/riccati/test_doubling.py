"""The quick solver of the projected equations."""

import control as ct
import numpy as np
import pytest
from helpers import seeds
from hypothesis import given
from numpy.testing import assert_allclose

from ensemble_ctrl.riccati import doubling
from ensemble_ctrl.riccati.equation import Equation, SolverFailure


def equation(A, B, Q, N, discrete):
    n, m = B.shape
    return Equation(A, B, Q, np.eye(m), N, np.ones(n), np.eye(n), discrete)


@pytest.mark.parametrize("discrete", [False, True])
@given(seeds)
def test_the_gain_is_python_controls(discrete, seed):
    A, B, N = np.split(np.random.default_rng(seed).normal(size=(4, 10)) / 2, [4, 7], axis=1)
    Q = np.eye(4) + N @ N.T
    exact = (ct.dlqr if discrete else ct.lqr)(A, B, (Q + Q.T) / 2, np.eye(3), N)[0]
    assert_allclose(doubling.solve(equation(A, B, Q, N, discrete)).K, exact, atol=1e-8)


@pytest.mark.parametrize(("b", "q"), [(0, 1), (1, 0)], ids=["unreached", "unseen"])
def test_an_unstable_mode_that_it_misses_is_a_failure(b, q):
    A, B, Q = np.diag([-1.0, 2]), np.array([[1.0], [b]]), np.diag([1.0, q])
    with pytest.raises(SolverFailure):
        doubling.solve(equation(A, B, Q, 0 * B, discrete=False))
