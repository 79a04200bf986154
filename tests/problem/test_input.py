"""Input as people type it gives the clean result; malformed input gets a clear error."""

import fractions

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import Ensemble
from numpy.testing import assert_allclose, assert_array_equal

import ensemble_ctrl as ec

A = np.array([[[0.0, 1], [-1, -damping]] for damping in (-1, 1, 2)])
B = np.array([[0.0], [1]])
Q = np.diag([2.0, 3])
build = Ensemble.from_matrices
GOOD = build(A, B)
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def read_only(M):
    M = np.array(M, order="F")
    M.flags.writeable = False
    return M


def per_matrix(convert):
    return lambda M: [convert(part) for part in M] if M.ndim == 3 else convert(M)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        read_only,
        iter,
        lambda M: M.astype(int),
        lambda M: M.astype(np.float32),
        lambda M: M.astype(complex),
        lambda M: M.astype(object),
        np.vectorize(fractions.Fraction),
        np.ma.masked_invalid,
        per_matrix(np.matrix),
        per_matrix(scipy.sparse.csr_array),
        per_matrix(scipy.sparse.coo_matrix),
    ],
)
def test_any_container_gives_the_same_gain(convert):
    clean = GOOD.ensemble_lqr(Q, 2).K
    R = np.array([[2.0]])
    assert_array_equal(build(convert(A), convert(B)).ensemble_lqr(convert(Q), convert(R)).K, clean)
    assert_array_equal(ec.ensemble_lqr(((convert(M), convert(B)) for M in A), Q, 2).K, clean)


def test_short_forms():
    clean = GOOD.ensemble_lqr(Q, [[2]], np.array([[0.1], [0.2]])).K
    assert_array_equal(build(A, [0, 1]).ensemble_lqr([2, 3], 2, [0.1, 0.2]).K, clean)
    assert_allclose(GOOD.ensemble_lqr(Q + np.array([[0, 1e-15], [0, 0]]), [2], [0.1, 0.2]).K, clean)
    assert_array_equal(GOOD.ensemble_lqr(3, None, 0).K, GOOD.ensemble_lqr(3 * np.eye(2), 1).K)
    assert build(A, B, [1, 0], 2, states=2).stack.D.shape == (3, 1, 1)
    assert GOOD.ensemble_lqr(discount=np.array([[0.5]])).discount == 0.5


def test_a_rank_one_q_in_single_precision_is_semidefinite():
    c = np.array([[0.1, 0.7]], dtype=np.float32)
    exact = c.astype(float).T @ c.astype(float)
    assert_allclose(GOOD.ensemble_lqr(c.T @ c).K, GOOD.ensemble_lqr(exact).K, rtol=1e-5)


def test_matlab_files(tmp_path):
    cells = np.empty((1, 3), dtype=object)
    cells[0] = list(A)
    saved = {
        "A": np.moveaxis(A, 0, -1),
        "B": B,
        "cells": cells,
        "w": [1, 1, 1],
        "R": 2,
        "q": [2, 3],
    }
    scipy.io.savemat(tmp_path / "family.mat", saved)
    data = scipy.io.loadmat(tmp_path / "family.mat")
    for ensemble in (
        build(data["A"], data["B"], axis=-1, weights=data["w"]),
        build(data["cells"], B),
    ):
        assert_array_equal(ensemble.ensemble_lqr(data["q"], data["R"]).K, GOOD.ensemble_lqr(Q, 2).K)


@pytest.mark.parametrize("solver", ["sb02md", "sb02od", "scipy", "krylov", "multiprecision"])
@pytest.mark.parametrize("n", [1, 2])
def test_the_callers_arrays_are_neither_changed_nor_kept(solver, n):
    given = [np.array(M, order="F") for M in (-np.eye(n), np.ones((n, 1)), 2 * np.eye(n), [[3.0]])]
    before = [M.copy() for M in given]
    ensemble = build(*given[:2])
    ensemble.ensemble_lqr(*given[2:], solver=solver)
    for M, original in zip(given, before):
        assert_array_equal(M, original)
        M[:] = 7
    assert_array_equal(ensemble.stack.A[0], before[0])


