"""Published families and Riccati problems with exact answers, where that data is at hand."""

import warnings

import numpy as np
import pytest
from helpers import Ensemble, assert_gain, rescaled, shared_cases, unstable_allowed

import ensemble_ctrl as ec


def ensemble_of(case):
    return Ensemble.from_matrices(case["A"], case["B"], dt=case["dt"], weights=case.get("weights"))


def assert_design(ensemble, cost, exact, unstable):
    with warnings.catch_warnings(record=True, action="always") as caught:
        design = ensemble.ensemble_lqr(*cost)
    assert_gain(design.K, exact)
    assert list(design.report.unstable) == unstable
    assert [warning.category for warning in caught] == [ec.UnstableMemberWarning] * bool(unstable)


@shared_cases("exact_gains.json")
def test_exact_gains(case):
    cost = case["Q"], case["R"], case.get("N")
    assert_design(ensemble_of(case), cost, case["K_exact"], case["unstable_members"])


@shared_cases("riccati/*.json")
def test_carex_and_darex(case):
    with unstable_allowed():
        design = ensemble_of(case).ensemble_lqr(case["Q"], case["R"], case.get("N"))
    assert_gain(design.K, case["K_exact"])


@shared_cases("families/*.json")
def test_the_ensemble_gain_of_each_family(case):
    ensemble, reference = ensemble_of(case), case["reference"]
    if (stabilizable := reference["ensemble_stabilizable"]) is not None:
        assert bool(ensemble.stabilizability()) == stabilizable
        assert bool(rescaled(ensemble, 0)[0].stabilizability()) == stabilizable
    if stabilizable:
        assert_design(
            ensemble, (), reference["K_exact"], reference["unstable_members_under_K_exact"]
        )
    with unstable_allowed():
        design = ensemble.ensemble_lqr(discount=0.1)
    assert_gain(design.K, reference["K_exact_discount_0.1"])
    lower = ensemble.weights @ design.report.optimal_cost
    assert lower == pytest.approx(reference["mean_cost_lower_bound"], rel=1e-7)


@shared_cases("families/*.json")
@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_tuning_reaches_the_best_known_cost(case, decades, objective):
    ensemble, d, e = rescaled(ensemble_of(case), 2, decades)
    report = ensemble.tune_lqr(d**2, e**2, x0=np.diag(d**-2), objective=objective).report
    assert report.stable
    assert (
        getattr(report, f"{objective}_cost") <= 1.0001 * case["reference"][f"best_{objective}_cost"]
    )
