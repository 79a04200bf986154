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

from ..numerics.linalg import inverse, symmetric

#: Norm of the Hamiltonian matrix times the first, short stretch.
SHORT = 0.5
#: Terms of the exponential series that leave less than rounding at that norm.
TERMS = 15
#: A diagonal entry of A this near 1 is more accurate as its distance from 1.
SLOW = 0.1


@dataclass(frozen=True)
class Flow:
    """The map ``X -> Q + A' X (I + G X)^-1 A``.

    ``drift`` is the diagonal of ``A - I``. Over a stretch short enough for the fastest mode, a slow
    one hardly moves, and in A alone its decay would be rounded away.
    """

    A: np.ndarray
    G: np.ndarray
    Q: np.ndarray
    drift: np.ndarray

    @classmethod
    def over(
        cls, A: np.ndarray, G: np.ndarray, Q: np.ndarray, length: float, discrete: bool
    ) -> Flow:
        """Return the flow over a time, or over a number of steps in discrete time."""
        A, G, Q = np.broadcast_arrays(A, G, Q)
        if discrete:
            return cls(A, G, Q, _diagonal(A) - 1).repeated(round(length))
        halvings = math.ceil(math.log2(max(1.0, fastest_rate(A, G, Q) * length / SHORT)))
        hamiltonian = np.block([[-A, G], [Q, A.mT]]) * (length / 2.0**halvings)
        identity, change = np.eye(hamiltonian.shape[-1]), np.zeros(hamiltonian.shape)
        for order in range(TERMS, 0, -1):  # the exponential, less the identity
            change = hamiltonian @ (identity + change) / order
        n = A.shape[-1]
        A = np.linalg.inv(identity[:n, :n] + change[..., :n, :n])
        G, Q = A @ change[..., :n, n:], change[..., n:, :n] @ A
        return cls(A, G, Q, -_diagonal(A @ change[..., :n, :n])).repeated(2**halvings)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Carry the cost-to-go X from the end of the stretch to its start."""
        W = inverse(np.eye(X.shape[-1]) + self.G @ X)
        return symmetric(self.Q + self.A.mT @ X @ W @ self.A)

    @property
    def _change(self) -> np.ndarray:
        """``A - I``."""
        change = self.A.copy()
        _diagonal(change)[...] = self.drift
        return change

    def then(self, later: Flow) -> Flow:
        """Return the flow over this stretch followed by a later one."""
        WA, G, change = self.A, later.G, self._change
        if self.G.any():
            GQ = self.G @ later.Q
            W = inverse(np.eye(GQ.shape[-1]) + GQ)
            WA, change = W @ self.A, W @ (change - GQ)
            G = symmetric(G + later.A @ W @ self.G @ later.A.mT)
        A = later.A @ WA
        drift = later.drift + _diagonal(change) + (later._change * change.mT).sum(axis=-1)
        slow = np.abs(drift) < SLOW
        drift = np.where(slow, drift, _diagonal(A) - 1)
        _diagonal(A)[slow] = 1 + drift[slow]
        return Flow(A, G, symmetric(self.Q + self.A.mT @ later.Q @ WA), drift)

    def repeated(self, times: int) -> Flow:
        """Return the flow over a whole number of such stretches."""
        if times == 0:
            zero = np.zeros(self.A.shape)
            return Flow(zero + np.eye(self.A.shape[-1]), zero, zero, _diagonal(zero))
        total = self
        for bit in f"{times:b}"[1:]:
            total = total.then(total)
            total = total.then(self) if bit == "1" else total
        return total


def fastest_rate(A: np.ndarray, G: np.ndarray, Q: np.ndarray) -> float:
    """Bound the norm of the Hamiltonian matrix, in the unit of cost that makes it least."""
    a, g, q = (max(np.abs(M).sum(axis=axis).max() for axis in (-1, -2)) for M in (A, G, Q))
    return a + math.sqrt(g) * math.sqrt(q)


def _diagonal(M: np.ndarray) -> np.ndarray:
    """Return each diagonal, as a view that can be written to."""
    return np.einsum("...ii->...i", M)