def with_entry(value):
    stack = A.astype(type(value))
    stack[1, 0, 0] = value
    return stack


def system(n=2, dt=0, **names):
    return ct.ss(-np.eye(n), np.ones((n, 1)), np.eye(n), 0, dt, **names)


def failing_plant(value):
    return (1 / value, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ensemble([]), "systems is empty"),
        (lambda: build([], B), "A is empty"),
        (lambda: build(A[0], np.zeros((0, 2, 1))), "B is empty"),
        (lambda: build(A, np.zeros((2, 0))), "B has no columns"),
        (lambda: Ensemble.from_function(ec.models.oscillator, []), "parameters is empty"),
        (lambda: Ensemble([system(), system(3)]), "member 1 has 3 states, but member 0 has 2"),
        (lambda: Ensemble([(A[0], B), (A[0], np.eye(2))]), "member 1 has 2 inputs"),
        (lambda: Ensemble([(A[0], B), (A[0], B.T)]), "member 1 of systems: B must be 2-by-2"),
        (lambda: Ensemble([(A[0], B), (A[0].ravel(), B)]), "member 1 of systems: A must be"),
        (lambda: Ensemble([(A, B)]), "member 0 of systems is itself a stack"),
        (lambda: Ensemble([ct.ss([], [], [], 1)]), "member 0 of systems has no states"),
        (lambda: build([np.eye(2), np.eye(3)], B), "A has mixed sizes: member 1 is 3-by-3"),
        (lambda: build([[1, 2], [3]], B), "A is ragged"),
        (lambda: build(A, [B, B]), "A has 3, B has 2"),
        (lambda: build(A, np.ones((3, 1))), "B must be 2-by-1.* it is 3-by-1"),
        (lambda: build(A, B, np.ones((1, 3))), "C must be 1-by-2"),
        (lambda: build(A, B, D=1), "D must be 2-by-1.* a scalar"),
        (lambda: Ensemble([system(), system(dt=0.1)]), "time bases: member 1 has dt = 0.1"),
        (lambda: Ensemble([system(dt=1e-9), system(dt=2e-9)]), "mixed time bases"),
        (lambda: build(A, B, dt=-1), "dt must be finite and >= 0"),
        (lambda: build(with_entry(np.nan), B), "A of member 1 contains NaN or inf"),
        (lambda: build(with_entry(1j), B), "A of member 1 contains complex"),
        (
            lambda: Ensemble([(M, B) for M in with_entry(np.inf)]),
            "member 1 of systems: A contains NaN",
        ),
        (lambda: build(A, B, weights=[1, 0, 1]), "positive, but member 1 has 0"),
        (lambda: build(A, B, weights=[1, 1, -2]), "member 2 has -2"),
        (lambda: build(A, B, weights=[1, np.nan, 1]), "weights .*member 1"),
        (lambda: build(A, B, weights=[1, 1]), "one entry for each of the 3 members"),
        (lambda: build(A, B, parameters=[1]), "parameters must have one entry"),
        (lambda: build(np.moveaxis(A, 0, -1), B), "MATLAB: pass axis=-1"),
        (lambda: build(np.moveaxis(A[:2], 0, -1), np.dstack([B, B])), "MATLAB: pass axis=-1"),
        (lambda: build(A, B, axis=-1), "pass axis=0"),
        (lambda: build(A, B, axis=5), "axis must be"),
        (lambda: build(A, B, states=["a", "a"]), "states must be 2 distinct names"),
        (
            lambda: Ensemble([system(states=["a", "b"]), system(states=["b", "a"])]),
            "state names disagree in order: 'b' is state 0 of member 1",
        ),
        (lambda: GOOD.ensemble_lqr([1, -1]), "Q must be positive semidefinite"),
        (lambda: GOOD.ensemble_lqr([1e8, -1e-4]), "Q must be positive semidefinite"),
        (lambda: GOOD.ensemble_lqr([[1e8, 2], [2, 1e-8]]), "Q must be positive semidefinite"),
        (lambda: GOOD.ensemble_lqr([[1, 1], [0, 1]]), "Q must be symmetric"),
        (lambda: GOOD.ensemble_lqr(np.eye(6)), "Q must be .*2-by-2 .one member's states"),
        (lambda: GOOD.ensemble_lqr(Q, integral_action=[1, 0]), "states and integrators"),
        (lambda: GOOD.ensemble_lqr(R=0), "R must be positive definite"),
        (
            lambda: build(A, np.eye(2)).ensemble_lqr(R=np.ones((2, 2))),
            "R must be positive definite",
        ),
        (lambda: GOOD.ensemble_lqr(N=[2, 0]), "joint cost .* is indefinite"),
        (lambda: GOOD.ensemble_lqr(N=np.eye(2)), "N must be 2-by-1"),
        (lambda: GOOD.ensemble_lqr(solver="care"), "solver must be one of 'auto'"),
        (lambda: GOOD.ensemble_lqr(discount=-1), "discount must be"),
        (lambda: GOOD.ensemble_lqr(integral_action=[1, 0, 0]), "integral_action must have"),
        (lambda: GOOD.evaluate([1, 2, 3]), "K must be 1-by-2"),
        (lambda: GOOD.evaluate(0, x0=[1, 2, 3]), "x0 must be a vector of length 2"),
        (lambda: GOOD.evaluate(0, x0=[0, 0]), "x0 is zero"),
        (lambda: GOOD.evaluate(0, x0=-Q), "x0 must be positive semidefinite"),
        (lambda: GOOD.evaluate(0, horizon=np.nan), "horizon must be >= 0"),
        (lambda: GOOD.sample(0.1).evaluate(0, horizon=0.25), "multiple of dt = 0.1"),
        (lambda: GOOD.evaluate(0, feedback="full"), "feedback must be one of"),
        (lambda: GOOD.compare({"short": [1]}), r"gains\['short'\]: K must be"),
        (lambda: GOOD.tune_lqr(objective="best"), "objective must be one of"),
        (lambda: GOOD.tune_lqr(unreachable="drop"), "unreachable must be one of"),
        (lambda: GOOD.tune_lqr(K0=[1]), "K0 must be 1-by-2"),
        (lambda: GOOD.tune_lqr(free=[0, 0]), "at least one True"),
        (lambda: GOOD.tune_lqr(maxiter=0), "maxiter must be a whole number"),
        (lambda: GOOD.sample(1).tune_lqr(decay_rate=1e4), r"decay_rate \* dt may be at most 36"),
        (lambda: GOOD.sample(1).ensemble_lqr(discount=1e4), r"discount \* dt may be at most 36"),
        (lambda: GOOD.select([]), "picks nothing"),
        (lambda: GOOD.select([3]), "indices must pick from the 3 members"),
        (lambda: GOOD.sample(0), "Ts must be positive"),
        (lambda: GOOD.sample(1).sample(1), "only continuous time"),
    ],
)
def test_bad_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ensemble([system(), ct.tf(1, [1, 1])]), "member 1 .*states are arbitrary"),
        (lambda: Ensemble([ct.nlsys(lambda t, x, u, p: x, states=1)]), "linearize it first"),
        (lambda: Ensemble(A), "from_matrices"),
        (lambda: Ensemble(3), "must be a list of StateSpace"),
        (lambda: build("A", B), "A must hold real numbers"),
        (lambda: GOOD.ensemble_lqr(discount="a lot"), "discount must be a number"),
        (lambda: Ensemble.from_function(system(), [1]), "plant must be a function"),
        (lambda: Ensemble.from_function(ec.models.heat, {"reaction": (0, 1)}), "use from_ranges"),
        (lambda: GOOD.compare([0]), "gains must be a dict"),
        (lambda: GOOD.sample(1, colour="red"), "unexpected keyword argument .colour"),
    ],
)
def test_bad_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_an_error_in_the_plant_function_names_the_member():
    with pytest.raises(ZeroDivisionError, match="member 1, with the parameter 0"):
        Ensemble.from_function(failing_plant, [1, 0])
