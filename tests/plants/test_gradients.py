"""Every gradient that the tuner follows, against finite differences."""

import numpy as np
import pytest
from helpers import random_cost, random_ensemble, seeds, slopes, unscaled_problem
from hypothesis import given, settings
from numpy.testing import assert_allclose

from ensemble_ctrl.analysis.frequency.peak import hinf_norm
from ensemble_ctrl.blocks import free_entries
from ensemble_ctrl.blocks.structure import Structure
from ensemble_ctrl.goals.norms import H2Norm, HinfNorm
from ensemble_ctrl.optimize.objective import Objective
from ensemble_ctrl.plants import peak_gains
from ensemble_ctrl.plants.state_space import StateSpacePlants
from ensemble_ctrl.problem.cost import Cost
from ensemble_ctrl.problem.generalized_plant import GeneralizedPlant, partition
from ensemble_ctrl.tuning.request import Request
from ensemble_ctrl.tuning.state_scaling import Regulator


def assert_gradients(objective, K, rtol=1e-5):
    gradients = objective.points([K.ravel()])[0].gradients
    with pytest.MonkeyPatch.context() as patch:  # AB13DD's six digits are too few to difference
        patch.setattr(peak_gains, "peak_gain", lambda *loop: (hinf_norm(*loop[:4], False), 0.0))
        differences = slopes(lambda x: objective.points([x])[0].values, K.ravel()).T
    assert_allclose(gradients, differences, rtol=rtol, atol=rtol * np.abs(differences).max())


@settings(max_examples=10)
@given(seeds)
@pytest.mark.parametrize("output", [False, True])
@pytest.mark.parametrize("worst", [False, True])
def test_a_static_gain_with_a_direct_term(output, worst, seed):
    stack = random_ensemble(seed, 0.1 * (seed % 2), p=3, shift=8).stack
    plant = Regulator(stack, Cost(*random_cost(seed)), random_cost(seed + 1)[0], output).plant
    plants = StateSpacePlants(plant, np.eye(2), 0.0, ceiling=3)
    problem = unscaled_problem(plants, H2Norm(), Request(worst, 0.1))
    K = 0.02 * np.random.default_rng(seed).normal(size=(2, 3))
    assert_gradients(Objective(problem, barrier_weight=0.5), K)


def split(stack, nmeas, ncon):
    return GeneralizedPlant.of(stack, partition(stack, nmeas, ncon))


def dynamic(seed, dt, **options):
    """Return members with every direct term and two more states, and a stabilizing gain."""
    plant = split(random_ensemble(seed, dt, m=4, p=4, shift=8).stack, 2, 2).with_states(2, 0.5)
    K = 0.02 * np.random.default_rng(seed).normal(size=(4, 4)) - np.diag([1, 1.5, 0, 0])
    return StateSpacePlants(plant, np.eye(4), 1.0, **options), K


@pytest.mark.long
@settings(max_examples=6)
@given(seeds)
@pytest.mark.parametrize("discounted", [False, True])
@pytest.mark.parametrize(("norm", "rtol"), [(H2Norm(), 1e-5), (HinfNorm(), 5e-3)])
def test_a_controller_with_states(norm, rtol, discounted, seed):
    """A peak's frequency is known to about the root of its tolerance, and so is its gradient."""
    plants, K = dynamic(seed, 0.1 * (seed % 2), ceiling=3, discounted=discounted)
    problem, shift = unscaled_problem(plants, norm, Request()), np.array([-0.1, 0.2, 0.0])
    assert_gradients(Objective(problem, 0.0, 0.5, shift), K, rtol)
    assert_gradients(Objective(problem._regulated, shift=shift), K)


@pytest.mark.parametrize("norm", [H2Norm(), HinfNorm()])
def test_an_unstable_gain_does_not_disturb_its_batch(norm, dt):
    plants, K = dynamic(0, dt)
    objective, x = Objective(unscaled_problem(plants, norm, Request(worst=False))), K.ravel()
    costs = objective.costs([-x, x, np.nan * x])
    assert_allclose(costs, [np.inf, objective.costs([x])[0], np.inf], rtol=1e-12)


def test_the_metric_of_a_large_structured_gain_equals_that_of_a_small_one(monkeypatch):
    plants, K = dynamic(0, 0)
    problem, pin = unscaled_problem(plants, H2Norm(), Request(worst=False)), np.zeros((1, 4, 4))
    pin[0, 0, 1:3] = 0.6, 0.8
    problem.block.structure = Structure(free := ~np.eye(4, dtype=bool), K, pin, pin)
    (point,) = Objective(problem).points([K[free]])
    dense = point.metric(np.ones(1))(np.eye(12))
    monkeypatch.setattr(free_entries, "FULL_SIZE", 5)
    assert_allclose(point.metric(np.ones(1))(np.eye(12)), dense, atol=1e-8 * np.abs(dense).max())
