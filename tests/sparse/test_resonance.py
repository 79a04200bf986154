"""A lightly damped mode counts in sparse gains and costs, however weakly it is driven."""

import itertools
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import long, seeds
from hypothesis import given, settings
from meshes import Dense, Rod, joined, size_of
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.sparse import rightmost
from ensemble_ctrl.sparse.pencil import Pencil

pytestmark = pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")
ROD = Rod(20)


def ring(frequency, damping):
    return frequency * np.array([[-damping, 1], [-1, -damping]])


def beside_rods(blocks, inputs, rods=ROD.A):
    """Return rods with further lumped states, a block for each member."""
    inputs = np.reshape(inputs, (len(inputs), -1))
    return {
        "A": [joined(rod, block) for rod, block in zip(rods, blocks)],
        "B": np.vstack([ROD.bumps(0.3, 0.8)[:, : inputs.shape[1]], inputs]),
        "E": joined(ROD.M, np.eye(len(inputs))),
    }


def resonant(*modes, members=2):
    """Each mode is a frequency, a damping ratio, and about the gain that it should get."""
    blocks = [joined(*(ring(w * 1.1**k, z) for w, z, _ in modes)) for k in range(members)]
    return beside_rods(blocks, np.kron([abs(w * z) * gain / 5 for w, z, gain in modes], [0, 1]))


def check(case, tol=1e-4):
    design, exact = ec.SparseEnsemble(**case).ensemble_lqr(1, 0.1, tol=tol), Dense(**case)
    assert max(exact.error(design.K), design.error) <= tol
    stable = design.report.decay_rate > 0
    assert_allclose(design.report.cost[stable], exact.costs(design.K)[stable], rtol=tol)


WEAK = resonant((2000, 1e-7, 0.03))
THROUGH_THE_ROD = sp.csc_array(1e-3 * np.outer(np.eye(22)[21], np.eye(22)[8]))
CASES = {
    "several": resonant((1e5, 1e-4, 0.01), (700, 1e-8, 0.1), (0.05, 1e-5, 0.01)),
    "in one member": beside_rods([ring(900, 0.7), ring(900, 1e-7)], [0, 1e-6]),
    "in all alike": beside_rods([ring(900, 1e-7)] * 3, [0, 1e-6]),
    "slightly unstable": resonant((50, -1e-5, 30), (2000, 1e-7, 0.03), members=1),
    "outputs": WEAK | {"C": np.append(10 * ROD.bumps(0.6), [0.2, 0.1])[None]},
    "own masses": WEAK | {"E": [joined(ROD.heavier(k), [[1 + k, 0.2], [0.2, 1]]) for k in (0, 1)]},
    "driven by the rod": resonant((2000, 1e-7, 0))
    | {"A": [A + THROUGH_THE_ROD for A in WEAK["A"]]},
    "double": beside_rods([np.kron(np.eye(2), ring(300, 1e-7))], 1e-6 * np.eye(4)[:, 1::2]),
    "slow and real": beside_rods([[[-1e-7]]], [1e-9]),
}


@pytest.mark.parametrize("name", [name if name == "several" else long(name) for name in CASES])
def test_the_gain_and_costs_match_dense_ones(name):
    check(CASES[name])


@pytest.mark.long
@pytest.mark.parametrize("damping", [1e-2, 1e-4, 1e-6, 1e-8])
def test_any_frequency_and_drive(damping):
    for frequency, gain in itertools.product([300, 1e5], [1e-3, 0.1, 100]):
        check(resonant((frequency, damping, gain)))


@pytest.mark.long
@pytest.mark.parametrize("frequency", [0.1, 1])
def test_a_decay_too_slow_for_python_control(frequency):
    case = resonant((frequency, 1e-8, 0.1), members=1)
    small, K = Dense(**case), ec.SparseEnsemble(**case).ensemble_lqr(1, 0.1).K
    exact = ec.ensemble_lqr([(small.A[0], small.B[0])], 1, 0.1, solver="multiprecision").K
    assert np.linalg.norm(K @ small.back - exact) <= 1e-4 * np.linalg.norm(exact)


@pytest.mark.long
@settings(max_examples=3)
@given(seeds)
def test_random_resonances(seed):
    exponents = np.random.default_rng(seed).uniform([2, -8, -3], [5, -2, 1], (2, 3))
    check(resonant(*10**exponents))


@pytest.mark.parametrize("method", ["reduce", "tune_lqr"])
def test_one_member_gets_its_own_lqr_gain(method):
    case = resonant((3000, 1e-6, 0.01), members=1)
    result = getattr(ec.SparseEnsemble(**case), method)(1, 0.1)
    K = result.lift(result.nominal_lqr(1, 0.1)) if method == "reduce" else result.K
    assert Dense(**case).error(K) <= 1e-4


