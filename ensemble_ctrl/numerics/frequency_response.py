"""Frequency responses of a whole stack: one Schur form per member, then back substitution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zgees

from .arb import divide, exact, precision, rounded
from .linalg import WORTH_TURNING, balancing, grading

#: Precision of a change of states: products of doubles are exact in it.
TURNING_BITS = 128


def well_scaled(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, F: np.ndarray, discrete: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the stacks A, B and C, each member in states that suit its closed loop F."""
    A, B, C, F = (np.array(np.broadcast_to(M, (len(F), *M.shape[1:]))) for M in (A, B, C, F))
    rest = discrete * np.eye(F.shape[-1])
    # No turn brings the entries below the eigenvalues, which rules most members out at once.
    radius = _radius(np.abs(F - rest))
    for k in np.flatnonzero(radius > WORTH_TURNING * _radius(F - rest)):
        if (U := grading(F[k, None], discrete)) is not None:
            with precision(TURNING_BITS):  # the small entries that this reveals are what matters
                turn = exact(U)
                A[k], F[k] = (rounded(divide(turn, exact(M[k]) * turn)) for M in (A, F))
                B[k], C[k] = rounded(divide(turn, exact(B[k]))), rounded(exact(C[k]) * turn)
            radius[k] = _radius(np.abs(F[k] - rest))
    d = np.array(list(map(balancing, np.abs(F - rest), radius)))[:, None]
    return A * d / d.mT, B / d.mT, C * d


def _radius(M: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(M)).max(axis=-1)


@dataclass(frozen=True)
class Responses:
    """Systems whose A is the triangular T, or in discrete time ``I + T``."""

    T: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float) -> Responses:
        """Transform stacks of equal length, which should be `well_scaled`."""
        T = (A - bool(dt) * np.eye(A.shape[-1])).astype(complex)
        U = np.empty_like(T)
        for k, M in enumerate(T):
            T[k], _, _, U[k], _, failed = zgees(bool, M)
            if failed:
                raise np.linalg.LinAlgError("the Schur form did not converge")
        return cls(T, U.conj().mT @ B, C @ U, D, dt)

    def __len__(self) -> int:
        return len(self.T)

    def take(self, members: np.ndarray | slice) -> Responses:
        """Return some members."""
        return Responses(
            self.T[members], self.B[members], self.C[members], self.D[members], self.dt
        )

    @property
    def roots(self) -> np.ndarray:
        """The eigenvalues of T."""
        return self.T.diagonal(axis1=1, axis2=2)

    @property
    def poles(self) -> np.ndarray:
        """The poles as values of s, also in discrete time."""
        return continuous(self.roots + 1, self.dt) if self.dt else self.roots

    def point(self, s: np.ndarray) -> np.ndarray:
        """Return what is compared with the `roots` at complex frequencies: s, or ``z - 1``."""
        return np.expm1(s * self.dt) if self.dt else s

    def at(self, s: np.ndarray) -> np.ndarray:
        """Return (members, frequencies, outputs, inputs), for one row of s or one per member."""
        (members, n, m), point = self.B.shape, np.atleast_2d(self.point(s))[..., None]
        X = np.empty((members, n, point.shape[1] * m), dtype=complex)
        for i in reversed(range(n)):
            driven = (self.T[:, i, None, i + 1 :] @ X[:, i + 1 :]).reshape(members, -1, m)
            gap = point - self.T[:, i, i, None, None]
            X[:, i] = ((driven + self.B[:, i, None]) / gap).reshape(members, -1)
        response = (self.C @ X).reshape(members, -1, point.shape[1], m)
        return response.swapaxes(1, 2) + self.D[:, None]


def continuous(poles: np.ndarray, dt: float) -> np.ndarray:
    """Return s for discrete poles z. One that dies within a step counts as merely fast."""
    return (np.log(np.maximum(np.abs(poles), 1e-3)) + 1j * np.angle(poles)) / dt
