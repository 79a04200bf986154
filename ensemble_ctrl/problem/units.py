"""Balanced units for states and inputs, so that no algorithm depends on the user's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import balancing, power_of_two
from .cost import Cost
from .stack import Stack, repeated


@dataclass(frozen=True)
class Units:
    """``x = states * x_balanced`` and ``u = inputs * u_balanced``, in exact powers of two."""

    states: np.ndarray
    inputs: np.ndarray

    @classmethod
    def balancing(cls, stack: Stack, cost: Cost) -> Units:
        """Bring R near the identity and balance the members' typical Hamiltonian matrix."""
        inputs = power_of_two(cost.R.diagonal() ** -0.5)
        A, B = np.abs(stack.A).mean(axis=0), np.abs(stack.B).mean(axis=0) * inputs
        if stack.discrete:  # the identity in a finely sampled A would hide its dynamics
            A = np.abs(stack.A - np.eye(stack.n)).mean(axis=0)
        d = balancing(np.block([[A, B @ B.T], [np.abs(cost.typical.Q), A.T]]))
        # States and costates must scale inversely for the matrix to stay Hamiltonian.
        return cls(power_of_two(np.sqrt(d[: stack.n] / d[stack.n :])), inputs)

    @property
    def gain(self) -> np.ndarray:
        """The entrywise factor from a balanced state-feedback gain to the user's."""
        return self.inputs[:, None] / self.states

    def stack(self, stack: Stack) -> Stack:
        """Return the members in these units."""

        def scaled(M: np.ndarray, factor: np.ndarray) -> np.ndarray:
            return repeated(M[0] * factor, len(M)) if M.strides[0] == 0 else M * factor

        x, u = self.states, self.inputs
        return replace(
            stack,
            A=scaled(stack.A, x / x[:, None]),
            B=scaled(stack.B, u / x[:, None]),
            C=scaled(stack.C, x),
            D=scaled(stack.D, u),
        )

    def cost(self, cost: Cost) -> Cost:
        """Return the cost weights in these units."""
        x, u = self.states, self.inputs
        return Cost(self.weight(cost.Q), cost.R * np.outer(u, u), cost.N * np.outer(x, u))

    def weight(self, W: np.ndarray) -> np.ndarray:
        """Return a quadratic form of the states in these units."""
        return W * np.outer(self.states, self.states)

    def covariance(self, X: np.ndarray) -> np.ndarray:
        """Return a covariance in these units, or a balanced quadratic form in the user's."""
        return X / np.outer(self.states, self.states)
