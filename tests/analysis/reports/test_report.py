"""Reports against SciPy, quadrature and closed forms."""

import control as ct
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.stats
from helpers import Ensemble, cost_matrix, growth, oscillators, random_cost, random_ensemble, seeds
from hypothesis import given
from numpy.testing import assert_allclose

import ensemble_ctrl as ec


@pytest.mark.long
@given(seeds)
def test_infinite_horizon_costs(seed):
    dt = 0.1 * (seed % 2)
    ensemble, (Q, R, N) = (
        random_ensemble(seed, dt, members=6, spread=0.6, shift=1.5),
        random_cost(seed),
    )
    K, x0 = 0.3 * np.random.default_rng(seed + 1).normal(size=(2, 3)), np.array([1, -2, 0.5])
    report = ensemble.evaluate(K, Q, R, N, x0=x0)
    unstable = growth(ensemble.stack.A - ensemble.stack.B @ K, dt) >= 0
    assert list(report.unstable) == list(np.flatnonzero(unstable))
    assert list(report.decay_rate <= 0) == list(unstable)
    for field, cost in (
        ("cost", (Q, R, N)),
        ("state_cost", (Q, 0 * R, 0 * N)),
        ("control_cost", (0 * Q, R, 0 * N)),
    ):
        exact = [x0 @ cost_matrix(M.A, M.B, K, *cost, dt) @ x0 for M in ensemble.members]
        assert_allclose(getattr(report, field), np.where(unstable, np.inf, exact), rtol=1e-8)
    optimal = [x0 @ ct.lqr(member, Q, R, N)[1] @ x0 for member in ensemble.members]
    assert_allclose(report.optimal_cost, optimal, rtol=1e-8)
    assert report.mean_cost == pytest.approx(ensemble.weights @ report.cost)
    assert report.suboptimality == pytest.approx(report.mean_cost / (ensemble.weights @ optimal))
    assert report.cost[report.worst_member] == report.worst_cost


def test_finite_horizon_costs_by_quadrature_and_summation(dt):
    ensemble, (Q, R, N) = random_ensemble(7, dt), random_cost(7)
    K, X0 = np.full((2, 3), 0.3), np.diag([1.0, 2, 3])
    W = Q + K.T @ R @ K - N @ K - K.T @ N.T
    report = ensemble.evaluate(K, Q, R, N, x0=X0, horizon=1.3)
    assert not report.stable
    assert (report.optimal_cost < report.cost).all()
    for cost, F in zip(report.cost, ensemble.stack.A - ensemble.stack.B @ K):

        def running(t, F=F):
            flow = np.linalg.matrix_power(F, t) if dt else scipy.linalg.expm(t * F)
            return np.trace(flow.T @ W @ flow @ X0)

        exact = sum(map(running, range(13))) if dt else scipy.integrate.quad(running, 0, 1.3)[0]
        assert cost == pytest.approx(exact, rel=1e-10)
    assert not ensemble.evaluate(K, horizon=0).cost.any()
    assert ensemble.evaluate(K, horizon=0).suboptimality == 1


def test_extreme_time_scales():
    stiff = Ensemble([(np.diag([-1e-4, -1e7]), [1, 1])])
    assert stiff.evaluate(0).cost == pytest.approx(5e3, rel=1e-9)
    assert stiff.evaluate(0, horizon=1).cost == pytest.approx(
        -np.expm1(-2e-4) / 2e-4 + 5e-8, rel=1e-7
    )
    assert Ensemble([(900, 1), (0, 1)]).evaluate(0, horizon=2).cost == pytest.approx([np.inf, 2])
    assert Ensemble([(0, 1)]).evaluate(1, horizon=2).optimal_cost == pytest.approx(np.tanh(2))


def test_decay_rates_are_per_unit_of_time():
    assert_allclose(Ensemble([(-2, 1), (3, 1)]).sample(0.1).evaluate(0).decay_rate, [2, -3])
    assert Ensemble.from_matrices(1, 1, dt=True).evaluate(1).decay_rate == np.inf


@given(seeds)
def test_a_marginal_pole_never_passes_as_stable(seed):
    T = np.random.default_rng(seed).normal(size=(20, 3, 3))
    core = [[0, 1, 0], [-1, 0, 0], [0, 0, -1]] if seed % 3 else np.diag([0, -1, -2])
    ensemble = Ensemble.from_matrices(T @ core @ np.linalg.inv(T), np.ones(3))
    report = (ensemble.sample(0.1) if seed % 2 else ensemble).evaluate(0)
    assert len(report.unstable) == 20
    assert np.isinf(report.cost).all()


