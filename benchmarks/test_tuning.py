"""Tuning and evaluation, beside SciPy and loops over python-control."""

import control as ct
import numpy as np
import pytest
from workloads import R, by_bfgs, chain, from_damping

import ensemble_ctrl as ec

MEMBERS = [pytest.param(100, marks=pytest.mark.quick), 1000, 10_000]
#: The variance of each sensor's noise.
NOISE = 0.01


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


@pytest.mark.parametrize("damping", [4, 40])
@pytest.mark.parametrize(
    "price", [1e-4, 1e-3, 1e-2, pytest.param(0.1, marks=pytest.mark.quick), 1, 10]
)
@pytest.mark.parametrize("tuner", ["tune_lqr", "SciPy's BFGS"])
def test_five_oscillators(measure, damping, price, tuner):
    def build():
        return from_damping(np.linspace(-damping, damping, 5))

    def tune(ensemble):
        if tuner == "tune_lqr":
            return ensemble.tune_lqr(R=price).report.mean_cost
        return by_bfgs(ensemble, price)

    assert measure(tune, build, tuner=tuner) <= (1 + 1e-9) * by_bfgs(build(), price)


def sensed_chain(members):
    """The chain, with sensors for the positions of the two masses that are pushed."""
    stack = chain(members).stack
    return ec.EnsembleStateSpace.from_matrices(stack.A, stack.B, np.eye(10)[[0, 4]])


@pytest.mark.parametrize("members", [1000, 10_000])
def test_tune_lqg(measure, members):
    design = measure(
        lambda ens: ec.tune_lqg(ens, 1, R, 1, NOISE, order=4),
        lambda: sensed_chain(members),
        task="tune_lqg, order 4",
        members=members,
    )
    assert design.report.stable
    assert design.converged


def test_one_lqr_and_lqe_per_member(measure):
    def loop(stack):
        states, signals = np.eye(10), np.eye(2)
        return [
            (ct.lqr(A, B, states, R * signals), ct.lqe(A, states, C, states, NOISE * signals))
            for A, B, C in zip(stack.A, stack.B, stack.C)
        ]

    task = "ct.lqr and ct.lqe loop"
    assert len(measure(loop, lambda: sensed_chain(1000).stack, task=task, members=1000)) == 1000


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
