"""One member's cost matrix in multiple precision, by the flow of `flow.Flow`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arb import divide, exact, precision, product, rounded
from ..cost import Cost
from ..linalg import agree, symmetric
from ..lyapunov import DIVERGED, typical_rate

#: The precisions tried in turn, until two agree.
BITS = (128, 192, 384, 768, 1536)
#: Most squarings; a loop that is stable by more than rounding needs fewer.
MAX_SQUARINGS = 100

#: The matrices A, G and Q of a flow, in Arb.
Triple = tuple[Any, Any, Any]


def exact_cost(
    A: np.ndarray, B: np.ndarray, K: np.ndarray | None, cost: Cost, discrete: bool, length: float
) -> np.ndarray:
    """Return the cost matrix of ``u = -K x``, or without K the least over a finite length."""
    P = np.full(A.shape, np.nan)
    for bits in BITS:
        with precision(bits), np.errstate(all="ignore"):
            flow, steps = _posed(exact(A), exact(B), K, cost), length
            if not discrete:
                flow, steps = _in_steps(flow, length)
            P, coarser = symmetric(_repeated(flow, steps)), P
            if agree(P, coarser):
                break
    return P


def _posed(A: Any, B: Any, K: np.ndarray | None, cost: Cost) -> Triple:
    if K is None:
        R, N = exact(cost.R), exact(cost.N)
        feedthrough = divide(R, N.transpose())
        return A - B * feedthrough, B * divide(R, B.transpose()), exact(cost.Q) - N * feedthrough
    signals = exact(np.vstack([np.eye(A.nrows()), -K]))
    return A - B * exact(K), A * 0, signals.transpose() * exact(cost.joint) * signals


def _in_steps(rates: Triple, length: float) -> tuple[Triple, float]:
    """Return a flow and a number of its steps that cost what continuous time does."""
    A, G, Q = rates
    n = A.nrows()
    identity = exact(np.eye(n))
    if math.isinf(length):  # a Cayley transform; G is zero
        shift = float(typical_rate(rounded(A)))
        R = divide(identity * shift - A, identity) * shift
        return (R * 2 - identity, G, R.transpose() * Q * R * 2 / shift), length
    top, bottom = map(exact, np.split(np.eye(2 * n), 2))
    hamiltonian = top.transpose() * (G * bottom - A * top)
    hamiltonian += bottom.transpose() * (Q * top + A.transpose() * bottom)
    steps = 2 ** math.ceil(math.log2(max(1.0, np.abs(rounded(hamiltonian)).sum() * length)))
    moved = (hamiltonian * length / steps).exp()
    A = divide(top * moved * top.transpose(), identity)
    return (A, A * top * moved * bottom.transpose(), bottom * moved * top.transpose() * A), steps


def _repeated(step: Triple, times: float) -> np.ndarray:
    """Return the cost of so many steps; inf if an endless sum does not converge."""
    total = step
    for digit in "0" * MAX_SQUARINGS if math.isinf(times) else f"{round(times):b}"[1:]:
        total = _then(total, total)
        total = _then(total, step) if digit == "1" else total
        if np.abs(rounded(total[0])).max() < 1 / DIVERGED:
            return rounded(total[2])
    return rounded(total[2]) + (np.inf if math.isinf(times) else 0.0)


def _then(first: Triple, later: Triple) -> Triple:
    (A, G, Q), (later_A, later_G, later_Q) = first, later
    WA = A
    if rounded(G).any():
        identity = exact(np.eye(A.nrows()))
        W = divide(identity + product(G, later_Q), identity)
        WA, G = product(W, A), later_G + product(later_A, W, G, later_A.transpose())
    return product(later_A, WA), G, Q + product(A.transpose(), later_Q, WA)