def test_a_loop_that_defeats_doubling_gets_its_cost_anyway():
    report = Ensemble([([[-1e-9, 0], [0, -1e-9]], [1, 0]), (-np.eye(2), [1, 0])]).evaluate(0)
    assert_allclose(report.cost, [1e9, 1])
    A = np.diag(np.full(12, 0.9)) + 1e3 * np.eye(12, k=1)
    steps = [np.linalg.norm(np.linalg.matrix_power(A, k)) ** 2 for k in range(1000)]
    assert Ensemble.from_matrices(A, np.ones(12), dt=1).evaluate(0).cost == pytest.approx(
        sum(steps)
    )


def test_members_without_an_optimum():
    report = Ensemble([(1, 0), (1, 1), (-1, 1)]).evaluate(2, Q=0)
    assert_allclose(report.optimal_cost, [np.inf, 2, 0], atol=1e-12)
    assert report.worst_member == 0
    assert Ensemble([(-1, 1)]).evaluate(1, Q=0).suboptimality > 1e20


@pytest.mark.long
def test_many_members_go_through_threads():
    damping = np.linspace(0.1, 2, 70_000)
    assert_allclose(oscillators(damping).evaluate(0).cost, 2 / damping + damping / 2)


def test_comparison_prints_and_maps(paper):
    table = paper.compare({"<open>": 0, "tuned": paper.tune_lqr(R=0.1)}, R=0.1)
    assert list(table) == ["<open>", "tuned"]
    assert len(table) == 2
    assert "3 of 5" in str(table).splitlines()[1]
    assert f"{table['tuned'].mean_cost:.5g}" in str(table).splitlines()[2]
    assert "<td>&lt;open&gt;</td>" in table._repr_html_()


@pytest.mark.parametrize("gain", [2, 0.5, -2])
def test_the_instability_bound_is_clopper_pearson(gain):
    ensemble = Ensemble.from_ranges(lambda a: (a, 1), {"a": (-1, 1)}, 200, method="random")
    report = ensemble.evaluate(gain)
    test = scipy.stats.binomtest(len(report.unstable), 200, alternative="less")
    assert report.instability_bound(0.99) == pytest.approx(test.proportion_ci(0.99).high)


def test_the_instability_bound_refuses_dependent_members():
    ranges = {"damping": (0, 1)}
    drawn = Ensemble.from_ranges(ec.models.oscillator, ranges, 8, method="random")
    design = drawn.nominal_lqr()
    for report, reason in (
        (Ensemble.from_ranges(ec.models.oscillator, ranges, 8).evaluate(0), "method='sobol'"),
        (Ensemble(drawn, weights=range(1, 9)).evaluate(0), "unequal weights"),
        (design.report, "designed for"),
        (drawn.evaluate(design), "designed for"),
    ):
        with pytest.raises(ValueError, match=reason):
            report.instability_bound()
    with pytest.raises(ValueError, match="confidence must lie"):
        drawn.evaluate(0).instability_bound(95)


@pytest.mark.parametrize("weight", [1e-12, 1, 1e18])
@pytest.mark.parametrize("fast", [1, 1e12])
def test_a_slow_mode_survives_large_weights_and_fast_neighbours(weight, fast):
    rates, horizon = np.array([[1e-3, 2e-3], [1e-3, fast]]), 3e3
    ensemble = Ensemble.from_matrices([-np.diag(row) for row in rates], [1, 1])
    exact = weight * (-np.expm1(-2 * rates * horizon) / (2 * rates)).sum(axis=1)
    assert_allclose(ensemble.evaluate(0, weight, horizon=horizon).cost, exact, rtol=1e-12)


def test_a_member_that_cannot_be_stabilized_has_no_optimal_cost():
    plant = [[1, 0, 0], [-1, -1, 0], [-1, 1, -1]], [[0, 0], [1, 1], [-1, -1]]
    sound = [[1, -1, 1], [0, -1, 0], [0, -1, 1]], [[0, -1], [1, 0], [-1, 0]]
    optimal = Ensemble([plant, sound]).evaluate(0, [1, 0, 1]).optimal_cost
    assert optimal[0] == np.inf
    assert optimal[1] == pytest.approx(ct.lqr(*sound, np.diag([1, 0, 1]), np.eye(2))[1].trace())


def test_suboptimality_compares_with_the_unrestricted_lqr():
    report = ec.tune_lqr([([[1]], [[1, 10]])], free=[[True], [False]]).report
    assert report.suboptimality == pytest.approx((1 + 2**0.5) / ((1 + 102**0.5) / 101))
