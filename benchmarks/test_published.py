"""Further published problems, which have a known figure but no peer that runs beside them."""

import control as ct
import goal_problems
import numpy as np
import pytest
from diagrams import DISTILLATION, DISTILLATION_GAINS, ROBUST_PERFORMANCE, WEIGHTS, acc_design, pair
from workloads import quick

import ensemble_ctrl as ec
from ensemble_ctrl.blocks import Dynamic
from ensemble_ctrl.goals import LoopMargins

s = ct.tf("s")


def diagonal_column():
    return goal_problems.column(free=np.eye(2, dtype=bool)).report.worst_cost


def distillation():
    controller = [Dynamic("y", pair("c"), 6), *WEIGHTS]
    return ec.tune(DISTILLATION, controller, ROBUST_PERFORMANCE).report.worst_cost


def inverse_controller():
    """``0.7 / s`` times the inverse of the plant."""
    gains = -0.7 * np.linalg.inv(DISTILLATION_GAINS)
    matrices = np.zeros((2, 2)), np.eye(2), gains, 75 * gains
    return ct.ss(*matrices, inputs=pair("y"), outputs=pair("c"))


def inverse_mu():
    controller = [inverse_controller(), *WEIGHTS]
    return ec.check_goals(DISTILLATION, controller, ROBUST_PERFORMANCE).worst_cost


def inverse_sensitivity():
    plant = DISTILLATION * np.diag([1.2, 0.8])
    return ec.check_loop(plant, -inverse_controller()).output_sensitivity[0]


def satellite(at):
    plant = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    report = ec.check_goals(plant, ct.ss([], [], [], np.eye(2)), LoopMargins(at, disk=1))
    return 1 / report.worst_cost


def two_carts():
    return ec.stability_margin(
        lambda m1, m2, k: ct.tf(k, [m1 * m2, 0, k * (m1 + m2), 0, 0]),
        dict.fromkeys(["m1", "m2", "k"], (0.8, 1.2)),
        100 * ((s + 1) / (0.001 * s + 1)) ** 3,
    ).margin


#: Each call, the best known figure, and any that its source reports.
DESIGNS = {
    "column, diagonal": (diagonal_column, 12.81, 13.36),
    "ACC benchmark": (lambda: acc_design().report.worst_cost, None, None),
    "distillation, order 6": (distillation, 0.9885, 0.974),
}
#: Each call, and the right figure.
CHECKS = {
    "distillation, inverse controller: mu": (inverse_mu, 5.7726),
    "distillation, inverse controller: peak of S": (inverse_sensitivity, 14.2),
    "satellite: disk margin at the inputs": (lambda: satellite("u"), 0.0998),
    "satellite: at inputs and outputs": (lambda: satellite(["u", "y"]), 0.0498),
    "two carts: stability margin": (two_carts, 2.8864),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_design(once, benchmark, name):
    call, best, published = DESIGNS[name]
    benchmark.extra_info["cost"] = cost = once(call, problem=name, best=best, published=published)
    assert cost <= (1.01 * best if best else 1)


@pytest.mark.parametrize("name", quick(*CHECKS))
def test_check(once, benchmark, name):
    call, right = CHECKS[name]
    benchmark.extra_info["figure"] = figure = once(call, checked=name, right=right)
    assert figure == pytest.approx(right, rel=3e-3)