def test_the_cost_has_resonances_that_are_not_the_rightmost_pole():
    rates, modes = np.arange(1.0, 21) / 1e3, [(1e6, 1e-8, 0.3), (3e5, 1e-7, 0.3)]
    A = joined(sp.diags_array(-rates), *(ring(w, z) for w, z, _ in modes))
    B = np.append(np.ones(20), np.kron([b for *_, b in modes], [0, 1]))
    report = ec.SparseEnsemble([A], B).evaluate(0)
    exact = (0.5 / rates).sum() + sum(b**2 / (2 * z * w) for w, z, b in modes)
    for each in (pickle.loads(pickle.dumps(report)), replace(report, stable_poles=None)):
        assert_allclose(each.cost, exact, rtol=1e-4)


@pytest.mark.long
def test_a_member_too_large_for_dense_eigenvalues():
    rates, inputs = np.arange(1.0, 2101) ** 2, np.pad(np.ones(5), (0, 2095))
    modes, drives = joined(ring(1e6, 1e-5), ring(4000, 1e-8)), [0, 0.01, 0, 1e-7]
    big = ec.SparseEnsemble([joined(modes, sp.diags_array(-rates))], np.append(drives, inputs))
    A = joined(modes, np.diag(-rates[:5])).toarray()
    exact = ct.lqr(A, np.append(drives, inputs[:5])[:, None], np.eye(9), 1)[0]
    error = big.ensemble_lqr().K - np.pad(exact, ((0, 0), (0, 2095)))
    assert np.linalg.norm(error) <= 1e-4 * np.linalg.norm(exact)


@pytest.mark.long
@pytest.mark.parametrize("mode", [(0.1, 1e-8, 1), (0.1, -1e-8, 30)])
def test_damping_that_rounding_decides_is_refused(mode):
    case = resonant(mode, members=1)
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(22, 22)))[0]
    big = ec.SparseEnsemble([U.T @ case["A"][0] @ U], U.T @ case["B"], E=U.T @ case["E"] @ U)
    with pytest.raises(ec.IllConditionedError, match="depends on a resonance.*Raise tol"):
        big.ensemble_lqr(1, 0.1, tol=1e-7)


@pytest.mark.long
def test_tuning_that_a_resonance_keeps_from_settling_is_refused():
    big = ec.SparseEnsemble(**resonant((1, 1e-7, 1e-3)))
    with pytest.raises(ec.IllConditionedError, match="lightly damped mode|has not converged"):
        big.tune_lqr(1, 0.1)


@pytest.mark.long
def test_tuning_does_not_stall_beside_a_very_slow_real_pole():
    case = beside_rods([np.array([[-4e-9]])], [4e-13], ROD.A[:1])
    dense = Dense(**case)
    exact = ec.ensemble_lqr(list(zip(dense.A, dense.B)), 1, 0.1, solver="multiprecision").K
    K = ec.SparseEnsemble(**case).tune_lqr(1, 0.1).K @ dense.back
    assert np.linalg.norm(K - exact) <= 1e-4 * np.linalg.norm(exact)


def test_a_tuned_gain_that_the_cost_leaves_open_gets_a_warning():
    big = ec.SparseEnsemble([A - 5 * ROD.M for A in ROD.A], ROD.bumps(0.3), E=ROD.M)
    with pytest.warns(ec.AccuracyWarning, match="hardly depends on K"):
        assert big.tune_lqr(1, 1e8).error > 1e-2


def test_a_mode_that_decays_too_slowly_to_see_is_not_called_unstable():
    case = beside_rods([ring(1e4, 1e-16)], [0, 0], ROD.A[:1])
    small = ec.SparseEnsemble(**case).reduce(1, 0.1)
    exact = np.pad(Dense(ROD.A[:1], ROD.bumps(0.3), E=ROD.M).gain(), ((0, 0), (0, 2)))
    error = small.lift(small.nominal_lqr(1, 0.1)) - exact
    assert size_of(error, case["E"]) <= 1e-4 * size_of(exact, case["E"])


def test_more_resonances_than_the_search_resolves(monkeypatch):
    monkeypatch.setattr(rightmost, "MAX_DENSE", 0)
    monkeypatch.setattr(rightmost, "MAX_VECTORS", 24)
    big = ec.SparseEnsemble([joined(*(ring(k**2, 1e-3) for k in range(1, 40)))], np.eye(78)[1])
    with pytest.warns(ec.AccuracyWarning, match="lightly damped modes of member 0"):
        big.reduce()


@pytest.mark.parametrize(("damping", "rate"), [(0.031, 0.31), (0.029, 0), (-0.1, 0)])
def test_definiteness_proves_a_damping_ratio(damping, rate):
    pencil = Pencil.open(joined(ring(10, damping), -np.eye(2)), joined(np.eye(4)))
    assert 0 < pencil.least_rate(0.03) <= rate if rate else not pencil.least_rate(0.03)


@pytest.mark.long
def test_an_undamped_mode_that_is_well_driven_is_no_reason_to_refuse():
    check(beside_rods([ring(40, 0), ring(44, 0)], [0, 1]), tol=1e-7)
