"""The ensemble gain and the two baselines against python-control and closed forms."""

import re

import control as ct
import numpy as np
import pytest
from helpers import (
    Ensemble,
    assert_gain,
    by_hand,
    cost_matrix,
    oscillators,
    random_cost,
    random_ensemble,
    rescaled,
    seeds,
    unstable_allowed,
)
from hypothesis import given
from numpy.testing import assert_allclose

import ensemble_ctrl as ec


def test_the_papers_oscillator(paper):
    design = paper.ensemble_lqr(R=0.1)
    assert_allclose(design.K, [[2.31662479, 14.88359373]], atol=5e-9)
    assert design.report.stable
    assert design.solver == "sb02md"
    with pytest.warns(ec.UnstableMemberWarning, match="member 0 unstable.*tune_lqr") as caught:
        assert list(paper.nominal_lqr(R=0.1).report.unstable) == [0]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("design", [ec.ensemble_lqr, ec.tune_lqr, ec.nominal_lqr, ec.averaged_lqr])
@pytest.mark.parametrize("integrators", [0, 1])
def test_one_member_is_python_controls_lqr(design, integrators, dt):
    plant, cost = random_ensemble(3, dt).members[0], random_cost(3, 3 + integrators)
    options = {"integral_action": np.array([[1.0, 0, 2]])} if integrators else {}
    K, S, E = design([plant], *cost, **options)
    theirs = ct.lqr(plant, *cost, **options)
    assert_allclose(K, theirs[0], rtol=1e-8)
    assert_allclose(S, theirs[1], rtol=1e-8)
    assert_allclose(np.poly(E[0]), np.poly(theirs[2]), rtol=1e-5)


def test_s_is_the_mean_cost_matrix(dt):
    ensemble, cost = random_ensemble(4, dt, shift=2), random_cost(4)
    design = ensemble.ensemble_lqr(*cost)
    each = [cost_matrix(member.A, member.B, design.K, *cost, dt) for member in ensemble.members]
    assert_allclose(design.S, np.average(each, axis=0, weights=ensemble.weights))
    assert_allclose(design.riccati, by_hand(ensemble, *cost)[1], atol=1e-9)
    assert len(design) == 3
    design[0][:] = 0
    assert design.K.any()


def test_identical_members_are_merged():
    repeated = ec.ensemble_lqr([(1, 1), (2, 1), (1, 1), (1.0, 1.0)])
    weighted = ec.ensemble_lqr([(1, 1), (2, 1)], weights=[3, 1])
    assert_allclose(repeated.K, weighted.K)
    assert repeated.E.shape == (4, 1)
    assert_allclose(ec.ensemble_lqr([(0.0, 1), (-0.0, 1)]).K, 1)


@given(seeds)
def test_units_and_order_do_not_matter(seed):
    ensemble = random_ensemble(seed, dt=0.1 * (seed % 2))
    other, d, e = rescaled(ensemble.select([2, 0, 1]), seed)
    with unstable_allowed():
        assert_gain(
            other.ensemble_lqr(d**2, e**2).K * e[:, None] / d, ensemble.ensemble_lqr().K, 2e-6
        )


def test_baselines_by_their_definitions(dt):
    ensemble, cost = random_ensemble(5, dt, spread=0.05), random_cost(5)

    def mean(parts):
        return np.average(parts, axis=0, weights=ensemble.weights)

    plant = ct.ss(mean(ensemble.stack.A), mean(ensemble.stack.B), np.eye(3), 0, dt)
    assert_allclose(ensemble.nominal_lqr(*cost).K, ct.lqr(plant, *cost)[0])
    assert_allclose(
        ensemble.averaged_lqr(*cost).K, mean([ct.lqr(M, *cost)[0] for M in ensemble.members])
    )


@pytest.mark.parametrize("period", [0, 0.1, 50, True])
@pytest.mark.parametrize("growth", [0, 0.3])
def test_a_shared_mode_is_explained_and_the_suggested_discount_works(period, growth):
    pole = 1 + growth if period else growth
    ensemble = Ensemble.from_matrices(pole, [[[1]], [[2]], [[3]]], dt=period)
    with pytest.raises(ec.NotStabilizableError) as caught:
        ensemble.ensemble_lqr()
    message = str(caught.value)
    assert f"members 0, 1 and 2 share the eigenvalue {pole:g}\n" in message
    assert "ens.tune_lqr(Q, R)" in message
    assert ("an integrator" in message) == (not growth)
    discount = float(re.search(r"discount=([\d.e-]+)", message)[1])
    with unstable_allowed():
        assert ensemble.ensemble_lqr(discount=discount).error < 1e-6


def test_a_mode_is_named_undiscounted_and_by_the_users_numbers():
    with pytest.raises(
        ec.NotStabilizableError, match="members 1, 2 and 3 share the eigenvalue 2\n"
    ):
        ec.ensemble_lqr([(-1, 1), (2, 1), (2, 3), (2, 1)], discount=1)


@pytest.mark.parametrize("design", [ec.ensemble_lqr, ec.averaged_lqr])
def test_a_member_that_fails_alone_is_told_apart(design):
    with pytest.raises(
        ec.NotStabilizableError, match="(?s)eigenvalue 2 of member 1.*on its own.*select"
    ):
        design([(1, 1), (2, 0)])


def test_other_gains_that_do_not_exist():
    with pytest.raises(
        ec.NotStabilizableError, match="(?s)as integral_action adds.*integral_action=..."
    ):
        oscillators([1, 2]).ensemble_lqr(integral_action=[1, 0])
    with pytest.raises(ec.NotStabilizableError, match="may also be integral_action"):
        oscillators([1]).ensemble_lqr(integral_action=[0, 1])
    with pytest.raises(ec.NotStabilizableError, match="mean plant is not stabilizable"):
        ec.nominal_lqr([(1, 1), (1, -1)])
    with pytest.raises(
        ec.IllConditionedError, match="Q does not see the marginal eigenvalue 0 of member 0"
    ):
        ec.ensemble_lqr([([[0, 1], [0, -1]], [0, 1])], [0, 1])


def test_the_repr_shows_the_verdict():
    with pytest.warns(ec.UnstableMemberWarning):
        design = Ensemble.from_function(ec.models.cyclic, [-1000, 0, 1000]).ensemble_lqr(R=0.1)
    assert "NO: K fails on member 0" in repr(design)
    assert np.isinf(design.S).all()
