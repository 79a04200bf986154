"""`tune` beside SLSQP and on many members; warm starts; and one plant beside ``ct.hinfsyn``."""

import functools

import control as ct
import goal_problems
import numpy as np
import pytest
from goal_problems import PROBLEMS
from workloads import beam, closed, quadrotor, quick

import ensemble_ctrl as ec
from ensemble_ctrl.goals import LoopMargins, PeakGain, Step
from ensemble_ctrl.numerics.settings import single_threaded_blas

s = ct.tf("s")


@pytest.mark.parametrize("name", quick(*PROBLEMS))
@pytest.mark.parametrize("search", ["tune", "SLSQP"])
def test_problem(once, benchmark, name, search):
    tune, slsqp, best, published = PROBLEMS[name]
    labels = {"problem": name, "search": search, "best": best, "published": published}
    with single_threaded_blas():
        found = once(tune if search == "tune" else slsqp, **labels)
    benchmark.extra_info["cost"] = cost = found.report.worst_cost if search == "tune" else found
    assert cost == pytest.approx(best, rel=0.01)
    assert search == "SLSQP" or found.report.met


@pytest.mark.parametrize("members", [10, 100, 1000])
def test_many_members(measure, members):
    def lags():
        values = np.random.default_rng(0).uniform([1, 0.8, 2], [2, 1.2, 4], (members, 3))
        return [ct.tf(k, np.poly([-1, -a, -b]), inputs="u", outputs="y") for k, a, b in values]

    tune = functools.partial(
        ec.tune,
        controller=ec.blocks.PID("y", "u", reference="r", Tf=0.05),
        minimize=Step("u", "y", target=0, iae=1),
        subject_to=[LoopMargins("u", sensitivity=1.6), PeakGain("r", "y", 1.2)],
    )
    assert measure(tune, lags, task="tune, a PID", members=members).report.met


#: Each design as a function of a limit, with its first and its second value.
CHANGES = {
    "beam": (beam, 1.5, 1.53),
    "quadrotor": (quadrotor, 0.67, 0.68),
    "column": (goal_problems.column, 1.4, 1.38),
    "aircraft": (goal_problems.aircraft, 0.5, 0.51),
    "set point": (goal_problems.set_point, 8, 7.9),
    "rod": (goal_problems.rod, 1.4, 1.38),
}


@functools.cache
def first_design(name):
    tune, first, _ = CHANGES[name]
    return tune(first)


@pytest.mark.parametrize("name", CHANGES)
def test_first_call(once, benchmark, name):
    design = once(lambda: first_design(name), changed=name, turn="first")
    benchmark.extra_info["cost"] = design.report.mean_cost
    assert name != "quadrotor" or design.report.mean_cost <= 1.01 * 6.6301


@pytest.mark.parametrize("name", CHANGES)
def test_small_change(once, name):
    (tune, _, second), first = CHANGES[name], first_design(name)
    design = once(lambda: tune(second, K0=first), changed=name, turn="second")
    assert design.report.mean_cost == pytest.approx(first.report.mean_cost, rel=0.1)


def random_plant(states):
    """Five inputs and outputs, of which two close the loop."""
    random = np.random.default_rng(states)
    A = random.normal(size=(states, states)) / states**0.5 - 0.6 * np.eye(states)
    return ct.ss(A, *(random.normal(size=shape) for shape in ((states, 5), (5, states), (5, 5))))


@pytest.mark.parametrize("states", quick(2, 4, 8, 18))
@pytest.mark.parametrize("synthesis", ["tune_hinf", "ct.hinfsyn"])
def test_one_regular_plant(once, benchmark, states, synthesis):
    """The cost is that of the closed loop: ``ct.hinfsyn`` may report a gamma far below it."""
    plant = random_plant(states)

    def controller():
        if synthesis == "tune_hinf":
            return ec.tune_hinf(plant, 2, 2).controller(sign=-1)
        return ct.hinfsyn(plant, 2, 2)[0]

    with single_threaded_blas():
        A, B, C, D = closed(plant, once(controller, synthesis=synthesis, order=states), 2, 2)
    assert synthesis == "ct.hinfsyn" or np.linalg.eigvals(A).real.max() < 0
    points = 1j * np.geomspace(1e-3, 1e3, 2000)[:, None, None]
    responses = C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None]) + D
    benchmark.extra_info["cost"] = np.linalg.norm(responses, 2, axis=(1, 2)).max()
