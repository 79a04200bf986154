"""The states, inputs and sensors in which tuning works, and the way back to the user's.

Tuning sums its costs by repeated squaring, which loses all accuracy on a closed loop whose large
entries cancel to modest poles. No scaling cures that, but turning the states first does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import grading, power_of_two, similar, symmetric
from ..problem.cost import Cost
from ..problem.stack import repeated
from ..problem.units import Units
from .objective import MemberCosts
from .structure import Structure

#: Members that decide whether the states are turned.
SAMPLE = 100
#: A cost-to-go this large, in balanced units, marks a mode that only a large gain moves. Squaring
#: the closed loop then rounds about this many times more than it otherwise would.
WEAKLY_REACHED = 1e3


@dataclass(frozen=True)
class Posed:
    """Costs of a gain K that is the user's ``inputs[:, None] * K @ signals``.

    ``back`` is the inverse of ``signals``, and the user's state is ``states @ x``.
    """

    costs: MemberCosts
    inputs: np.ndarray
    signals: np.ndarray
    back: np.ndarray
    states: np.ndarray

    @classmethod
    def of(cls, costs: MemberCosts, cost_to_go: np.ndarray | None, *, masked: bool) -> Posed:
        """Balance the problem, turning its states where the open or the closed loop needs it.

        ``cost_to_go`` is a guess of the members' cost matrices, if there is one.
        """
        stack = costs.stack
        signals = np.eye(stack.p if costs.output else stack.n)
        posed = cls(costs, np.ones(stack.m), signals, signals, np.eye(stack.n))
        if (U := grading(stack.A[:: 1 + len(stack) // SAMPLE], stack.discrete)) is not None:
            posed = posed._turned(U, masked)
        posed = posed._balanced()
        if cost_to_go is not None:
            values, U = np.linalg.eigh(posed.states.T @ cost_to_go @ posed.states)
            if values[-1] > WEAKLY_REACHED:
                posed = posed._turned(U, masked)._balanced()
        return posed

    def _turned(self, U: np.ndarray, masked: bool) -> Posed:
        """Change to the states ``U' x``, for an orthogonal U."""
        costs, stack = self.costs, self.costs.stack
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
        posed = replace(self, costs=turned, states=self.states @ U)
        if turned.output:
            return posed
        return replace(posed, signals=U.T @ self.signals, back=self.back @ U)

    def _balanced(self) -> Posed:
        costs = self.costs
        units = Units.balancing(costs.stack, costs.cost)
        stack, sizes = units.stack(costs.stack), units.states
        if costs.output:
            sizes = power_of_two(np.abs(stack.C).max(axis=(0, 2)))
            stack = replace(stack, C=stack.C / sizes[:, None])
        cost, covariance = units.cost(costs.cost), units.covariance(costs.covariance)
        return Posed(
            MemberCosts(stack, cost, covariance, costs.output),
            self.inputs * units.inputs,
            self.signals / sizes[:, None],
            self.back * sizes,
            self.states * units.states,
        )

    def to_user(self, K: np.ndarray) -> np.ndarray:
        """Convert a gain to the user's signals."""
        return self.inputs[:, None] * K @ self.signals

    def from_user(self, K: np.ndarray) -> np.ndarray:
        """Undo `to_user`."""
        return K @ self.back / self.inputs[:, None]

    def structure(self, structure: Structure) -> Structure:
        """Convert the user's structure."""
        pinned = self.inputs[:, None] * structure.pinned @ self.signals.T
        held, idle = self.from_user(structure.held), self.from_user(structure.idle)
        return Structure(structure.free, held, pinned, idle)
