"""Each exposed bound holds against the true value."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, oscillators, random_cost, random_ensemble, seeds
from hypothesis import given, settings

import ensemble_ctrl as ec

pytestmark = pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")


@pytest.mark.long
@settings(max_examples=60)
@given(seeds)
@pytest.mark.parametrize("method", ["ensemble_lqr", "nominal_lqr"])
def test_the_bounds_hold(method, seed):
    random = np.random.default_rng(seed)
    ensemble = random_ensemble(seed, spread=10 ** random.uniform(-4, -0.5), shift=4)
    cost = random_cost(seed) if seed % 2 else (1, 10 ** random.uniform(-2, 2), None)
    design = getattr(ensemble, method)(*cost)
    push = random.normal(size=(3, 3))
    push *= random.uniform(0, 1.5) * design.bounds().radius / np.linalg.norm(push, 2)
    A, B, x0 = ensemble.stack.A[0] + push, ensemble.stack.B[0], random.normal(size=3)
    bounds = design.bounds((A, B), x0=x0)
    assert abs(bounds.extended_gap) <= bounds.extended_gap_bound
    assert -1e-12 <= bounds.optimal_gap <= bounds.optimal_gap_bound
    assert bounds.certified == (bounds.decay_rate > 0)
    assert bounds.decay_rate <= bounds.true_decay_rate
    for t in (0.1, 1, 5) if bounds.certified else ():
        reach = np.linalg.norm(scipy.linalg.expm(t * (A - B @ design.K)), 2)
        assert reach <= bounds.beta2 / bounds.beta1 * np.exp(-bounds.decay_rate * t)


def test_the_radii_are_the_papers():
    ensemble = oscillators([1, 1.5, 2])
    bounds = ensemble.ensemble_lqr(R=100).bounds()
    assert bounds.radius == pytest.approx(bounds.beta1 / (6 * bounds.beta2**3))
    plant = ensemble.members[1]
    size = np.linalg.norm(ct.lqr(plant, np.eye(2), 100)[1], 2)
    nominal = ensemble.nominal_lqr(R=100).bounds(plant)
    assert nominal.radius == pytest.approx(1 / (2 * size))
    assert nominal.decay_rate == pytest.approx(1 / (2 * size))
    assert "certified           True" in repr(nominal)


def test_the_papers_lower_bound_is_false_so_none_is_claimed():
    ensemble = oscillators(np.linspace(-0.5, 0.5, 5))
    assert ensemble.ensemble_lqr(R=0.1).bounds(ensemble.members[2], x0=[1, 0]).extended_gap < -1


def test_an_unstable_plant_has_no_bounds():
    bounds = ec.ensemble_lqr([(-1, 1), (-2, 1)]).bounds((1, 0))
    assert not bounds.certified
    assert bounds.optimal_gap == bounds.optimal_gap_bound == np.inf


def test_designs_outside_the_hypotheses_are_refused():
    ensemble = oscillators([1, 2])
    for design, message in (
        (ensemble.tune_lqr(), "not tune_lqr"),
        (ensemble.sample(0.1).ensemble_lqr(), "continuous time"),
        (ensemble.ensemble_lqr(discount=1), "without a discount"),
        (ensemble.ensemble_lqr([1, 0]), "positive definite"),
    ):
        with pytest.raises(ValueError, match=message):
            design.bounds()
    with pytest.raises(TypeError, match="one plant, not an ensemble"):
        ensemble.ensemble_lqr().bounds(ensemble)
    with pytest.raises(ec.IllConditionedError, match="beta1 is lost"):
        Ensemble([(1, 1), (1 + 1e-9, 1)]).ensemble_lqr().bounds()
    with pytest.raises(ec.IllConditionedError, match="limit is 2,000"):
        oscillators(np.linspace(1, 2, 1001)).ensemble_lqr().bounds()
