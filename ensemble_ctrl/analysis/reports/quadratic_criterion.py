"""The cost of an LQR: the integral of ``x'Qx + u'Ru + 2x'Nu``, from a random initial state."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.linalg import inner, symmetric
from ...problem.arrays import nonnegative
from ...problem.cost import Cost
from ...problem.law import Law
from ...problem.stack import Stack
from .report import Criterion, Report


@dataclass(frozen=True, eq=False)
class QuadraticCriterion(Criterion):
    """``trace(P covariance)``, where ``x0' P x0`` is the cost from x0 over the ``duration``."""

    cost_weights: Cost
    covariance: np.ndarray
    duration: float = math.inf

    @classmethod
    def read(
        cls,
        stack: Stack,
        law: Law,
        Q: object = None,
        R: object = None,
        N: object = None,
        x0: object = None,
        horizon: object = math.inf,
    ) -> QuadraticCriterion:
        """Validate the user's options. A horizon is a length of time in discrete time too."""
        cost, covariance = law.make_cost(Q, R, N, stack), law.make_covariance(x0, stack)
        length = nonnegative(horizon, "horizon", infinite=True)
        steps = length / stack.period
        if stack.discrete and math.isfinite(steps) and not math.isclose(steps, round(steps)):
            raise ValueError(
                f"horizon is a time and must be a multiple of dt = {stack.period:g}, not {length:g}"
            )
        return cls(cost, covariance, length)

    @property
    def horizon(self) -> float:
        return self.duration

    @property
    def weights(self) -> Cost:
        return self.cost_weights

    def name(self, report: Report) -> list[tuple[str, str]]:
        """Name the default weights, which are easily mistaken for a design's own."""
        n, cost = report.stack.n + report.law.integrators, self.weights
        joint = Cost(cost.Q[:n, :n], cost.R, cost.N[:n]).joint
        return [("cost weights", "Q = I, R = I")] if (joint == np.eye(len(joint))).all() else []

    def cost(self, report: Report) -> np.ndarray:
        return self._expected(report.cost_matrices)

    def cost_matrices(self, report: Report) -> np.ndarray:
        return self._matrices(report, self.weights)

    def part(self, report: Report, states: float, controls: float) -> np.ndarray:
        return self._expected(self._matrices(report, self.weights.part(states, controls)))

    def optimal_cost(self, report: Report) -> np.ndarray:
        if own := report.law.order - report.law.integrators:  # an LQR has no use for those states
            kept, cost = slice(-own), self.weights
            cost = Cost(cost.Q[kept, kept], cost.R, cost.N[kept])
            static = replace(self, cost_weights=cost, covariance=self.covariance[kept, kept])
            return Report(report.stack, report.law.static, report.K[..., kept], static).optimal_cost
        P = report._loops.optimal_matrices(self.weights, self.duration / report.stack.period)
        return self._expected(_without_ignored(report, P))

    def _matrices(self, report: Report, weights: Cost) -> np.ndarray:
        P = report._loops.cost_matrices(weights, self.duration / report.stack.period)
        return _without_ignored(report, P)

    def _expected(self, P: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.maximum(inner(P, self.covariance), 0.0)
        return np.where(np.isfinite(values) & np.isfinite(P[:, 0, 0]), values, np.inf)


def _without_ignored(report: Report, P: np.ndarray) -> np.ndarray:
    """Return the cost matrices from what is left of a state once the ignored modes are out."""
    if report._conserved is None:
        return P
    finite, rest = np.isfinite(P).all(axis=(1, 2), keepdims=True), report._conserved.rest
    return np.where(finite, symmetric(rest.mT @ np.where(finite, P, 0) @ rest), np.inf)
