"""The time-varying gain against the open-loop optimum and the algebraic solution."""

import control as ct
import numpy as np
import pytest
import scipy.integrate
from helpers import Ensemble, assert_gain, growth, oscillators, random_cost, random_ensemble
from numpy.testing import assert_allclose

import ensemble_ctrl as ec


def extended(ensemble, Q, N, terminal):
    weights = np.diag(ensemble.weights)
    return np.kron(weights, Q), np.kron(ensemble.weights[:, None], N), np.kron(weights, terminal)


def closed_loop_control(design, x0):
    ensemble = design.ensemble
    loop = ct.interconnect(
        [ensemble, design.controller(sign=-1, extended=True)],
        inputs=[],
        outputs=ensemble.input_labels,
    )
    tight = {} if ensemble.dt else {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-11}}
    return ct.input_output_response(loop, design.time, 0, x0, squeeze=False, **tight).outputs


@pytest.mark.long
def test_the_control_solves_the_boundary_value_problem():
    ensemble, (Q, R, N) = random_ensemble(14, members=2), random_cost(14)
    times, x0 = np.array([0, 0.3, 1, 1.9, 2]), np.tile([1.0, 0, -1], 2)
    with pytest.warns(ec.UnstableMemberWarning, match="members 0 and 1"):
        design = ensemble.finite_horizon_lqr(Q, R, N, timepts=times, terminal_cost=[1, 2, 3])
    assert (growth(ensemble.stack.A - ensemble.stack.B @ design.K[0], 0) > 0).all()
    Q, N, final = extended(ensemble, Q, N, np.diag([1, 2, 3]))

    def control(y):
        return -np.linalg.solve(R, ensemble.B.T @ y[6:] + N.T @ y[:6])

    def rates(t, y):
        x, costate, u = y[:6], y[6:], control(y)
        return np.vstack([ensemble.A @ x + ensemble.B @ u, -ensemble.A.T @ costate - Q @ x - N @ u])

    def ends(start, end):
        return np.append(start[:6] - x0, end[6:] - final @ end[:6])

    mesh = np.linspace(0, 2, 200)
    optimum = scipy.integrate.solve_bvp(
        rates, ends, mesh, np.zeros((12, 200)), tol=1e-8, max_nodes=10**5
    )
    assert_allclose(closed_loop_control(design, x0), control(optimum.sol(times)), atol=1e-6)


def test_the_recursion_solves_the_least_squares_problem():
    ensemble, (Q, R, N), steps = random_ensemble(15, 0.1, members=2), random_cost(15), 8
    x0 = np.tile([1.0, 0, -1], 2)
    design = ensemble.finite_horizon_lqr(
        Q, R, N, timepts=np.arange(steps + 1) / 10, terminal_cost=5
    )
    Q, N, final = extended(ensemble, Q, N, 5 * np.eye(3))
    # Every state is linear in z = (1, all inputs), so the cost is z' H z.
    x, H = np.outer(x0, np.eye(1, 1 + 2 * steps)), 0
    for step in range(steps):
        u = np.eye(2, 1 + 2 * steps, 1 + 2 * step)
        H = H + x.T @ Q @ x + u.T @ R @ u + x.T @ N @ u + u.T @ N.T @ x
        x = ensemble.A @ x + ensemble.B @ u
    H = H + x.T @ final @ x
    optimum = -np.linalg.solve(H[1:, 1:], H[1:, 0])
    assert_allclose(closed_loop_control(design, x0).T.ravel(), [*optimum, 0, 0], atol=1e-9)
    assert x0 @ design.riccati[0] @ x0 == pytest.approx(H[0, 0] + H[0, 1:] @ optimum)


@pytest.mark.long
def test_long_horizons_tend_to_the_algebraic_solution(dt):
    ensemble = oscillators(np.linspace(-0.5, 0.5, 5), dt)
    limit = ensemble.ensemble_lqr(R=0.1)
    design = ensemble.finite_horizon_lqr(R=0.1, timepts=np.linspace(0, 400, 4001))
    gaps = np.linalg.norm(design.riccati[[3950, 3800, 3400, 0]] - limit.riccati, axis=(1, 2))
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < 1e-8
    assert_gain(design.K[0], limit.K, 1e-10)
    assert "4001 points from 0 to 400" in repr(design)


def test_a_stiff_model_in_one_step():
    ensemble = Ensemble([ec.models.heat(a, modes=60) for a in (-1, 0.5)])
    assert_gain(ensemble.finite_horizon_lqr(timepts=[0, 500]).K[0], ensemble.ensemble_lqr().K, 1e-9)


def test_the_gain_is_exact_between_the_points_and_held_outside():
    controller = Ensemble([(0, 1)]).finite_horizon_lqr(timepts=[1, 3]).controller()
    gains = [controller.output(t, [], [1])[0] for t in (0, 1, 1.7, 3, 9)]
    assert_allclose(gains, np.tanh([2, 2, 1.3, 0, 0]))


def test_a_member_that_grows_under_the_gain_is_named(dt):
    ensemble = Ensemble([ec.models.cyclic(sigma) for sigma in (-1000, 0, 1000)])
    ensemble = ensemble.sample(dt) if dt else ensemble
    with pytest.warns(ec.UnstableMemberWarning, match="at the start leaves member") as caught:
        design = ensemble.finite_horizon_lqr(R=0.1, timepts=np.arange(301) / 10)
    growing = np.flatnonzero(growth(ensemble.stack.A - ensemble.stack.B @ design.K[0], dt) > 0)
    assert all(str(member) in str(caught[0].message) for member in growing)
    assert growing.size


def test_no_warning_where_it_is_optimal_to_let_a_plant_grow(dt):
    ensemble = oscillators([-1, -1.1], dt)
    design = ensemble.finite_horizon_lqr(timepts=[0, 0.1, 0.2])
    assert (growth(ensemble.stack.A - ensemble.stack.B @ design.K[0], dt) > 0).all()


def test_refusals():
    with pytest.raises(ec.IllConditionedError, match="shorter horizon"):
        Ensemble([(a, 1) for a in np.linspace(1, 2, 12)]).finite_horizon_lqr(timepts=[0, 50])
    for ensemble, times, message in (
        (oscillators([1]), 5, "increasing times"),
        (oscillators([1], 0.1), [0, 1], "advance by the sampling time"),
        (oscillators(range(251)), [0, 1], "at most 500 extended states"),
    ):
        with pytest.raises(ValueError, match=message):
            ensemble.finite_horizon_lqr(timepts=times)


@pytest.mark.parametrize("fast", [1e3, 1e13])
def test_a_slow_mode_beside_a_very_fast_one(fast):
    ensemble = Ensemble([(np.diag([-0.75, -fast]), np.eye(2))])
    design = ensemble.finite_horizon_lqr(timepts=[0, 1])
    slow = 1 / (0.75 + 1.25 / np.tanh(1.25))
    assert design.K[0, 0, 0] == pytest.approx(slow, rel=1e-12)
    optimal = ensemble.evaluate(0, x0=[1, 0], horizon=1).optimal_cost
    assert optimal == pytest.approx(slow, rel=1e-12)
