"""Sparse dynamics ``E x' = (A - B K) x``, and solves with them that never form ``B K``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

from .lyapunov import OFF_CENTRE

#: A diagonal entry is the pivot if it is at least this part of its column's largest.
PIVOT = 0.1
#: Finite elements have small supernodes, on which SuperLU's wide panels only waste time.
PANELS = {"relax": 1, "panel_size": 1}


@dataclass(frozen=True)
class Pencil:
    """One member, under a feedback if B and K have columns and rows."""

    A: csc_array
    E: csc_array
    B: np.ndarray
    K: np.ndarray

    @classmethod
    def open(cls, A: csc_array, E: csc_array) -> Pencil:
        """Return a member without feedback."""
        return cls(A, E, np.zeros((A.shape[0], 0)), np.zeros((0, A.shape[0])))

    def times(self, X: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Return ``(A - B K) X``, or the same with its transpose."""
        A, B, K = (self.A.T, self.K.T, self.B.T) if transposed else (self.A, self.B, self.K)
        return A @ X - B @ (K @ X) if len(K) else A @ X

    def speed(self) -> float:
        """Return about the rate of the fast modes, whatever a few extreme rows hold."""
        A = abs(_scaled(self.A, self.E.diagonal() ** -0.5))
        # Two steps, since a second-order system trades positions for velocities at each.
        return float(np.sqrt(np.median(A @ A.sum(axis=1)))) or float(A.max()) or 1.0


class Resolvent:
    """``(s E - A + B K)^-1``, by one sparse factorization and Woodbury's identity."""

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        self.pencil, self.scale = pencil, pencil.E.diagonal()[:, None] ** -0.5
        self.shift = shift if shift.imag else shift.real
        try:
            self.factors = self._factorized()
        except RuntimeError:  # exactly singular
            self.shift *= OFF_CENTRE
            self.factors = self._factorized()
        self._coupled: dict[bool, np.ndarray] = {}

    def _factorized(self) -> SuperLU:
        M = _scaled(self.shift * self.pencil.E - self.pencil.A, self.scale[:, 0])
        if (abs(M.diagonal()) >= PIVOT * abs(M).max(axis=0).toarray().ravel()).all():
            return _on_the_diagonal(M, PIVOT)
        return splu(M, **PANELS)  # its ordering bounds the fill under any pivoting

    def _open(self, X: np.ndarray, transposed: bool) -> np.ndarray:
        if np.iscomplexobj(X) and not self.shift.imag:
            return self._open(X.real, transposed) + 1j * self._open(X.imag, transposed)
        return self.scale * self.factors.solve(self.scale * X, "T" if transposed else "N")

    def __call__(self, X: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Apply it, or its transpose, to columns."""
        B, K, Y = self.pencil.B, self.pencil.K, self._open(X, transposed)
        if not len(K):
            return Y
        B, K = (K.T, B.T) if transposed else (B, K)
        if transposed not in self._coupled:
            self._coupled[transposed] = self._open(B, transposed)
        coupled = self._coupled[transposed]
        return Y - coupled @ np.linalg.solve(np.eye(len(K)) + K @ coupled, K @ Y)


def is_definite(M: csc_array, slack: float) -> bool:
    """Tell whether the symmetric part, scaled to a unit diagonal, has eigenvalues above slack."""
    if not (M.diagonal() > 0).all():
        return False
    M = _scaled((M + M.T) / 2, M.diagonal() ** -0.5) - slack * scipy.sparse.eye_array(M.shape[0])
    try:
        factors = _on_the_diagonal(csc_array(M), 0.0)
    except RuntimeError:
        return False
    # With no exchange of rows this is L D L', and D has the signs of the eigenvalues.
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _on_the_diagonal(M: csc_array, pivot: float) -> SuperLU:
    return splu(M, "MMD_AT_PLUS_A", pivot, options={"SymmetricMode": True}, **PANELS)


def _scaled(M: csc_array, scale: np.ndarray) -> csc_array:
    M = csc_array(M)
    data = M.data * scale[M.indices] * np.repeat(scale, np.diff(M.indptr))
    return csc_array((data, M.indices, M.indptr), shape=M.shape)
