"""Lyapunov equations of a stack."""

import numpy as np
import scipy.linalg
from helpers import oscillators
from numpy.testing import assert_allclose

from ensemble_ctrl.numerics import lyapunov
from ensemble_ctrl.numerics.lyapunov import Doubling, SchurForms, lyapunov_solver


def test_doubling_that_does_not_finish_has_fallbacks(monkeypatch, dt):
    members = oscillators([0.1, 1], dt)
    doubled = members.evaluate(0).cost
    monkeypatch.setattr(lyapunov, "MAX_SQUARINGS", 2)
    assert_allclose(members.evaluate(0).cost, doubled)
    by_schur = lyapunov.solve_lyapunov(members.stack.A, np.eye(2), bool(dt))
    assert_allclose(np.linalg.trace(by_schur), doubled)


def test_schur_forms_solve_what_doubling_does():
    F = np.random.default_rng(0).normal(size=(1, 3, 4, 4)) - 5 * np.eye(4)
    F[0, 1] += 10 * np.eye(4)
    W, forms = np.ones((1, 1, 3, 4, 4)), lyapunov_solver(F, False)
    assert isinstance(forms, SchurForms)
    assert forms.converged.tolist() == [[True, False, True]]
    for found, A in ((forms.cost(W), F[0, 2].T), (forms.gramian(W), F[0, 2])):
        exact = scipy.linalg.solve_continuous_lyapunov(A, -W[0, 0, 2])
        np.testing.assert_allclose(found[0, 0, 2], exact, atol=1e-13)


def test_a_stiff_matrix_is_left_to_doubling():
    assert isinstance(lyapunov_solver(np.diag([-1e3, -1e-9])[None], False), Doubling)
