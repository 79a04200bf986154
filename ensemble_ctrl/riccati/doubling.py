"""A well-conditioned dense equation by matrix products, several times faster than Schur vectors.

The structure-preserving doubling algorithm (Chu, Fan and Lin, 2005) repeats::

    W = (I + G Q)^-1,   A <- A W A,   G <- G + A W G A',   Q <- Q + A' Q W A

so that Q tends to the solution. A Cayley transform brings a continuous equation to that form.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri

from ..numerics.lyapunov import NEGLIGIBLE, QUICK, Doubling, typical_rate
from .equation import Equation, Solution, SolverFailure
from .refinement import Lyapunov, refine
from .slicot import WORKSPACE


def solve(equation: Equation) -> Solution:
    """Solve by structure-preserving doubling, and check the result as any other solver's."""
    equation = equation.rounded()
    A, G, Q = equation.uncrossed()
    with np.errstate(all="ignore"):
        X = _limit(A, G, Q) if equation.discrete else _limit(*_cayley(A, G, Q))
    return refine(equation, X, "doubling", _by_squaring)


def _cayley(A: np.ndarray, G: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a discrete equation with the solution of a continuous one."""
    # The best shift lies among the closed-loop poles: about the open loop's, moved to the left.
    identity = np.eye(len(A))
    shift = typical_rate(A - np.sqrt(abs(np.vdot(G, Q)) / len(A)) * identity)
    resolvent = _inverse(A - shift * identity)
    RG, QR = resolvent @ G, Q @ resolvent
    W = 2 * shift * _inverse(A - shift * identity + G @ QR.T)
    return identity + W, W @ RG.T, W.T @ QR


def _limit(A: np.ndarray, G: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """Double the horizon of a discrete equation until its end no longer matters."""
    identity = np.eye(len(A))
    for _ in range(QUICK):
        W = _inverse(identity + G @ Q)
        WA = W @ A
        before, A, Q = A, A @ WA, Q + A.T @ Q @ WA
        if np.vdot(A, A) < NEGLIGIBLE:
            return Q
        G = G + before @ W @ G @ before.T
    raise SolverFailure("did not converge quickly")


def _inverse(M: np.ndarray) -> np.ndarray:
    """LAPACK's own inversion takes half the time of NumPy's solve for the identity."""
    W, singular = dgetri(*dgetrf(M.T)[:2], lwork=WORKSPACE * len(M), overwrite_lu=True)
    if singular:
        raise SolverFailure("met a singular matrix")
    return W.T


def _by_squaring(F: np.ndarray, discrete: bool) -> Lyapunov:
    doubling = Doubling.of(F[None], discrete)
    if not doubling.proven[0]:
        raise SolverFailure("has a closed loop whose powers do not vanish quickly")
    return lambda W: doubling.cost(W)[0]
