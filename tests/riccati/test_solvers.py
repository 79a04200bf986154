"""Every solver against exact gains, and the honesty of the error estimates."""

import io
import pickle
import sys
import warnings

import flint
import numpy as np
import pytest
import threadpoolctl
from helpers import (
    Ensemble,
    assert_gain,
    by_hand,
    hostile,
    long,
    oscillators,
    random_cost,
    random_ensemble,
    scalars,
)

import ensemble_ctrl as ec
from ensemble_ctrl.design import riccati_gains
from ensemble_ctrl.design.riccati_gains import nominal_gain
from ensemble_ctrl.problem.cost import make_cost
from ensemble_ctrl.riccati import choice, equation, multiprecision, time_budget
from ensemble_ctrl.riccati.krylov import projection
from ensemble_ctrl.support import progress

DOUBLE = ["sb02md", "sb02od", "scipy"]
SOLVERS = [*DOUBLE, "krylov", "multiprecision"]
pytestmark = pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("discount", [0, 0.3])
@pytest.mark.parametrize("shift", [0, 1, 3], ids=["unstable", "mixed", "stable"])
def test_each_solver_matches_python_control(solver, discount, shift, dt):
    ensemble, cost = random_ensemble(6, dt, members=4, spread=0.5, shift=shift), random_cost(6)
    design = ensemble.ensemble_lqr(*cost, solver=solver, discount=discount)
    assert design.solver == solver
    assert_gain(design.K, by_hand(ensemble, *cost, discount)[0])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_discrete_a(solver):
    ensemble = Ensemble.from_matrices([[[a, 1], [0, 0]] for a in (0.5, 0.9, 1.2)], [0, 1], dt=True)
    design = ensemble.ensemble_lqr(solver=solver)
    assert design.solver == solver.replace("sb02md", "sb02od")
    assert_gain(design.K, by_hand(ensemble, np.eye(2), 1)[0], 1e-9)


@pytest.mark.parametrize("solver", ["auto", "krylov", "multiprecision"])
@pytest.mark.parametrize(
    "poles", [[1, 1 + 1e-7], np.linspace(1, 2, 8), long(np.linspace(1, 2, 30))]
)
def test_least_energy_mirrors_the_unstable_poles(solver, poles):
    # With Q = 0 each pole a moves to -a, and the trace gives K = 2 sum(a).
    assert_gain(scalars(poles).ensemble_lqr(0, solver=solver).K, [[2 * sum(poles)]], 1e-9)


@pytest.mark.parametrize("solver", ["auto", "krylov", "multiprecision"])
def test_gains_that_are_exactly_zero(solver):
    assert not scalars([-1, -2]).ensemble_lqr(0, solver=solver).K.any()
    assert not ec.ensemble_lqr([(-1, 0), (-2, 0)], solver=solver).K.any()


def test_a_gain_that_cancels_to_zero_by_symmetry():
    assert not ec.ensemble_lqr([(-1, 1), (-1, -1)]).K.any()


@pytest.mark.long
def test_auto_escalates_and_names_a_decisive_cancellation():
    design = oscillators(np.linspace(-0.5, 0.5, 21)).ensemble_lqr(R=0.1)
    assert design.solver == "multiprecision"
    # Only the position has gain at zero frequency, where the return difference fixes it.
    assert design.K[0, 0] == pytest.approx(11**0.5 - 1, rel=1e-13)
    assert not design.notes
    assert "rounding of their last digits" in repr(scalars(np.linspace(1, 2, 16)).ensemble_lqr())


@pytest.mark.parametrize("solver", DOUBLE)
def test_a_named_solver_warns_or_raises(solver):
    with pytest.warns(ec.AccuracyWarning, match="estimated error.*auto.*tune_lqr"):
        scalars([1, 1.00002]).ensemble_lqr(solver=solver)
    for hopeless in (scalars(np.linspace(1, 2, 12)), oscillators(np.linspace(-0.5, 0.5, 30))):
        with pytest.raises(ec.IllConditionedError, match=f"{solver} .*tune_lqr"):
            hopeless.ensemble_lqr(solver=solver)


