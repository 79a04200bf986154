"""Lyapunov and Sylvester equations of a whole stack, by matrix products alone.

In discrete time ``P = F' P F + W`` has the solution ``sum F'^k W F^k``, and each squaring of F
doubles the number of terms summed. A Cayley transform brings continuous time to that form.

This is the squared Smith iteration (Smith, Matrix equation XA + BX = C, 1968).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgees, dtrsyl

from .linalg import EPS, frobenius, inner, inverse, symmetric, times
from .parallel import map_chunks

#: Enough for poles 1e-13 from the boundary, and too few for rounding to fake convergence.
MAX_SQUARINGS = 48
#: The series stops at a power whose squared norm is this small: the rest is its square.
NEGLIGIBLE = 1e-9
#: A power whose squared norm is this large belongs to an unstable matrix.
DIVERGED = 1e60
#: Powers that vanish within QUICK squarings, their squared norms below QUIET, prove stability:
#: the rounding of all the products is then far too small to have made them vanish.
QUICK, QUIET = 20, 1e6
#: Keeps the Cayley shift off the eigenvalues of matrices that people type.
OFF_CENTRE = 1.0137
#: Relative residual above which a doubled solution is replaced by a Schur method's.
RESIDUAL = 1e-12
#: The most matrices, and the most entries in all, for which Schur forms are faster.
FEW, FEW_ENTRIES = 5, 1000
#: A matrix is stiff if a pole is nearer to the axis than this part of its size.
STIFF = 1e-7


def typical_rate(F: np.ndarray) -> np.ndarray:
    """Return about the geometric mean of each matrix's eigenvalue moduli: a good Cayley shift."""
    logarithm = np.linalg.slogdet(F)[1] / F.shape[-1]
    return OFF_CENTRE * np.exp(np.where(np.isfinite(logarithm), logarithm, 0.0))


