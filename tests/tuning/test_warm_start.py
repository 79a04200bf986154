"""After a small change of a limit, the search goes on from the last design."""

import control as ct
import numpy as np
import pytest
from helpers import oscillators

import ensemble_ctrl as ec
from ensemble_ctrl.tuning import tuner

s = ct.tf("s")
LAGS = [ct.ss(k / (s + 1) ** 3, inputs="u", outputs="y") for k in (1, 2)]


def lqr(limit, **options):
    return oscillators([-2, 0, 2]).tune_lqr(**{"max_sensitivity": limit} | options)


def lqg(limit, **options):
    return ec.tune_lqg(
        LAGS, 100, 0.1, 1, 0.01, G="input", order=2, max_sensitivity=limit, **options
    )


def diagram(limit, **options):
    slow = ec.goals.PeakGain("y", "y", s, band=(0, 1e-3))
    block = ec.blocks.PID("y", "u", reference="r")
    return ec.tune(LAGS, block, slow, ec.goals.LoopMargins("u", sensitivity=limit), **options)


@pytest.fixture
def searches(monkeypatch):
    """A list with an entry for each search from many starts."""
    calls, search = [], tuner.best_minimum
    monkeypatch.setattr(tuner, "best_minimum", lambda *args: calls.append(1) or search(*args))
    return calls


@pytest.mark.long
@pytest.mark.parametrize(("tune", "limit"), [(lqr, 1.1), (lqg, 1.2), (diagram, 1.5)])
def test_it_reaches_the_minimum_of_a_whole_search(tune, limit, searches):
    first, cold = tune(limit), tune(0.98 * limit)
    searches.clear()
    warm = tune(0.98 * limit, K0=first)
    assert not searches
    assert warm.converged
    assert warm.report.mean_cost == pytest.approx(cold.report.mean_cost, rel=1e-3)
    assert warm.report.mean_cost > first.report.mean_cost
    peaks = ec.check_loop(warm.ensemble, warm).max_sensitivity
    assert peaks.max() == pytest.approx(0.98 * limit, rel=1e-3)
    assert peaks.max() <= 0.98 * limit


def test_a_decay_rate_is_such_a_limit(searches):
    first, cold = (lqr(None, decay_rate=rate) for rate in (1, 1.03))
    searches.clear()
    warm = lqr(None, decay_rate=1.03, K0=first)
    assert warm.report.decay_rate.min() >= 1.03
    assert warm.report.mean_cost == pytest.approx(cold.report.mean_cost, rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [{"limit": 1.5}, {"limit": 1.1}, {"limit": 1.11, "R": 2}, {"limit": 1.11, "starts": 1}],
)
def test_any_other_change_gets_the_whole_search(change, searches):
    first = lqr(1.1)
    searches.clear()
    assert np.isfinite(lqr(K0=first, **change).report.mean_cost)
    assert searches