@pytest.mark.parametrize("seed", [*range(20), *map(long, range(20, 80))])
def test_no_silent_miss_and_no_needless_refusal(seed):
    ensemble, cost = hostile(seed)
    exact = ensemble.ensemble_lqr(*cost, solver="multiprecision").K
    design = ensemble.ensemble_lqr(*cost)
    assert design.error <= 1e-6
    assert_gain(design.K, exact, design.error + 1e-14)
    for solver in [*DOUBLE, "krylov"]:
        try:
            with warnings.catch_warnings(action="error", category=ec.AccuracyWarning):
                assert_gain(ensemble.ensemble_lqr(*cost, solver=solver).K, exact)
        except (ec.AccuracyWarning, ec.IllConditionedError):
            continue


@pytest.mark.parametrize(
    ("solver", "damping", "message"),
    [
        ("auto", np.linspace(-0.5, 0.5, 1000), "limited to 200 states.*cancel about.*tune_lqr"),
        ("krylov", np.linspace(-0.5, 0.5, 1000), "must keep the 1,000 states"),
        ("sb02md", np.linspace(1, 2, 1001), "2,002 states, and the limit is 2,000"),
        ("multiprecision", np.linspace(1, 2, 101), "202 states, and the limit is 200"),
    ],
)
def test_size_limits(solver, damping, message):
    with pytest.raises(ec.IllConditionedError, match=message):
        oscillators(damping).ensemble_lqr(solver=solver)


def test_the_other_limits(monkeypatch):
    with pytest.raises(ec.IllConditionedError, match="needs more than 1,000 bits"):
        scalars(np.linspace(1, 2, 200)).ensemble_lqr()
    monkeypatch.setattr(projection, "MAX_BASIS", 4)
    with pytest.raises(ec.IllConditionedError, match="basis of more than 4 vectors"):
        oscillators(np.linspace(1, 2, 20)).ensemble_lqr(solver="krylov")
    monkeypatch.undo()
    monkeypatch.setattr(multiprecision, "MAX_BITS", 64)
    with pytest.raises(ec.IllConditionedError, match="could not solve its projected equation"):
        scalars([-1, *np.linspace(1, 2, 14)]).ensemble_lqr(solver="krylov")


def test_global_settings_are_restored():
    before = flint.ctx.prec, threadpoolctl.threadpool_info()
    scalars([1, 2]).ensemble_lqr(solver="multiprecision")
    assert (flint.ctx.prec, threadpoolctl.threadpool_info()) == before


