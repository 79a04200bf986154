"""`tune` and `check_goals` on a mesh, against the same members as dense ones."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from meshes import Rod, dense
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.api.meshes import mesh_goals
from ensemble_ctrl.blocks import PID, Gain
from ensemble_ctrl.goals import LoopMargins, PeakGain, Poles, Step

PI = PID("y", "u", reference="r", kind="pi")
LOAD = Step("u", "y", target=0, iae=1)
LIMITS = [LoopMargins("u", sensitivity=1.5), Step("r", "y", overshoot=10), PeakGain("r", "u", 2000)]
SMALL = ec.SparseEnsemble([np.diag([-1.0, -2, -3])], [1, 1, 1], [[0.5, -1, 0.5]], parameters=[1])


def both(members):
    rod = Rod(60)
    A, E, B, C = rod.A[:members], dense(rod.M), rod.bumps(0.3), rod.bumps(0.6).T
    systems = [ct.ss(np.linalg.solve(E, dense(a)), np.linalg.solve(E, B), C, 0) for a in A]
    return ec.SparseEnsemble(A, B, C, E=rod.M), systems


@pytest.mark.long
def test_the_values_are_those_of_the_dense_members():
    goals, pi = [LOAD, *LIMITS], PID("y", "u", reference="r", kind="pi", kp=400, ki=900)
    found, wanted = (ec.check_goals(each, pi, goals) for each in both(3))
    assert found.unstable.tolist() == wanted.unstable.tolist() == [2]
    assert_allclose(found.values, wanted.values, rtol=2e-3)


@pytest.mark.long
def test_a_design_meets_its_goals_on_the_dense_members_at_their_least_cost():
    big, systems = both(1)
    design = pickle.loads(pickle.dumps(ec.tune(big, PI, LOAD, LIMITS)))
    exact = ec.check_goals(systems, design)
    assert (design.report.met, exact.met, ec.check_goals(big, design).met) == (True, True, True)
    assert_allclose(design.report.values, exact.values, rtol=2e-3)
    best = ec.tune(systems, PI, LOAD, LIMITS, K0=design).report.worst_cost
    assert design.report.worst_cost == pytest.approx(best, rel=0.02)
    assert big.evaluate(design).stable


@pytest.mark.long
def test_a_model_that_is_too_coarse_is_replaced(monkeypatch):
    big, systems = both(1)
    coarse = ec.EnsembleStateSpace([0.7 * ct.balred(systems[0], 3, "truncate")])
    assert not ec.check_goals(systems, ec.tune(coarse, PI, LOAD, LIMITS)).met
    monkeypatch.setattr(ec.SparseEnsemble, "reduce", lambda *_, **__: coarse)
    assert ec.check_goals(systems, ec.tune(big, PI, LOAD, LIMITS)).met
    monkeypatch.setattr(mesh_goals, "ROUNDS", 1)
    with pytest.raises(ec.GoalsNotMetError, match="but not on finer ones"):
        ec.tune(big, PI, LOAD, LIMITS)


def test_an_unstable_mode_that_the_loop_does_not_see_counts():
    big = ec.SparseEnsemble([np.diag([-1, a, -3]) for a in (-2, 2)], [1, 0, 1], [[1, 0, 1]])
    report = ec.check_goals(big, ct.tf(2, 1), PeakGain("u", "y"))
    assert (report.unstable.tolist(), report.met) == ([1], False)
    assert report.values[0, 0] == pytest.approx(4 / 11)


def test_the_full_members_must_confirm_stability(monkeypatch):
    report = mesh_goals.SparseDesigner.report

    def of_unstable_members(designer, law):
        designer.stack = replace(designer.stack, A=tuple(-A for A in designer.stack.A))
        return report(designer, law)

    monkeypatch.setattr(mesh_goals.SparseDesigner, "report", of_unstable_members)
    with pytest.raises(ec.IllConditionedError, match="disagree on the stability of member 0"):
        ec.check_goals(SMALL, ct.tf(1, 1), LIMITS[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ec.tune(ec.SparseEnsemble([-np.eye(2)], [1, 0]), PI, LOAD), "without C"),
        (lambda: ec.tune(SMALL, PI, Poles(decay_rate=1)), "needs every pole"),
        (lambda: ec.tune(SMALL, PI, LOAD, weights=[1]), "leave out weights"),
        (lambda: ec.tune(SMALL, [Gain("y", "u").scheduled("p", 0)], LOAD), "is scheduled"),
        (lambda: ec.check_goals(SMALL, SMALL.ensemble_lqr(), LOAD), "must read the sensors"),
        (lambda: ec.check_goals(SMALL, SMALL.reduce().tune_lqr(), LOAD), "must read the sensors"),
    ],
)
def test_what_reduced_members_cannot_decide_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
