"""Plants on which double precision misleads: companion forms, stiffness and uneven units."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, assert_gain, growth, random_ensemble
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.analysis.stability import hurwitz, loops
from ensemble_ctrl.riccati import refinement
from ensemble_ctrl.riccati.krylov import solver as krylov


def companion(poles, dt):
    """Return the sampled plant with a DC gain of 1, as transfer functions are realized."""
    denominator = np.poly(np.exp(dt * np.asarray(poles))).real
    n = len(poles)
    A = np.vstack([-denominator[1:], np.eye(n - 1, n)])
    return ct.ss(A, np.eye(n, 1), denominator.sum() * np.eye(1, n, n - 1), 0, dt)


def rational_cost(F, W, discrete):
    """Solve a Lyapunov equation of fractions by Gauss-Jordan elimination."""
    identity = np.eye(len(F), dtype=int).astype(object)
    left = np.kron(F.T, identity) + np.kron(identity, F.T)
    if discrete:
        left = np.kron(F.T, F.T) - np.kron(identity, identity)
    rows = np.column_stack([left, -W.ravel()]) + Fraction(0)
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        leading = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], leading)
        rows[k] = leading
    return rows[:, -1].reshape(F.shape).astype(float)


def true_cost(plant, K, Q):
    A, B, K, Q = map(np.vectorize(Fraction, otypes=[object]), (plant.A, plant.B, K, Q))
    return rational_cost(A - B @ K, Q + K.T @ K, plant.dt).trace()


def hard_case(name):
    if name == "motor":  # with its speed in microradians per second
        A = [[0, 1e-6, 0], [0, -1.08, 8.488e9], [0, -9.964e-3, -1.45e6]]
        return ct.ss(A, [0, 0, 3.6e5], np.eye(3), 0), np.diag([1e-4, 0, 1e6])
    plant = companion([-1] * 4, name)
    return plant, plant.C.T @ plant.C


@pytest.mark.parametrize("name", [0.03, 0.003, "motor"])
def test_every_cost_is_that_of_exact_arithmetic(name):
    plant, Q = hard_case(name)
    design = ec.ensemble_lqr([plant], Q)
    exact = true_cost(plant, design.K, Q)
    for horizon in (np.inf, 600):
        report = design.ensemble.evaluate(design, Q, horizon=horizon)
        parts = report.state_cost + report.control_cost
        assert_allclose([report.cost, parts, report.optimal_cost], exact, rtol=1e-6)


@pytest.mark.parametrize("horizon", [0.7, np.inf])
def test_multiple_precision_agrees_where_double_is_right(horizon, dt, monkeypatch):
    ensemble, N = random_ensemble(3, dt), np.full((3, 2), 0.1)
    K = ensemble.tune_lqr().K
    double = ensemble.evaluate(K, N=N, horizon=horizon)
    expected = double.cost, double.optimal_cost
    monkeypatch.setattr(loops, "perturbed", lambda M: 1.0001 * M)
    monkeypatch.setattr("ensemble_ctrl.numerics.lyapunov.QUIET", 0)
    report = ensemble.evaluate(K, N=N, horizon=horizon)
    assert_allclose([report.cost, report.optimal_cost], expected, rtol=1e-10)


def test_a_doubtful_cost_past_the_size_limit_gets_a_warning(monkeypatch):
    monkeypatch.setattr(loops, "MAX_STATES", 3)
    plant, Q = hard_case(0.003)
    report = Ensemble([plant]).evaluate(0, Q)
    with pytest.warns(ec.AccuracyWarning, match="rounding may decide the cost of member 0"):
        assert report.cost.shape == (1,)


@pytest.mark.long
@pytest.mark.parametrize("dt", [0.03, 0.003])
def test_tuning_a_companion_form(dt):
    plant, Q = hard_case(dt)
    least = ec.ensemble_lqr([plant], Q).report.mean_cost
    assert true_cost(plant, ec.tune_lqr([plant], Q).K, Q) == pytest.approx(least, rel=1e-5)
    static = ec.tune_lqr([plant], Q, feedback="output")
    masked = ec.tune_lqr([plant], Q, free=[0, 0, 0, 1])
    assert_gain(masked.K, static.K @ plant.C, 1e-3)
    assert least < static.report.mean_cost < true_cost(plant, 0 * plant.C, Q)


@pytest.mark.parametrize(("lags", "dt"), [(4, 0.1), (3, 0.03), (2, 0.01)])
def test_the_stable_range_of_companion_forms(lags, dt):
    ends = [companion([*np.roots([1, damping, 1]), *[-1] * lags], dt) for damping in (1, -1)]
    low, high = ec.stability_range(*ends, 0)
    assert low < 0
    assert high == pytest.approx(0.5, abs=dt)
    for t, stable in ((high - 0.01, True), (high + 0.01, False)):
        assert (growth((1 - t) * ends[0].A + t * ends[1].A, dt) < 0) == stable


@pytest.mark.long
@given(seed=st.integers(0, 10**6), n=st.integers(1, 6), discrete=st.booleans())
def test_exact_ends_are_those_of_the_eigenvalue_problem(seed, n, discrete):
    ensemble = random_ensemble(seed, 0.1 * discrete, members=2, n=n, spread=1)
    K, stack = ensemble.select(0).ensemble_lqr().K, ensemble.stack
    exact = hurwitz.exact_interval(stack.A, stack.B, np.array([K, K]), discrete)
    assert_allclose(ec.stability_range(*ensemble.members, K), exact, rtol=1e-7)


def test_a_doubtful_range_past_the_size_limit_is_refused():
    plant = companion([-1] * 4, 0.01)
    A = scipy.linalg.block_diag(plant.A, 0.5 * np.eye(13))
    ends = [ct.ss(factor * A, np.ones(17), np.ones(17), 0, 0.01) for factor in (1, 0.9)]
    with pytest.raises(ec.IllConditionedError, match="limited to 16 states"):
        ec.stability_range(*ends, 0)


def test_a_stiff_gain_does_not_depend_on_the_units():
    A = np.array([[0, 1, 0], [0, -1.08, 8488], [0, -9964, -1.45e6]])
    B, Q, unit = np.array([0, 0, 3.6e5]), np.array([1e2, 1, 1e8]), np.array([1e6, 1e-2, 1e-2])
    plain = ec.ensemble_lqr([(A, B)], Q, 100).K
    assert plain[0, 0] == pytest.approx(1)  # on an integrator it is sqrt(Q / R)
    assert_gain(
        ec.ensemble_lqr([(A * unit[:, None] / unit, B * unit)], Q / unit**2, 100).K, plain / unit
    )


def test_krylov_never_compares_a_gain_with_itself(monkeypatch):
    seen, solve = [], krylov._Projected.solve

    def record(self, *arguments):
        seen.append(self.members.L.tobytes())
        return solve(self, *arguments)

    monkeypatch.setattr(krylov._Projected, "solve", record)
    monkeypatch.setattr(krylov, "IMPROVEMENT", np.inf)
    monkeypatch.setattr(krylov, "COMPLETE", -1)
    random_ensemble(4, shift=4).ensemble_lqr(solver="krylov")
    assert len(set(seen)) == krylov.ATTEMPTS


def test_a_lyapunov_solver_that_loses_the_correction_is_caught(monkeypatch):
    monkeypatch.setattr(refinement.SchurLyapunov, "__call__", lambda self, W: 0 * W)
    with pytest.raises(ec.IllConditionedError, match="too sensitive to check"):
        ec.ensemble_lqr([(0.75, 1)], solver="sb02md")
    assert ec.ensemble_lqr([(0.75, 1)]).solver == "multiprecision"