def cayley(F: np.ndarray, shift: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``(q + F) / (q - F)`` and ``sqrt(2 q) / (q - F)`` for the shift q."""
    q, identity = np.asarray(shift)[..., None, None], np.eye(F.shape[-1])
    resolvent = inverse(q * identity - F)
    return 2 * q * resolvent - identity, np.sqrt(2 * q) * resolvent


@dataclass(frozen=True)
class Doubling:
    """The repeated squares of a stack F, which serve every equation in F.

    The powers of the ``converged`` members vanished. Those of the ``proven`` ones did so too
    quickly and too quietly for rounding to be the cause, so these members are stable.
    """

    entry: np.ndarray | None
    powers: list[np.ndarray]
    converged: np.ndarray

    @classmethod
    def of(cls, F: np.ndarray, discrete: bool, shift: float | None = None) -> Doubling:
        """Square until the powers vanish or diverge."""
        entry, power, powers, bounded = None, F, [], np.ones(F.shape[:-2], dtype=bool)
        with np.errstate(all="ignore"):
            if not discrete:
                power, entry = cayley(F, typical_rate(F) if shift is None else shift)
            for _ in range(MAX_SQUARINGS):
                # The total is far quicker to take than each member's size, and mostly enough.
                if not (total := np.vdot(power, power)) < DIVERGED:
                    bounded &= inner(power, power) < DIVERGED
                    power = np.where(bounded[..., None, None], power, 0)
                powers.append(power)
                if total < NEGLIGIBLE * bounded.size and inner(power, power).max() < NEGLIGIBLE:
                    return cls(entry, powers, bounded)
                power = power @ power
            return cls(entry, powers, bounded & (inner(powers[-1], powers[-1]) < NEGLIGIBLE))

    @property
    def proven(self) -> np.ndarray:
        """Which members are stable for certain."""
        sizes = [inner(power, power) for power in self.powers[:QUICK]]
        return self.converged & (np.max(sizes, axis=0) < QUIET) & (sizes[-1] < NEGLIGIBLE)

    def cost(self, W: np.ndarray) -> np.ndarray:
        """Solve ``F' P + P F + W = 0``, or ``F' P F - P + W = 0``; W may have a further axis."""
        return _summed(W, self.entry, self.powers)

    def gramian(self, X: np.ndarray) -> np.ndarray:
        """Solve ``F L + L F' + X = 0``, or ``F L F' - L + X = 0``."""
        entry = None if self.entry is None else self.entry.mT.copy()
        return _summed(X, entry, [power.mT.copy() for power in self.powers])


def _summed(W: np.ndarray, entry: np.ndarray | None, powers: list[np.ndarray]) -> np.ndarray:
    P = W + np.zeros_like(powers[0]) if entry is None else entry.mT @ (W @ entry)
    half, term = np.empty_like(P), np.empty_like(P)
    for power in powers:
        P += np.matmul(power.mT, np.matmul(P, power, out=half), out=term)
    return symmetric(P)


class SchurForms:
    """The same as `Doubling` in continuous time, by the method of Bartels and Stewart (1972).

    It takes one matrix at a time, and so is faster only for a few small ones.
    """

    def __init__(self, F: np.ndarray) -> None:
        self.T, self.U = np.zeros((2, *F.shape))
        self.converged, self.stable, self.stiff = np.zeros(F.shape[:-2], dtype=bool), [], False
        for at in itertools.product(*map(range, F.shape[:-2])):
            if math.isfinite(size := np.vdot(F[at], F[at])):
                self.T[at], _, rates, _, self.U[at], _, failed = dgees(_unsorted, F[at])
                self.stiff |= failed or abs(slowest := rates.max()) <= STIFF * math.sqrt(size)
                if not self.stiff and slowest < 0:
                    self.converged[at] = True
                    self.stable.append(at)

    def cost(self, W: np.ndarray) -> np.ndarray:
        """Solve ``F' P + P F + W = 0``, for W with a further axis."""
        return self._solved(W, "T", "N")

    def gramian(self, X: np.ndarray) -> np.ndarray:
        """Solve ``F L + L F' + X = 0``, likewise."""
        return self._solved(X, "N", "T")

    def _solved(self, W: np.ndarray, left: str, right: str) -> np.ndarray:
        for each in (W := self.U.mT @ W @ self.U):
            for at in self.stable:
                solution, scale, _ = dtrsyl(self.T[at], self.T[at], each[at], left, right)
                each[at] = solution / -scale
        return self.U @ W @ self.U.mT


def _unsorted(real: float, imaginary: float) -> bool:
    return False


def lyapunov_solver(F: np.ndarray, discrete: bool) -> Doubling | SchurForms:
    """Return the faster of the two. A Schur form rounds the slow poles of a stiff matrix more."""
    few = not discrete and F.size <= min(FEW_ENTRIES, FEW * F.shape[-1] ** 2)
    return forms if few and not (forms := SchurForms(F)).stiff else Doubling.of(F, discrete)


def try_lyapunov(F: np.ndarray, W: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost matrices P of any stack F, and which members are proven stable.

    P is NaN where doubling failed or left a residual.
    """
    P, proven, W = np.empty(F.shape), np.empty(len(F), dtype=bool), np.broadcast_to(W, F.shape)

    def kernel(chunk: slice) -> None:
        doubling = Doubling.of(F[chunk], discrete)
        X, size = doubling.cost(W[chunk]), frobenius(F[chunk])
        XF = X @ F[chunk]
        residual = (F[chunk].mT @ XF - X if discrete else XF + XF.mT) + W[chunk]
        allowed = RESIDUAL * (size**2 + 1 if discrete else size) * frobenius(X)
        X[~(doubling.converged & (frobenius(residual) <= allowed))] = np.nan
        P[chunk], proven[chunk] = X, doubling.proven

    with np.errstate(all="ignore"):
        map_chunks(kernel, len(F), F[0].size)
    return P, proven


def solve_lyapunov(F: np.ndarray, W: np.ndarray, discrete: bool) -> np.ndarray:
    """Return Lyapunov matrices P of a stable stack F, with a small residual."""
    P = try_lyapunov(F, W, discrete)[0]
    for index in np.flatnonzero(np.isnan(P[:, 0, 0])):
        P[index] = by_schur(F[index], np.broadcast_to(W, F.shape)[index], discrete)
    return P


def by_schur(F: np.ndarray, W: np.ndarray, discrete: bool) -> np.ndarray:
    """Solve by LAPACK itself: SciPy warns of poles near the boundary, known here to be inside."""
    if discrete:
        resolvent = np.linalg.inv(F + np.eye(len(F)))
        F, W = (F - np.eye(len(F))) @ resolvent, 2 * resolvent.T @ W @ resolvent
    T, U = scipy.linalg.schur(F)
    P, scale, _ = dtrsyl(T, T, -U.T @ W @ U, trana="T")
    return symmetric(U @ P @ U.T) / scale


def solve_sylvester(left: Doubling, right: Doubling, C: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return ``Z B``, where ``A' Z + Z F + C = 0``, or ``A' Z F - Z + C = 0``, for a stack A.

    ``left`` and ``right`` are the doublings of A and of one F, made with one common shift. The
    doublings commute, and some are cheaper on the few columns of B than on all of Z.
    """
    pairs = [(A, F[0]) for A, F in zip(left.powers, right.powers)]
    # One side's powers are small by now; with the other's, their product need not be yet.
    for _ in range(MAX_SQUARINGS):
        A, F = (M @ M for M in pairs[-1])
        if frobenius(A).max() * frobenius(F) < EPS:
            break
        pairs.append((A, F))
    if left.entry is not None and right.entry is not None:
        C, B = left.entry.mT @ C, right.entry[0] @ B
    on_columns: list[np.ndarray] = []
    while pairs and 2 * B.shape[1] <= len(B):
        A, F = pairs.pop()
        B, on_columns = np.hstack([B, F @ B]), [A, *on_columns]
    C, term = C.copy(), np.empty(C.shape)
    for A, F in pairs:
        C += np.matmul(A.mT, times(C, F), out=term)
    Z = times(C, B)
    for A in on_columns:
        half = Z.shape[2] // 2
        Z = Z[..., :half] + A.mT @ Z[..., half:]
    return Z
