"""Limits on the margins, against sweeps in python-control and searches by SciPy."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
from helpers import (
    Ensemble,
    long,
    oscillators,
    random_ensemble,
    scalar_plant,
    slopes,
    swept_peak,
    unscaled_problem,
)
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.goals.margins import DiskMargin, MaxSensitivity
from ensemble_ctrl.goals.norms import H2Norm
from ensemble_ctrl.plants import peak_gains
from ensemble_ctrl.plants.state_space import StateSpacePlants
from ensemble_ctrl.problem.cost import Cost
from ensemble_ctrl.tuning.request import Request
from ensemble_ctrl.tuning.state_scaling import Regulator


def sensitivity(L):
    return ct.feedback(ct.ss([], [], [], np.eye(L.ninputs), L.dt), L)


def peak(ensemble, K, centre=0):
    loops = [ct.ss(P.A, P.B, K, 0, P.dt) for P in ensemble.members]
    return max(swept_peak(sensitivity(L) - centre, 400) for L in loops)


@pytest.mark.parametrize(
    ("limit", "centre", "allowed", "cost"),
    [({"max_sensitivity": 1.1}, 0, 1.1, 9.96), ({"min_disk_margin": 1.2}, 0.5, 1 / 1.2, 13.92)],
)
def test_the_five_oscillators(paper, limit, centre, allowed, cost):
    design = paper.tune_lqr(**limit)
    assert 0.9999 * allowed < peak(paper, design.K, centre) <= allowed
    assert 9.82 < design.report.mean_cost <= cost
    assert design.converged
    assert f"(member 0; limit {next(iter(limit.values()))})" in repr(design)


def test_a_limit_that_is_kept_anyway_changes_nothing(paper):
    design = paper.tune_lqr(max_sensitivity=3, min_disk_margin=0.1)
    assert np.array_equal(design.K, paper.tune_lqr().K)
    assert (design.limits.max_sensitivity, design.limits.min_disk_margin) == (3, 0.1)


@pytest.mark.long
def test_the_worst_cost_in_discrete_time_is_that_of_slsqp():
    ensemble = oscillators([-2, 0, 3], 0.1)
    design = ensemble.tune_lqr(objective="worst", R=0.01, max_sensitivity=1.3)
    found = scipy.optimize.minimize(
        lambda K: np.log(ensemble.evaluate(K, R=0.01).worst_cost),
        [2, 4],
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda K: 1.3 - ec.check_loop(ensemble, K).max_sensitivity,
        },
    )
    assert design.report.worst_cost == pytest.approx(np.exp(found.fun), rel=2e-4)
    assert peak(ensemble, design.K) <= 1.3


def test_a_limit_out_of_reach_is_named_with_the_best_value():
    # Under x+ = a x + u, S is (z - a) / (z - a + K). Its peak is least, a, with the pole at 1 / a.
    plants = Ensemble.from_matrices([[[1.2]], [[1.5]]], 1, dt=1)
    message = r"max_sensitivity is 1.4, but the best reached is 1.5\d*, on member 1"
    with pytest.raises(ec.NoStabilizingGainError, match=message) as caught:
        plants.tune_lqr(max_sensitivity=1.4, min_disk_margin=0.01)
    assert "min_disk_margin" not in str(caught.value)
    assert 1 in caught.value.members
    assert pytest.approx(1.5 - 1 / 1.5, rel=0.03) == caught.value.K


@pytest.mark.long
def test_the_peak_is_in_the_units_of_the_users_inputs():
    stack = random_ensemble(1, n=3, members=2).stack
    ensemble, R = Ensemble.from_matrices(stack.A, stack.B * [1, 10]), [1, 100]
    assert peak(ensemble, ensemble.tune_lqr(R=R).K) > 1.5
    assert 1.499 < peak(ensemble, ensemble.tune_lqr(R=R, max_sensitivity=1.5).K) <= 1.5


@pytest.mark.parametrize("m", [2, long(3)])
def test_the_disk_margin_of_several_inputs(m):
    ensemble = random_ensemble(1, n=3, m=m, members=1)
    design, plant = ensemble.tune_lqr(min_disk_margin=1.6), ensemble.members[0]
    omega = ensemble.disk_margins(design).frequency * np.geomspace(0.1, 10, 21)
    assert 1.6 <= ct.disk_margins(ct.ss(plant.A, plant.B, design.K, 0), omega)[0] < 1.601


@pytest.mark.parametrize("m", [1, 3])
def test_gradients_of_the_limits(m, dt):
    stack = random_ensemble(4, dt, members=2, m=m, p=2, shift=3).stack
    cost = Cost(np.eye(3), np.eye(m), np.zeros((3, m)))
    plants = StateSpacePlants(Regulator(stack, cost, np.eye(3), True).plant, np.eye(m), 0.0)
    request = Request(constraints=(MaxSensitivity(2), DiskMargin(1)))
    problem = unscaled_problem(plants, H2Norm(), request, units=1.0 + np.arange(m))
    x = 0.2 * np.random.default_rng(0).normal(size=2 * m)
    differences = slopes(lambda x: problem.ratios(x).ravel(), x, 1e-3).T
    terms = problem.constraints(problem.loops(x[None]))
    gradients = np.vstack(
        [each.gradients[0, [0, 1], each.values[0].argmax(axis=1)] for each in terms]
    )
    assert_allclose(gradients, differences, atol=5e-3 * np.abs(differences).max())


def test_a_peak_that_the_tuners_routine_misses_is_still_held(paper, monkeypatch):
    monkeypatch.setattr(peak_gains, "peak_gain", lambda *loop: (1.0, np.inf))
    design = paper.tune_lqr(max_sensitivity=1.1)
    assert peak(paper, design.K) <= 1.1
    assert design.report.mean_cost <= 9.96


@pytest.mark.long
def test_an_outlier_of_no_weight_among_many_members():
    damping = np.append(np.linspace(0, 2, 300), -4)
    ensemble = Ensemble(oscillators(damping).members, weights=np.append(np.ones(300), 1e-6))
    margins = ensemble.disk_margins(ensemble.tune_lqr(min_disk_margin=1))
    assert margins.worst_member == 300
    assert 1 <= margins.disk_margin.min() < 1.001


@pytest.mark.long
def test_an_lqg_loop_without_margins_gets_one():
    plant = ct.ss([[1, 1], [0, 1]], [0, 1], [1, 0], 0)  # Doyle, 1978
    noise = {"Q": np.full((2, 2), 10), "R": 1, "QN": 10, "RN": 1, "G": [1, 1]}
    free, held = (ec.tune_lqg(plant, **noise, max_sensitivity=limit) for limit in (None, 3))
    assert swept_peak(sensitivity(free.controller() * plant)) > 10
    assert 2.99 < swept_peak(sensitivity(held.controller() * plant)) <= 3


@pytest.mark.parametrize(("tune", "noise"), [(ec.tune_h2, 0), (ec.tune_hinf, 1)])
def test_a_norm_is_traded_for_the_margin_of_its_loop(tune, noise):
    # L = k / (s - 1) has the disk margin 2 (k - 1) / (k + 1), so 1.5 takes k = 7.
    design = tune(scalar_plant(1, noise=noise), 1, 1, order=0, min_disk_margin=1.5)
    assert pytest.approx(7, rel=1e-3) == design.controller().D


@pytest.mark.long
def test_a_controller_with_states_keeps_the_limit_on_members_outside_its_sample():
    poles = np.insert(np.linspace(-1, 0, 40), 17, 2)
    plants = [ct.ss(a, 1, 1, 0) for a in poles]
    C = ec.tune_lqg(plants, 1, 1, 1, 1, max_sensitivity=1.5).controller()
    assert 1.49 < max(swept_peak(sensitivity(C * plant), 400) for plant in plants) <= 1.5


@pytest.mark.long
def test_limits_hold_between_the_corners_of_ranges():
    def plant(angle):
        return ec.models.oscillator(-3 * np.sin(angle))

    design = ec.robust_lqr(plant, {"angle": (0, 2.2)}, samples=8, min_disk_margin=1.3)
    assert 1.3 <= Ensemble([plant(np.pi / 2)]).disk_margins(design).disk_margin < 1.31
    assert design.limits.min_disk_margin == 1.3


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"max_sensitivity": 1}, "max_sensitivity must be above 1"),
        ({"max_sensitivity": np.nan}, "max_sensitivity must be"),
        ({"min_disk_margin": 6}, "min_disk_margin must be below 2"),
        ({"min_disk_margin": -1}, "min_disk_margin must be"),
    ],
)
def test_bad_limits(paper, limit, message):
    with pytest.raises(ValueError, match=message):
        paper.tune_lqr(**limit)
