"""Published families and Riccati problems with exact answers, where that data is at hand."""

import warnings

import control as ct
import numpy as np
import pytest
import scipy.io
from helpers import (
    SHARED,
    Ensemble,
    assert_gain,
    long,
    rescaled,
    shared_cases,
    squared_h2,
    swept_peak,
    unstable_allowed,
)
from meshes import convection, size_of

import ensemble_ctrl as ec


def ensemble_of(case):
    return Ensemble.from_matrices(case["A"], case["B"], dt=case["dt"], weights=case.get("weights"))


def assert_design(ensemble, cost, exact, unstable):
    with warnings.catch_warnings(record=True, action="always") as caught:
        design = ensemble.ensemble_lqr(*cost)
    assert_gain(design.K, exact)
    assert list(design.report.unstable) == unstable
    assert [warning.category for warning in caught] == [ec.UnstableMemberWarning] * bool(unstable)


@shared_cases("exact_gains.json", without=("oscillator_25", "oscillator_41", "oscillator_61"))
def test_exact_gains(case):
    """The three long cases are benchmarks."""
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


@pytest.mark.long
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


@shared_cases("controllers.json", only=("f4e_h2_worst", "puma_h2_discrete"))
@pytest.mark.long
def test_a_fixed_order_reaches_the_best_known_cost(case):
    plants = [ct.ss(*(plant[M] for M in "ABCD"), case["dt"]) for plant in case["plants"]]
    nmeas, ncon, objective = case["nmeas"], case["ncon"], case["objective"]
    design = ec.tune_h2(plants, nmeas, ncon, order=case["order"], objective=objective)
    loops = [plant.lft(design.controller(sign=-1), ncon, nmeas) for plant in plants]
    assert design.report.cost == pytest.approx(list(map(squared_h2, loops)))
    assert getattr(design.report, f"{objective}_cost") <= 1.001 * case["best_cost"]


@shared_cases("compleib.json", only=("DIS5",))
def test_a_peak_that_slicot_can_miss_is_reported(case):
    plant, nmeas, ncon = ct.ss(*(case[M] for M in "ABCD")), case["nmeas"], case["ncon"]
    design = ec.tune_hinf(plant, nmeas, ncon, order=0)
    peak = swept_peak(plant.lft(design.controller(sign=-1), ncon, nmeas))
    assert design.report.worst_cost == pytest.approx(peak, rel=1e-5)


on_meshes = pytest.mark.skipif(not SHARED.exists(), reason="no reference data at ../shared/data")


@on_meshes
@pytest.mark.parametrize("kind", [long("dense"), "sparse"])
def test_the_convection_family(kind):
    (A, B, E), exact = convection(14), np.load(SHARED / "convection_gain.npz")["K"]
    if kind == "sparse":
        K = ec.SparseEnsemble(A, B, E=E).ensemble_lqr(R=0.1).K
        assert size_of(K - exact, E) <= 1e-4 * size_of(exact, E)
    else:
        inverse = np.linalg.inv(E.toarray())
        ensemble = Ensemble.from_matrices([inverse @ a for a in A], inverse @ B)
        assert_gain(ensemble.ensemble_lqr(E, 0.1).K, exact)


@on_meshes
@pytest.mark.long
def test_the_steel_rail():
    rail, exact = (
        scipy.io.loadmat(SHARED / "steel_rail.mat", spmatrix=False),
        np.load(SHARED / "steel_rail_gain.npz"),
    )
    values = [(26.4 * k, 7.0164 * g) for k in (0.8, 1, 1.2) for g in (0.5, 1, 1.5)]
    A, B = zip(*((-k * rail["S"] - g * rail["G"], g * rail["B"]) for k, g in values))
    design, exact = (
        ec.SparseEnsemble(A, B, rail["C"], E=rail["E"]).ensemble_lqr(1000),
        exact["K"] * np.ones(1),
    )
    assert size_of(design.K - exact, rail["E"]) <= 1e-4 * size_of(exact, rail["E"])
    assert_gain(design.K, exact, 1e-4)
    assert design.report.stable
