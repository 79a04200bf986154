"""Tuning never loses to a gain from an equation, however badly the plants are conditioned."""

import contextlib

import numpy as np
import pytest
from helpers import Ensemble, assert_gain, oscillators, unstable_allowed, weakly_reached

import ensemble_ctrl as ec
from ensemble_ctrl.numerics.lyapunov import Doubling
from ensemble_ctrl.plants import lyapunov_costs

A = np.array([[-5.08, -5.05, 5.13], [-5.05, -4.92, 4.97], [-5.13, -4.97, 5.1]])
B = [700.01, 700, 700.01]


@pytest.mark.parametrize("options", [{}, {"objective": "worst"}, {"x0": [1, 0, 0]}])
def test_a_weakly_reached_mode(options):
    design = ec.tune_lqr([(A, B)], **options)
    assert_gain(design.K, [[3075.288, -4750.723, 1677.092]])


def test_a_weakly_reached_family_is_tuned_and_not_just_given_a_baseline():
    ensemble = Ensemble([(A + shift * np.eye(3), B) for shift in (-0.01, 0.01)])
    design = ensemble.tune_lqr()
    assert design.report.mean_cost < 0.999 * ensemble.nominal_lqr().report.mean_cost
    for factor in (0.999, 1.001):
        assert design.report.mean_cost < ensemble.evaluate(factor * design.K).mean_cost


@pytest.mark.long
@pytest.mark.parametrize("rate", [0.15, 0.2, 0.25, 0.3])
def test_a_decay_rate_survives_the_rounding_of_a_sensitive_gain(rate):
    design = ec.tune_lqr([(A + shift * np.eye(3), B) for shift in (-0.01, 0.01)], decay_rate=rate)
    assert rate <= design.report.decay_rate.min() < 1.02 * rate
    assert design.error < 0.01


def test_a_decay_rate_that_the_report_denies_is_an_error(monkeypatch):
    monkeypatch.setattr(ec.Report, "decay_rate", np.array([5, 2.9]))
    with pytest.raises(
        ec.NoStabilizingGainError, match=r"member 1 too slow \(slowest decay rate 2\.9"
    ):
        oscillators([-1, 1]).tune_lqr(decay_rate=3)


def beats_its_baselines(seed, objective):
    """Assert that, and tell whether a stabilizing baseline was there to compare with."""
    ensemble, costs = weakly_reached(seed), [np.inf]
    for baseline in (ensemble.nominal_lqr, ensemble.averaged_lqr, ensemble.ensemble_lqr):
        with unstable_allowed(), contextlib.suppress(ec.EnsembleError):
            costs.append(getattr(baseline().report, f"{objective}_cost"))
    if np.isfinite(min(costs)):
        report = ensemble.tune_lqr(objective=objective).report
        assert getattr(report, f"{objective}_cost") <= min(costs)
    return bool(np.isfinite(min(costs)))


@pytest.mark.parametrize("objective", ["mean", "worst"])
@pytest.mark.filterwarnings("ignore::ensemble_ctrl.ConvergenceWarning")
@pytest.mark.long
def test_no_baseline_is_cheaper(objective):
    compared = [beats_its_baselines(seed, objective) for seed in range(20)]
    assert sum(compared) >= 15


def test_a_baseline_is_returned_even_if_the_tuner_can_evaluate_nothing(monkeypatch):
    monkeypatch.setattr(lyapunov_costs, "lyapunov_solver", lambda F, dt: Doubling.of(0 * F, dt))
    ensemble = oscillators([-1, 1])
    with pytest.warns(ec.ConvergenceWarning):
        design = ensemble.tune_lqr()
    baselines = ensemble.nominal_lqr(), ensemble.averaged_lqr(), ensemble.ensemble_lqr()
    assert design.report.mean_cost == min(other.report.mean_cost for other in baselines)
    assert np.isnan(design.error)
