"""A descent on functions whose minima are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from ensemble_ctrl.optimize.descent import Stopping, descend
from ensemble_ctrl.optimize.objective import Evaluation, Objective, Pieces, run


class Plain(SimpleNamespace):
    """``function(x)`` gives the pieces and their gradients. The metric is a multiple of I."""

    __hash__ = object.__hash__
    accurate_metric, floor, effort, batch = False, 0.0, 1.0, 1

    def evaluate(self, x, shifts):
        values, gradients = (np.array([part], dtype=float) for part in self.function(x[0]))
        metric = lambda *_: lambda rows: self.metric * rows  # noqa: E731
        return Evaluation(Pieces(values, gradients), None, None, metric, smooth=False)


def minimum(function, x, metric=1.0):
    problem = Plain(function=function, metric=metric)
    return run(descend(Objective(problem), np.array(x), Stopping(200, 1e-12, 1e-6)))


def test_a_small_jump_is_crossed():
    def function(x):
        return [1 + (x[0] - 3) ** 2 / 1e4 + 3e-4 * (x[0] > 1e-3)], [[(x[0] - 3) / 5e3]]

    assert minimum(function, [0.0]).x == pytest.approx([3], abs=1e-2)


def test_a_jump_that_never_pays_is_undone():
    def function(x):
        return [1 + (x[0] - 0.1) ** 2 / 1e3 + 5e-4 * (x[0] > 1e-6)], [[(x[0] - 0.1) / 500]]

    assert minimum(function, [0.0]).cost <= 1 + 1e-5


def test_a_metric_that_is_far_too_large_is_damped():
    """The largest of ``|x - c|^2`` over the corners c of a simplex is least at its centre."""
    corners = np.eye(12)

    def function(x):
        return ((x - corners) ** 2).sum(axis=1), 2 * (x - corners)

    end = minimum(function, np.linspace(-1, 2, 12), metric=1e4)
    assert end.cost == pytest.approx(11 / 12, rel=1e-5)
    assert end.evaluations < 60
