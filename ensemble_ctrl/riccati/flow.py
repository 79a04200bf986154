"""The exact flow of the Riccati equation over a stretch of time, for one matrix or a stack.

Over any stretch, the cost-to-go at its start follows from that at its end by
``X -> Q + A' X (I + G X)^-1 A``, and two such maps compose to a third. Composing a short stretch
with itself reaches long ones without the growing exponentials that make stiff problems overflow.
With G = 0 the same map gives the cost of a fixed closed loop.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..linalg import inverse, symmetric

#: Norm of the Hamiltonian matrix times the first, short stretch.
SHORT = 0.5
#: Terms of the exponential series that leave less than rounding at that norm.
TERMS = 15


@dataclass(frozen=True)
class Flow:
    """The map ``X -> Q + A' X (I + G X)^-1 A``."""

    A: np.ndarray
    G: np.ndarray
    Q: np.ndarray

    @classmethod
    def over(
        cls, A: np.ndarray, G: np.ndarray, Q: np.ndarray, length: float, discrete: bool
    ) -> Flow:
        """Return the flow over a time, or over a number of steps in discrete time."""
        A, G, Q = np.broadcast_arrays(A, G, Q)
        if discrete:
            return cls(A, G, Q).repeated(round(length))
        hamiltonian = np.block([[-A, G], [Q, A.mT]]) * length
        size = np.abs(hamiltonian).sum(axis=-1).max()
        halvings = math.ceil(math.log2(max(1.0, size / SHORT)))
        hamiltonian /= 2.0**halvings
        exponential = identity = np.eye(hamiltonian.shape[-1])
        for order in range(TERMS, 0, -1):
            exponential = identity + hamiltonian @ exponential / order
        n = A.shape[-1]
        A = np.linalg.inv(exponential[..., :n, :n])
        short = cls(A, A @ exponential[..., :n, n:], exponential[..., n:, :n] @ A)
        return short.repeated(2**halvings)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Carry the cost-to-go X from the end of the stretch to its start."""
        return symmetric(self.Q + self.A.mT @ X @ self._coupling(X) @ self.A)

    def _coupling(self, X: np.ndarray) -> np.ndarray:
        identity = np.eye(X.shape[-1])
        return inverse(identity + self.G @ X) if self.G.any() else identity

    def then(self, later: Flow) -> Flow:
        """Return the flow over this stretch followed by a later one."""
        W = self._coupling(later.Q)
        WA = W @ self.A
        G = symmetric(later.G + later.A @ W @ self.G @ later.A.mT) if self.G.any() else later.G
        return Flow(later.A @ WA, G, symmetric(self.Q + self.A.mT @ later.Q @ WA))

    def repeated(self, times: int) -> Flow:
        """Return the flow over a whole number of such stretches."""
        if times == 0:
            zero = np.zeros(self.A.shape)
            return Flow(zero + np.eye(self.A.shape[-1]), zero, zero)
        total = self
        for bit in f"{times:b}"[1:]:
            total = total.then(total)
            total = total.then(self) if bit == "1" else total
        return total
