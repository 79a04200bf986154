"""The states, inputs and sensors in which tuning works, and the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import grading, power_of_two, similar, symmetric
from ..problem.cost import Cost
from ..problem.stack import repeated
from ..problem.units import Units
from .objective import MemberCosts

#: Members that decide whether the states are turned.
SAMPLE = 100


@dataclass(frozen=True)
class Posed:
    """Costs of a gain K that is the user's ``inputs[:, None] * (K / signals) @ turn.T``."""

    costs: MemberCosts
    inputs: np.ndarray
    signals: np.ndarray
    turn: np.ndarray | None = None

    @classmethod
    def of(cls, costs: MemberCosts, *, masked: bool) -> Posed:
        """Balance the problem, after turning its states where that alone does not help."""
        stack = costs.stack
        U = grading(stack.A[:: 1 + len(stack) // SAMPLE], stack.discrete)
        if U is None:
            return cls._balanced(costs)
        if masked and not costs.output:  # a mask is in the user's states, so these become sensors
            stack = replace(stack, C=repeated(np.eye(stack.n), len(stack)), D=0 * stack.B)
        turned = MemberCosts(
            replace(
                stack, A=similar(U.T, stack.A, U, stack.discrete), B=U.T @ stack.B, C=stack.C @ U
            ),
            Cost(symmetric(U.T @ costs.cost.Q @ U), costs.cost.R, U.T @ costs.cost.N),
            symmetric(U.T @ costs.covariance @ U),
            costs.output or masked,
        )
        return replace(cls._balanced(turned), turn=None if turned.output else U)

    @classmethod
    def _balanced(cls, costs: MemberCosts) -> Posed:
        units = Units.balancing(costs.stack, costs.cost)
        stack, signals = units.stack(costs.stack), units.states
        if costs.output:
            signals = power_of_two(np.abs(stack.C).max(axis=(0, 2)))
            stack = replace(stack, C=stack.C / signals[:, None])
        cost, covariance = units.cost(costs.cost), units.covariance(costs.covariance)
        return cls(MemberCosts(stack, cost, covariance, costs.output), units.inputs, signals)

    def to_user(self, K: np.ndarray) -> np.ndarray:
        """Convert a gain to the user's signals."""
        K = K * (self.inputs[:, None] / self.signals)
        return K if self.turn is None else K @ self.turn.T

    def from_user(self, K: np.ndarray) -> np.ndarray:
        """Undo `to_user`."""
        return (K if self.turn is None else K @ self.turn) * (self.signals / self.inputs[:, None])
