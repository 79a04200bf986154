"""The gain for sparse members is within its tolerance of the dense one, or is refused."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import long, seeds
from hypothesis import given, settings
from meshes import Dense, Rod, convection, joined
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.sparse import convergence

pytestmark = pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")
ROD = Rod()
A, M, S, B, TWO, C = (
    ROD.A,
    ROD.M,
    ROD.S,
    ROD.bumps(0.3),
    ROD.bumps(0.3, 0.8),
    10 * ROD.bumps(0.65).T,
)
UNITS = sp.diags_array(10 ** np.random.default_rng(0).uniform(-5, 5, ROD.n))
PUSHED = np.vstack([0 * B, B])

CASES = {
    "whole state": {},
    "outputs": {"C": C},
    "one member": {"A": A[2:], "C": C},
    "cheap control": {"B": TWO, "R": 1e-7},
    "least energy": {"B": TWO, "Q": 0},
    "own matrices": {"B": [B, 2 * B, ROD.bumps(0.2)], "E": [M, ROD.heavier(1), ROD.heavier(-0.5)]},
    "own outputs": {"C": [C, 3 * C, ROD.bumps(0.1).T], "weights": [1, 5, 2]},
    "twins": {"A": [A[0], A[0], A[2]], "C": [C, ROD.bumps(0.1).T, C], "weights": [1, 5, 2]},
    "unsymmetric E": {"E": M + 0.005 * ROD.V},
    "boundary control": {"B": np.eye(ROD.n, 1) * 4, "C": np.eye(1, ROD.n, 30)},
    "strong flow": {"A": [-nu * S - ROD.V for nu in (0.01, 0.02)], "C": 10 * ROD.bumps(0.9).T},
    "unseen unstable mode": {
        "A": [r * M - 0.1 * S for r in (4.5, 5)],
        "B": TWO,
        "C": ROD.bumps(0.5).T,
    },
    "conserved heat": {"A": [-0.1 * ROD.free, -0.2 * ROD.free - M]},
    "units": {"A": [UNITS @ a @ UNITS for a in A], "B": UNITS @ B, "E": UNITS @ M @ UNITS},
    "resonance": {
        "A": [joined(a, [[-1e-3, 500 + k], [-500, -1e-3]]) for k, a in enumerate(A)],
        "B": np.vstack([B, [[0], [0.01]]]),
        "E": joined(M, np.eye(2)),
    },
    "string": {
        "A": [sp.block_array([[None, M], [-k * S, -0.01 * S]]) for k in (1, 1.2)],
        "B": PUSHED,
        "C": np.hstack([C, 0 * C]),
        "E": joined(M, M),
        "R": 1e-3,
    },
}
QUICK = "own matrices", "twins", "string"


def check(tol=1e-4, **case):
    case = {"A": A, "B": B, "E": M, "Q": 1, "R": 0.1} | case
    exact, Q, R = Dense(**case), case.pop("Q"), case.pop("R")
    design = ec.SparseEnsemble(**case).ensemble_lqr(Q, R, tol=tol)
    assert max(exact.error(design.K), design.error) <= tol
    assert_allclose(design.report.decay_rate, exact.decay_rates(design.K), rtol=1e-6)
    stable = design.report.decay_rate > 0
    assert_allclose(design.report.cost[stable], exact.costs(design.K)[stable], rtol=tol)
    return design


@pytest.mark.parametrize("name", [name if name in QUICK else long(name) for name in CASES])
def test_gain_rates_and_costs_match_dense_ones(name):
    check(**CASES[name])


@pytest.mark.long
def test_the_basis_grows_with_the_accuracy():
    assert check(1e-2).basis_size < check(1e-7).basis_size < ROD.n / 2


@pytest.mark.long
@settings(max_examples=3)
@given(seeds)
def test_random_families(seed):
    random = np.random.default_rng(seed)
    members = [
        random.uniform(-1, 1) * M
        - 10 ** random.uniform(-1.3, -0.5) * S
        - random.normal() * 0.2 * ROD.V
        for _ in range(random.integers(1, 4))
    ]
    inputs = np.hstack(
        [ROD.bumps(random.uniform()), 0.1 * np.eye(ROD.n, 1, -random.integers(ROD.n))]
    )
    check(10.0 ** -random.integers(2, 6), A=members, B=inputs, R=10 ** random.uniform(-5, 1))


@pytest.mark.long
def test_members_of_their_own_weights_through_the_krylov_solver():
    members, inputs, E = convection(7)
    masses = [E * (1 + k / 10) for k in range(9)]
    assert check(A=members, B=inputs, E=masses).basis_size > 80 / 9


def test_gains_that_are_zero():
    assert not ec.SparseEnsemble(A[:1], 0 * B, E=M).ensemble_lqr().K.any()
    assert not ec.SparseEnsemble(A[:1], B, E=M).ensemble_lqr(0).K.any()


@pytest.mark.long
def test_a_mode_that_is_hardly_reached():
    case = {"A": [5 * M - 0.1 * S], "B": ROD.bumps(0.5) + 1e-5 * B, "E": M}
    small, design = Dense(**case), ec.SparseEnsemble(**case).ensemble_lqr(R=0.1)
    exact = ec.ensemble_lqr([(small.A[0], small.B[0])], R=0.1).K
    assert np.linalg.norm(design.K @ small.back - exact) <= 1e-4 * np.linalg.norm(exact)
    assert_allclose(design.report.cost, small.costs(design.K), rtol=1e-4)


def test_a_gain_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(convergence, "MAX_VECTORS", 5)
    with pytest.raises(ec.IllConditionedError, match="K has not converged to tol = 0.0001"):
        ec.SparseEnsemble(A, B, E=M).ensemble_lqr()


def test_a_failure_on_the_reduced_members_is_passed_on():
    big = ec.SparseEnsemble([-ROD.free], B, E=M)
    with pytest.raises(ec.IllConditionedError, match="Q does not see the marginal"):
        big.ensemble_lqr(0)


@pytest.mark.long
def test_a_gain_that_rounding_would_decide_is_refused():
    big = ec.SparseEnsemble([(1.5 + gap) * M - 0.1 * S for gap in (0, 1e-4, 2e-4, 3e-4)], B, E=M)
    with pytest.raises(ec.IllConditionedError, match="rounding|cannot be computed"):
        big.ensemble_lqr()


@pytest.mark.parametrize(
    ("frequency", "damping", "drive", "lag"),
    [
        (1e5, 1e-7, 1, 31),
        (1e5, 1e-3, 1, 31),
        (1e3, 1e-7, 0.01, 31),
        (1e4, 1e-7, 0.1, 1e8),
        (1e4, 1e-8, 1e-3, 31),
    ],
)
def test_a_resonance_far_from_the_other_modes_counts_in_the_cost(frequency, damping, drive, lag):
    rates, ring = np.append(np.arange(1.0, 31), lag), np.array([[-damping, 1], [-1, -damping]])
    dynamics = sp.block_diag([sp.diags_array(-rates), frequency * ring])
    big = ec.SparseEnsemble([dynamics], np.append(1 / rates, [0, drive]))
    exact = (0.5 / rates**3).sum() + drive**2 / (2 * damping * frequency)
    assert_allclose(big.evaluate(np.zeros(33)).cost, exact, rtol=1e-4)
