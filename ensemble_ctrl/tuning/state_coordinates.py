"""The states, inputs and sensors in which a static gain is tuned, and the way back to the user's.

Tuning sums its costs by repeated squaring, which loses all accuracy on a closed loop whose large
entries cancel to modest poles. No scaling cures that, but turning the states first does.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import grading, power_of_two, similar, symmetric
from ..problem.channels import Channels, undo_direct_term
from ..problem.cost import Cost
from ..problem.stack import Stack, repeated
from ..problem.units import Units
from .structure import Structure

#: Members that decide whether the states are turned.
SAMPLE = 100
#: A cost-to-go this large, in balanced units, marks a mode that only a large gain moves. Squaring
#: the closed loop then rounds about this many times more than it otherwise would.
WEAKLY_REACHED = 1e3


@dataclass(frozen=True)
class Quadratic:
    """Each member's cost under ``u = -K x``, or under ``u = -K y`` if ``output``.

    The covariance of the initial state is one matrix, or a stack.
    """

    stack: Stack
    cost: Cost
    covariance: np.ndarray
    output: bool

    @property
    def channels(self) -> Channels:
        """The same as a norm."""
        stack = self.stack if self.output else _measuring_states(self.stack)
        return Channels.quadratic(stack, self.cost, self.covariance)

    def measured(self, gains: list[np.ndarray]) -> list[np.ndarray]:
        """Return the gains on what is measured that come nearest to some gains on the states."""
        if not (self.output and gains):
            return gains
        mean = self.stack.mean()
        on_outputs = np.array(gains) @ np.linalg.pinv(mean.C[0])
        return list(undo_direct_term(on_outputs, mean.D[0]))


def _measuring_states(stack: Stack) -> Stack:
    C, D = (repeated(M, len(stack)) for M in (np.eye(stack.n), np.zeros((stack.n, stack.m))))
    return replace(stack, C=C, D=D)


@dataclass(frozen=True)
class Posed:
    """Costs of a gain K that is the user's ``inputs[:, None] * K @ signals``.

    ``back`` is the inverse of ``signals``, the user's state is ``states @ x``, and ``allowed``
    is the user's structure.
    """

    costs: Quadratic
    inputs: np.ndarray
    signals: np.ndarray
    back: np.ndarray
    states: np.ndarray
    allowed: Structure

    @classmethod
    def of(cls, costs: Quadratic, allowed: Structure, cost_to_go: np.ndarray | None) -> Posed:
        """Balance the problem, turning its states where the open or the closed loop needs it.

        ``cost_to_go`` is a guess of the members' cost matrices, if there is one.
        """
        stack, masked = costs.stack, not allowed.free.all()
        signals = np.eye(stack.p if costs.output else stack.n)
        posed = cls(costs, np.ones(stack.m), signals, signals, np.eye(stack.n), allowed)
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
            stack = _measuring_states(stack)
        turned = Quadratic(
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
            stack = replace(stack, C=stack.C / sizes[:, None], D=stack.D / sizes[:, None])
        cost, covariance = units.cost(costs.cost), units.covariance(costs.covariance)
        return Posed(
            Quadratic(stack, cost, covariance, costs.output),
            self.inputs * units.inputs,
            self.signals / sizes[:, None],
            self.back * sizes,
            self.states * units.states,
            self.allowed,
        )

    def to_user(self, K: np.ndarray) -> np.ndarray:
        """Convert a gain to the user's signals."""
        return self.allowed.impose(self.inputs[:, None] * K @ self.signals)

    def from_user(self, K: np.ndarray) -> np.ndarray:
        """Undo `to_user`."""
        return K @ self.back / self.inputs[:, None]

    @property
    def structure(self) -> Structure:
        """The user's structure, for our gains."""
        structure = self.allowed
        pinned = self.inputs[:, None] * structure.pinned @ self.signals.T
        held, idle = self.from_user(structure.held), self.from_user(structure.idle)
        return Structure(structure.free, held, pinned, idle)
