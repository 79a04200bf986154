"""Lyapunov equations of a stack."""

import numpy as np
from helpers import oscillators
from numpy.testing import assert_allclose

from ensemble_ctrl.numerics import lyapunov


def test_doubling_that_does_not_finish_has_fallbacks(monkeypatch, dt):
    members = oscillators([0.1, 1], dt)
    doubled = members.evaluate(0).cost
    monkeypatch.setattr(lyapunov, "MAX_SQUARINGS", 2)
    assert_allclose(members.evaluate(0).cost, doubled)
    by_schur = lyapunov.solve_lyapunov(members.stack.A, np.eye(2), bool(dt))
    assert_allclose(np.linalg.trace(by_schur), doubled)
