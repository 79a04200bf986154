"""Tuning and evaluation on the chain workload, beside loops over python-control."""

import control as ct
import numpy as np
import pytest
from workloads import R, chain

MEMBERS = [pytest.param(100, marks=pytest.mark.quick), 1000, 10_000]


def slope(ensemble, K, step=1e-4):
    """Return the largest relative slope of the mean cost along random directions."""

    def cost(K):
        return ensemble.evaluate(K, R=R).mean_cost

    moves = step * np.random.default_rng(0).normal(size=(3, *K.shape))
    return max(abs(cost(K + move) - cost(K - move)) for move in moves) / (2 * step * cost(K))


@pytest.mark.parametrize("members", MEMBERS)
def test_tune_lqr(measure, members):
    design = measure(
        lambda ens: ens.tune_lqr(R=R), lambda: chain(members), task="tune_lqr", members=members
    )
    assert design.report.stable
    assert slope(design.ensemble, design.K) < 1e-5


@pytest.mark.parametrize("members", MEMBERS)
def test_one_lqr_per_member(measure, members):
    def loop(stack):
        return [ct.lqr(A, B, np.eye(10), R * np.eye(2)) for A, B in zip(stack.A, stack.B)]

    assert (
        len(measure(loop, lambda: chain(members).stack, task="ct.lqr loop", members=members))
        == members
    )


def test_large_members(measure):
    task = "tune_lqr, 200 states"
    assert measure(
        lambda ens: ens.tune_lqr(R=R), lambda: chain(5, 200), task=task, members=5
    ).converged


@pytest.mark.parametrize("members", MEMBERS)
@pytest.mark.parametrize("task", ["evaluate", "evaluate with poles", "eigvals and ct.lyap loop"])
def test_evaluate(measure, members, task):
    K = chain(1).nominal_lqr(R=R).K
    W = np.eye(10) + R * (K.T @ K)

    def evaluate(ensemble):
        report = ensemble.evaluate(K, R=R)
        return report.stable and ("poles" not in task or report.decay_rate.min() > 0), report.cost

    def loop(ensemble):
        loops = ensemble.stack.A - ensemble.stack.B @ K
        rows = np.array([(np.linalg.eigvals(F).real.max(), ct.lyap(F.T, W).trace()) for F in loops])
        return rows[:, 0].max() < 0, rows[:, 1]

    stable, cost = measure(
        loop if "loop" in task else evaluate, lambda: chain(members), task=task, members=members
    )
    assert stable
    np.testing.assert_allclose(cost, loop(chain(members))[1])