@pytest.mark.parametrize(
    ("terminal", "delay", "enabled", "shown"),
    [
        (True, 0, True, True),
        (False, 0, True, False),
        (True, 60, True, False),
        (True, 0, False, False),
    ],
)
@pytest.mark.parametrize("method", ["ensemble_lqr", "tune_lqr"])
def test_progress_shows_only_where_it_is_wanted(
    method, terminal, delay, enabled, shown, monkeypatch
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    getattr(scalars([1, 1 + 1e-7]), method)(progress=enabled)
    assert (method in stream.getvalue()) == shown


@pytest.fixture
def doublings(monkeypatch):
    """Collect a mark for each doubling in multiple precision."""
    marks, double = [], multiprecision.then
    monkeypatch.setattr(multiprecision, "then", lambda *a: marks.append(1) or double(*a))
    return marks


@pytest.mark.long
def test_long_work_is_announced_before_any_of_it(doublings):
    with pytest.raises(ec.EnsembleWarning, match=r"160 states is forecast .* \d+ s.*tune_lqr"):
        oscillators(np.linspace(-4, 4, 80)).ensemble_lqr(R=0.1)
    assert not doublings


@pytest.mark.long
def test_auto_warns_once_and_goes_on(monkeypatch, doublings, dt):
    ensemble = oscillators(np.linspace(-1, -0.1, 12), dt)
    exact, needed = ensemble.ensemble_lqr().K, len(doublings)
    monkeypatch.setattr(multiprecision, "seconds", lambda *size: 0.9 * time_budget.LONG / needed)
    ensemble.ensemble_lqr()
    monkeypatch.setattr(multiprecision, "seconds", lambda *size: 1.2 * time_budget.LONG / needed)
    doublings.clear()
    with pytest.raises(ec.EnsembleWarning):
        ensemble.ensemble_lqr()
    assert not doublings
    with pytest.warns(ec.EnsembleWarning, match="forecast") as caught:
        assert_gain(ensemble.ensemble_lqr().K, exact)
    assert [warning.filename for warning in caught if "forecast" in str(warning)] == [__file__]
    assert_gain(ensemble.ensemble_lqr(solver="multiprecision").K, exact)


def test_the_mean_plant_is_waited_for_but_not_as_a_start_for_tuning(monkeypatch):
    poles = np.linspace(1, 2, 10)
    ensemble = Ensemble.from_matrices(np.diag(poles), np.ones(10))
    monkeypatch.setattr(multiprecision, "seconds", lambda *size: time_budget.LONG)
    with pytest.warns(ec.EnsembleWarning, match="forecast"):
        assert ensemble.nominal_lqr(0).K.sum() == pytest.approx(2 * poles.sum(), rel=1e-6)
    with pytest.raises(ec.IllConditionedError, match="forecast"):
        nominal_gain(ensemble.stack, make_cost(0, 1, None, 10, 1, "states"))


@pytest.mark.long
def test_many_unstable_members_are_waited_for(monkeypatch):
    poles = np.linspace(1, 2, 60)
    monkeypatch.setattr(time_budget, "LONG", 1.0)
    with pytest.warns(ec.EnsembleWarning, match="forecast"):
        assert_gain(scalars(poles).ensemble_lqr(0).K, [[2 * poles.sum()]], 1e-9)


@pytest.mark.parametrize("method", ["ensemble_lqr", "nominal_lqr"])
def test_members_past_the_dense_limit_get_a_warning_and_their_gain(monkeypatch, method):
    ensemble = Ensemble([ec.models.heat(-0.5, modes=90)])
    for module in (choice, equation, riccati_gains):
        monkeypatch.setattr(module, "MAX_DENSE_STATES", 85)
    monkeypatch.setattr(choice, "MEMBER_SECONDS", 1e-3)
    with pytest.warns(ec.EnsembleWarning, match="90 states is forecast.*SparseEnsemble"):
        design = getattr(ensemble, method)(R=0.1)
    assert_gain(design.K, by_hand(ensemble, np.eye(90), 0.1)[0])
    assert design.riccati is None


def test_the_mean_gain_leaves_an_unweighted_integrator_alone():
    ensemble = Ensemble.from_matrices([[[0, 1], [0, -a]] for a in (0, 0.75)], [0, 1])
    # The velocity alone is a scalar problem, with the gain sqrt(a^2 + 1) - a.
    assert_gain(ensemble.averaged_lqr([0, 1]).K, [[0, (1 + 0.5) / 2]])


@pytest.mark.parametrize("solver", ["auto", "sb02md", "multiprecision"])
def test_large_members_are_announced_or_refused_before_any_eigenvalue(monkeypatch, solver):
    ensemble = Ensemble.from_matrices(np.eye(2025), np.ones(2025))
    for name in ("eig", "eigvals"):
        monkeypatch.delattr(np.linalg, name)
    kind = ec.EnsembleWarning if solver == "auto" else ec.IllConditionedError
    with pytest.raises(kind, match="2,025 states.*SparseEnsemble"):
        ensemble.ensemble_lqr(solver=solver)


def rods(*rates):
    diffusion = 96 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
    return Ensemble.from_matrices([diffusion + r * np.eye(30) for r in rates], np.eye(30)[7])


@pytest.mark.parametrize("discount", [0, 0.3])
def test_the_riccati_solution_of_projected_members_comes_on_first_use(monkeypatch, discount, dt):
    ensemble = rods(0.5, 1.2, 1.2, 1.5, 2)
    ensemble = ensemble.sample(dt / 100) if dt else ensemble
    design = ensemble.ensemble_lqr(R=0.1, discount=discount)
    with monkeypatch.context() as patch:
        patch.delattr(choice, "solve")
        stored = pickle.dumps(design)
        assert "krylov" in repr(design)
        assert len(tuple(design)) == 3
    distinct = Ensemble([ensemble.members[k] for k in (0, 1, 3, 4)], weights=[1, 2, 1, 1])
    exact = by_hand(distinct, np.eye(30), 0.1, None, discount)[1]
    for each in (design, pickle.loads(stored)):
        assert_gain(each.riccati, exact)
        assert each.riccati is each.riccati
        assert not each.riccati.flags.writeable
    assert len(pickle.dumps(design)) == len(stored)


def test_a_solution_that_no_dense_solver_finds_is_none(monkeypatch):
    design = rods(0.5, 1.2, 1.5, 2).ensemble_lqr()
    monkeypatch.setattr(choice, "MAX_LOST_BITS", -1)
    monkeypatch.setattr(multiprecision, "MAX_BITS", 64)
    assert design.riccati is None
    with pytest.raises(ec.IllConditionedError, match="cannot be computed"):
        design.bounds()
