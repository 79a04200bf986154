"""Stabilizability and controllability, against exact ranks and the paper's claims."""

import flint
import numpy as np
import pytest
from helpers import Ensemble, oscillators, rescaled, seeds
from hypothesis import example, given, settings

import ensemble_ctrl as ec


@pytest.mark.long
@settings(max_examples=200)
@example(5521)  # a triple eigenvalue of which rounding scatters only two copies
@given(seeds)
def test_controllability_is_the_exact_kalman_rank(seed):
    random = np.random.default_rng(seed)
    members, n, m = random.integers(1, 4, size=3)
    A, B = random.integers(-1, 2, (members, n, n)), random.integers(-1, 2, (members, n, m))
    ensemble = Ensemble.from_matrices(A, B)
    distinct = Ensemble.from_matrices(ensemble.stack.merged()[0].A, ensemble.stack.merged()[0].B)
    A, B = distinct.A.astype(int), distinct.B.astype(int)
    kalman = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(len(A))])
    exact = flint.fmpz_mat(kalman.tolist()).rank() == len(A)
    assert bool(ensemble.controllability()) == exact
    assert bool(rescaled(ensemble, seed, 2)[0].controllability()) == exact


@given(seeds)
def test_the_lemma_on_shared_unstable_eigenvalues(seed):
    random = np.random.default_rng(seed)
    m, T = 1 + seed % 3, random.normal(size=(4, 3, 3))
    poles = np.column_stack([np.full(4, 0.7), random.uniform(-2, 0.5, (4, 2))])
    A = T * poles[:, None] @ np.linalg.inv(T)
    ensemble = Ensemble.from_matrices(A, random.normal(size=(3, m)))
    assert ensemble.select(range(m)).stabilizability()
    (mode,) = ensemble.select(range(m + 1)).stabilizability().modes
    assert (mode.members, mode.shared) == (tuple(range(m + 1)), True)
    assert mode.eigenvalue == pytest.approx(0.7)


@given(seeds)
@pytest.mark.parametrize("order", [2, 3, 4])
def test_integrator_chains_are_recognized_in_any_coordinates(order, seed):
    random = np.random.default_rng(seed)
    T = random.normal(size=(2, order, order)) + 3 * np.eye(order)
    ensemble = Ensemble.from_matrices(T @ np.eye(order, k=1) @ np.linalg.inv(T), T[..., -1:])
    ensemble = ensemble.sample(0.1) if seed % 2 else ensemble
    (mode,) = ensemble.stabilizability().modes
    assert mode.shared
    assert mode.eigenvalue == pytest.approx(seed % 2, abs=1e-10)
    assert ensemble.select(0).controllability()


@given(seeds)
def test_a_hidden_unreachable_mode_is_found(seed):
    random = np.random.default_rng(seed)
    A, B, T = random.normal(size=(4, 4)), random.normal(size=(4, 2)), random.normal(size=(4, 4))
    A[3], B[3] = [0, 0, 0, 0.5], 0
    hidden = T @ A @ np.linalg.inv(T), T @ B
    (mode,) = Ensemble([(-np.eye(4), B), hidden]).stabilizability().modes
    assert (mode.members, mode.shared) == ((1,), False)


def test_close_members_are_not_confused():
    assert Ensemble([(1, 1), (1 + 1e-7, 1)]).stabilizability()
    assert Ensemble([([[a, 1], [0, a]], [0, 1]) for a in (1, 1 + 1e-7)]).stabilizability()
    assert Ensemble([(-1e-9, 1), (-1e-9, 2)]).stabilizability()


def test_the_papers_models():
    values = [-0.5, 0.3, 1.0, 2.5]
    for model in (ec.models.oscillator, ec.models.catenary_open, ec.models.cyclic):
        assert Ensemble.from_function(model, values).controllability()
    assert Ensemble.from_function(
        ec.models.heat, np.pi * np.array([-7, -2, 3]) / 12
    ).controllability()
    assert not Ensemble.from_function(ec.models.heat, [0, 0.75]).controllability()
    closed = Ensemble.from_function(ec.models.catenary_closed, values)
    assert [mode.eigenvalue for mode in closed.stabilizability().modes] == [0]
    assert closed.select(0).controllability()
    assert not Ensemble(ec.models.catenary_closed(1, b23=0)).controllability()


def test_many_members():
    assert oscillators(np.linspace(-1, 1, 10_000)).controllability()
    gains = np.linspace(1, 2, 10_000)[:, None, None] * [[0], [1]]
    result = Ensemble.from_matrices([[0, 1], [-1, 0]], gains).stabilizability()
    assert "(10,000 in all) share the eigenvalue 0 +/- 1j" in repr(result)
    assert "(20 in all)" in repr(Ensemble([(a, 0) for a in range(20)]).stabilizability())
