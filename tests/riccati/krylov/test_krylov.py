"""The projection solver against python-control and multiple precision."""

import numpy as np
import pytest
from helpers import Ensemble, assert_gain, by_hand, hostile, long, oscillators, random_cost, scalars

import ensemble_ctrl as ec
from ensemble_ctrl.riccati import choice

pytestmark = pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")


@pytest.mark.parametrize("hard", [[], [0.0], [-0.6, -0.35, -0.1], [1e-9, 1e-4]])
def test_krylov_with_a_few_hard_members(hard, dt):
    ensemble = oscillators([*np.linspace(0.2, 2, 50), *hard], dt)
    design = ensemble.ensemble_lqr(R=0.1)
    assert (design.solver, design.riccati) == ("krylov", None)
    assert_gain(design.K, by_hand(ensemble, np.eye(2), 0.1)[0], design.error)


@pytest.mark.long
def test_krylov_goes_to_multiple_precision_inside(dt):
    ensemble = scalars([*np.linspace(-3, -0.5, 30), *np.linspace(1, 2, 10)])
    ensemble = ensemble.sample(dt) if dt else ensemble
    exact = ensemble.ensemble_lqr(solver="multiprecision").K
    assert_gain(ensemble.ensemble_lqr(solver="krylov").K, exact)


@pytest.mark.long
def test_krylov_on_far_more_states_than_a_dense_solver_takes():
    # A midpoint rule and a Gauss rule approximate the same continuum of members.
    many = oscillators(0.5 + (np.arange(20_000) + 0.5) / 20_000)
    gauss = Ensemble.from_ranges(ec.models.oscillator, {"damping": (0.5, 1.5)}, 20, method="gauss")
    assert_gain(many.ensemble_lqr(R=0.1).K, by_hand(gauss, np.eye(2), 0.1)[0], 1e-8)


def test_krylov_on_a_continuum_of_heat_equations():
    ensemble = Ensemble.from_function(ec.models.heat, np.linspace(-2, 0.2, 30))
    assert_gain(ensemble.ensemble_lqr(R=0.1).K, by_hand(ensemble, np.eye(5), 0.1)[0], 1e-8)


def test_krylov_on_members_far_from_normal():
    A = [np.eye(3, k=1) * 300 - rate * np.eye(3) for rate in np.linspace(1, 2, 6)]
    ensemble = Ensemble.from_matrices(A, [0, 0, 1e-4])
    exact = ensemble.ensemble_lqr(solver="multiprecision").K
    assert_gain(ensemble.ensemble_lqr(solver="krylov").K, exact)


@pytest.fixture
def splitting(monkeypatch):
    """Split even small members, and collect what each run of the projection kept."""
    runs, solve = [], choice.krylov.solve
    monkeypatch.setattr(choice, "SMALL_STATES", 0)
    monkeypatch.setattr(choice.krylov, "solve", lambda *a: runs.append(a[0]) or solve(*a))
    return runs


@pytest.mark.parametrize("discount", [0, 0.3])
def test_krylov_keeps_only_the_unstable_modes(splitting, discount, dt):
    random = np.random.default_rng(3)
    poles = np.diag([0.8, 0.8, -1, -2, -3, -4]) + np.diag([1, 0, 0, 0, 0], 1)
    poles[1, 0] = -1
    T = np.eye(6) + 0.3 * random.normal(size=(5, 6, 6))
    A = (
        T
        @ (poles - np.array([0, 0.3, 1.5, -1.4, -9])[:, None, None] * np.eye(6))
        @ np.linalg.inv(T)
    )
    ensemble = Ensemble.from_matrices(A[:4], random.normal(size=(4, 6, 2)), weights=[1, 2, 3, 4])
    ensemble, cost = ensemble.sample(dt) if dt else ensemble, random_cost(1, 6, 2)
    design = ensemble.ensemble_lqr(*cost, solver="krylov", discount=discount)
    assert_gain(design.K, by_hand(ensemble, *cost, discount)[0])
    assert [run.modes.owner.tolist() for run in splitting] == [[0, 0, 1, 1, 3, 3, 3]]


def test_members_are_kept_whole_where_a_split_would_decide_the_gain(splitting):
    A = [[[1 + gap, 1], [0.5, -2]] for gap in (0, 1e-11)]
    ensemble = Ensemble.from_matrices(A, [1, 0.3])
    exact = ensemble.ensemble_lqr(solver="multiprecision").K
    assert_gain(ensemble.ensemble_lqr(solver="krylov").K, exact)
    assert [run.split for run in splitting] == [True, False]


def test_a_member_whose_modes_hardly_separate_is_kept_whole(splitting):
    A = [[[1e-3, 1e3], [0, -1e-3]], [[1, 1], [0, -1]]]
    ensemble = Ensemble.from_matrices(A, [0, 1])
    exact = ensemble.ensemble_lqr(solver="multiprecision").K
    assert_gain(ensemble.ensemble_lqr(solver="krylov").K, exact)
    assert splitting[0].whole.tolist() == [True, False]


@pytest.mark.parametrize("first", [*map(long, range(200, 290, 15))])
def test_no_silent_miss_with_modes_split_off(splitting, first):
    for seed in range(first, first + 15):
        ensemble, cost = hostile(seed)
        design = ensemble.ensemble_lqr(*cost, solver="krylov")
        assert_gain(design.K, ensemble.ensemble_lqr(*cost, solver="multiprecision").K)
    assert any(run.modes.owner.size for run in splitting)


@pytest.mark.long
def test_auto_projects_a_few_large_members_that_are_unstable():
    ensemble = Ensemble([ec.models.heat(r, modes=40) for r in (-0.5, 0.1, 0.4, 0.7, 1.1)])
    design = ensemble.ensemble_lqr(R=0.1)
    assert design.solver == "krylov"
    assert_gain(design.K, by_hand(ensemble, np.eye(40), 0.1)[0])
