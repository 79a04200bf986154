"""A block and a goal that the package does not have, tuned without a change to it."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
from helpers import Ensemble, long, squared_h2

import ensemble_ctrl as ec
from ensemble_ctrl.analysis.reports.report import Report
from ensemble_ctrl.blocks.block import Block
from ensemble_ctrl.blocks.parameter import Free, Parameter
from ensemble_ctrl.blocks.tunable import Tunable
from ensemble_ctrl.diagram.wiring import Path
from ensemble_ctrl.goals import Variance
from ensemble_ctrl.goals.diagram_goal import DiagramGoal, Figure
from ensemble_ctrl.goals.margins import MaxSensitivity
from ensemble_ctrl.goals.norms import H2Norm
from ensemble_ctrl.goals.steps import LoadError
from ensemble_ctrl.optimize.multistart import Starts
from ensemble_ctrl.plants.frequency_domain import FrequencyDomainPlants
from ensemble_ctrl.plants.single_loops import SingleLoops
from ensemble_ctrl.problem.law import Law
from ensemble_ctrl.tuning.request import Request
from ensemble_ctrl.tuning.tuner import Tuner
from ensemble_ctrl.tuning.tuning_problem import TuningProblem
from ensemble_ctrl.tuning.verifier import Verifier


class Lead(Tunable):
    """``-k (s + z) / (s + 10)``."""

    def _read(self):
        return {key: Parameter.read(Free(low=0), key, ()) for key in "kz"}

    def _matrices(self, values):
        return np.array([[[-10, 1], [k * (10 - z), -k]] for k, z in zip(values["k"], values["z"])])

    def _sizes(self, inputs, outputs, frequency):
        return {"k": outputs[0] / inputs[0], "z": frequency}

    def _drawn(self, response, frequency, random):
        return {"k": abs(response[0, 0]), "z": frequency * random.random()}


def damping(poles):
    return -poles.real / np.abs(poles)


class MinDamping(DiagramGoal):
    def __init__(self, limit):
        super().__init__(Path())
        self.limit = limit

    def _evaluate(self, loops, exact):
        return [loops.differentiate(lambda near: self.limit / np.sort(damping(near.poles)))]

    def _verify(self, systems):
        return [
            Figure("damping", damping(np.linalg.eigvals(systems.A)).min(axis=1), self.limit, True)
        ]


def mass(m):
    """A force disturbs a mass. The errors are its position and the control."""
    return ct.ss(
        [[0, 1], [0, 0]], [[0, 0], [1 / m, 1 / m]], [1, 0], 0, inputs=["w", "u"], outputs="y"
    )


PLANTS = [mass(1), mass(2)]


def loops(k, z):
    lead = ct.tf([-k, -k * z], [1, 10], inputs="y", outputs="u")
    return [ct.interconnect([plant, lead], inputs="w", outputs=["y", "u"]) for plant in PLANTS]


def least_damping(x):
    return np.array([damping(loop.poles()).min() for loop in loops(*x)])


def tuned(limit, objective="worst"):
    design = ec.tune(
        PLANTS, Lead("y", "u", None), Variance("w", ["y", "u"]), limit, objective=objective
    )
    return list(design.blocks["Lead"].parameters.values())


@pytest.mark.parametrize("objective", ["mean", long("worst")])
def test_a_new_block_under_a_new_limit_matches_slsqp(objective):
    def cost(x):
        return (np.max if objective == "worst" else np.mean)(list(map(squared_h2, loops(*x))))

    x, limit = (
        tuned(MinDamping(0.7), objective),
        {"type": "ineq", "fun": lambda x: least_damping(x) - 0.7},
    )
    assert 0.7 <= least_damping(x).min() < 0.701
    best = scipy.optimize.minimize(cost, [20, 0.4], method="SLSQP", constraints=limit, tol=1e-9)
    assert cost(x) == pytest.approx(best.fun, rel=2e-4)


def test_the_verifier_overrules_a_goal_whose_search_model_is_wrong():
    class Optimistic(MinDamping):
        def _evaluate(self, loops, exact):
            return [terms.times(0.95) for terms in super()._evaluate(loops, exact)]

    assert 0.7 <= least_damping(tuned(Optimistic(0.7))).min() < 0.71


class Integrator(Block):
    order = 1

    def matrix(self, x):
        return np.array([[0, 1], [np.exp(x[0]), 0]])


def test_a_new_block_on_a_loop_with_dead_time():
    stack, delay, cost = Ensemble([ct.ss(-1e4, 1e4, 1, 0)]).stack, np.ones(1), LoadError()

    def report_on(matrix):
        return Report(stack, *Law("output").with_controller(matrix, 1), cost.criterion, delay=delay)

    verifier = Verifier(cost, Request(constraints=(MaxSensitivity(1.4),)), report_on)
    plants = FrequencyDomainPlants(SingleLoops(stack, delay), crossover=0.4)
    problem = TuningProblem.of(plants, Integrator(), verifier)
    result = Tuner(problem, verifier, lambda _: Starts([np.array([-2.0])])).tune()
    s = 1j * np.linspace(0.1, 3, 5000)
    ki = scipy.optimize.brentq(lambda ki: abs(s / (s + ki * np.exp(-s))).max() - 1.4, 0.1, 1)
    assert np.exp(result.x[0]) == pytest.approx(ki, rel=1e-3)
    with pytest.raises(TypeError, match="needs state-space models"):
        H2Norm().evaluate(plants.close(Integrator(), result.x[None]))
