"""One member's cost matrix in multiple precision, by the flow of `flow.Flow`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arb import divide, exact, precision, rounded
from ..numerics.linalg import agree, symmetric
from ..numerics.lyapunov import DIVERGED, typical_rate
from ..problem.cost import Cost
from .arb_flow import Triple, cayley, then, uncrossed

if TYPE_CHECKING:
    from flint import arb_mat

#: The precisions tried in turn, until two agree.
BITS = (128, 192, 384, 768, 1536)
#: Most squarings; a loop that is stable by more than rounding needs fewer.
MAX_SQUARINGS = 100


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


def _posed(A: arb_mat, B: arb_mat, K: np.ndarray | None, cost: Cost) -> Triple:
    if K is None:
        return uncrossed(A, B, exact(cost.Q), exact(cost.R), exact(cost.N))
    signals = exact(np.vstack([np.eye(A.nrows()), -K]))
    return A - B * exact(K), A * 0, signals.transpose() * exact(cost.joint) * signals


def _in_steps(rates: Triple, length: float) -> tuple[Triple, float]:
    """Return a flow and a number of its steps that cost what continuous time does."""
    A, G, Q = rates
    if math.isinf(length):
        return cayley(rates, float(typical_rate(rounded(A)))), length
    n = A.nrows()
    top, bottom = map(exact, np.split(np.eye(2 * n), 2))
    hamiltonian = top.transpose() * (G * bottom - A * top)
    hamiltonian += bottom.transpose() * (Q * top + A.transpose() * bottom)
    steps = 2 ** math.ceil(math.log2(max(1.0, np.abs(rounded(hamiltonian)).sum() * length)))
    moved = (hamiltonian * length / steps).exp()
    A = divide(top * moved * top.transpose(), exact(np.eye(n)))
    return (A, A * top * moved * bottom.transpose(), bottom * moved * top.transpose() * A), steps


def _repeated(step: Triple, times: float) -> np.ndarray:
    """Return the cost of so many steps; inf if an endless sum does not converge."""
    total = step
    for digit in "0" * MAX_SQUARINGS if math.isinf(times) else f"{round(times):b}"[1:]:
        total = then(total, total)
        total = then(total, step) if digit == "1" else total
        if np.abs(rounded(total[0])).max() < 1 / DIVERGED:
            return rounded(total[2])
    return rounded(total[2]) + (np.inf if math.isinf(times) else 0.0)
