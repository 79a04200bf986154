"""One member's own controllers of full order, from Riccati equations.

Each is returned as a gain on ``member.with_states(n, frequency)``. The member must be well
scaled: a singular problem is made regular by a small weight on every signal, and small noise on
each.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..numerics.linalg import blocks, frobenius
from ..problem.cost import Cost, is_singular
from ..problem.generalized_plant import GeneralizedPlant, undo_direct_term
from ..problem.stack import Stack
from .member_lqr import own_lqr

#: The regularization that changes a singular problem only slightly.
SLIGHT = 1e-4


#: Takes a member and its characteristic frequency, and returns None if the problem is singular.
Synthesis = Callable[[GeneralizedPlant, float], np.ndarray | None]


def own_controller(
    member: GeneralizedPlant, frequency: float, design: Synthesis
) -> np.ndarray | None:
    """Return the optimal controller, if there is one, or nearly that for a singular problem."""
    K = design(member, frequency)
    return design(regularized(member, SLIGHT), frequency) if K is None else K


def regularized(member: GeneralizedPlant, size: float) -> GeneralizedPlant:
    """Add errors that show every state and control, and noise on each state and measurement."""
    n, (m, p) = member.n, member.gain_shape
    z = size * (frobenius(blocks([[member.C1, member.D12]]))[0] or 1.0) * np.eye(n + m)[None]
    w = size * np.eye(n + p)[None]
    w[:, :n] *= frobenius(member.B1)[0] or frobenius(member.B2)[0]
    w[:, n:] *= frobenius(blocks([[member.C2, member.D21]]))[0]
    return replace(
        member,
        B1=blocks([[member.B1, w[:, :n]]]),
        C1=blocks([[member.C1], [z[..., :n]]]),
        D11=np.pad(member.D11, ((0, 0), (0, n + m), (0, n + p))),
        D12=blocks([[member.D12], [z[..., n:]]]),
        D21=blocks([[member.D21, w[:, n:]]]),
    )


def h2_controller(member: GeneralizedPlant, frequency: float) -> np.ndarray | None:
    """Return the LQR on the Kalman filter's estimate, which is the current one in discrete time."""
    A, B1, B2, C1, C2, D11, D12, D21, _ = (M[0] for M in member.matrices.values())
    if is_singular(D12.T @ D12) or is_singular(D21 @ D21.T):
        return None
    regulator, estimator = _lqr(A, B2, C1, D12, member.dt), _lqr(A.T, C2.T, B1.T, D21.T, member.dt)
    if regulator is None or estimator is None:
        return None
    (K, X), (L, Y) = regulator, (estimator[0].T, estimator[1])
    D = np.zeros(member.gain_shape)
    if member.dt:
        on_noise = np.linalg.solve(D12.T @ D12 + B2.T @ X @ B2, B2.T @ X @ B1 + D12.T @ D11)
        D = np.linalg.solve(D21 @ D21.T + C2 @ Y @ C2.T, (K @ Y @ C2.T + on_noise @ D21.T).T).T
    B, C = L - B2 @ D, K - D @ C2
    return as_gain(member, A - B2 @ K - B @ C2, B, C, D, frequency)


def _lqr(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray] | None:
    plant = Stack(A[None], B[None], C[None], D[None], np.ones(1), dt)
    K, X = own_lqr(plant, Cost(C.T @ C, D.T @ D, C.T @ D), thorough=False)
    return (K[0], X[0]) if np.isfinite(K).all() else None


def as_gain(
    member: GeneralizedPlant,
    A: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    D: np.ndarray,
    frequency: float,
) -> np.ndarray:
    """Convert a controller ``u = -C(s) y`` that was designed without D22."""
    G = np.block([[(A - bool(member.dt) * np.eye(len(A))) / frequency, B / frequency], [C, D]])
    return undo_direct_term(G, np.pad(member.D22[0], (len(A), 0)))
