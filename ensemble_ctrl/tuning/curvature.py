"""BFGS models of the inverse Hessian, which start from the cost's own metric.

That metric makes the first step Kleinman's, and the path independent of units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv, dtrtrs

from ..numerics.linalg import EPS
from .objective import TINY, Point
from .structure import Structure

#: Curvature pairs that a limited memory holds.
MEMORY = 40
#: Most free entries for a full memory, whose matrix is updated in every step.
FULL_ENTRIES = 500
#: Keeps the metric invertible where some direction of the gain has no effect.
RIDGE = 1e-12

#: Applies an inverse Hessian to each row of a matrix.
Inverse = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Limited:
    """The last moves S and changes of gradient Y, on top of the metric at the present gain.

    This converges fastest where that metric is nearly the Hessian.
    """

    S: np.ndarray | None = None
    Y: np.ndarray | None = None

    def __bool__(self) -> bool:
        return self.S is not None

    def inverse(self, metric: Callable[[], Inverse]) -> Inverse:
        """Return the model."""
        S, Y, base = self.S, self.Y, metric()
        if S is None or Y is None:
            return base

        def apply(rows: np.ndarray) -> np.ndarray:
            # The two-loop recursion, as two solves with the upper triangle.
            curvature = S @ Y.T
            a = dtrtrs(curvature, S @ rows.T)[0]
            rows = curvature[-1, -1] / (Y[-1] @ base(Y[-1:])[0]) * base(rows - a.T @ Y)
            b = curvature.diagonal()[:, None] * a - Y @ rows.T
            return rows + dtrtrs(curvature, b, trans=1)[0].T @ S

        return apply

    def updated(self, move: np.ndarray, bent: np.ndarray, model: Inverse) -> Limited:
        """Add a move and the change of gradient along it."""
        if self.S is None or self.Y is None:
            return Limited(move[None], bent[None])
        kept = slice(1 - MEMORY, None)
        return Limited(
            np.concatenate([self.S[kept], move[None]]), np.concatenate([self.Y[kept], bent[None]])
        )


@dataclass(frozen=True)
class Full:
    """The whole matrix. It learns the narrow valleys of controllers with states, and kinks."""

    H: np.ndarray | None = None

    def __bool__(self) -> bool:
        return self.H is not None

    def inverse(self, metric: Callable[[], Inverse]) -> Inverse:
        """Return the model."""
        return metric() if self.H is None else self.H.__rmatmul__

    def updated(self, move: np.ndarray, bent: np.ndarray, model: Inverse) -> Full:
        """Add a move and the change of gradient along it."""
        H, curvature = self.H, move @ bent
        if H is None:
            H = model(np.eye(len(move)))
        expected = H @ bent
        half = (0.5 + 0.5 * (bent @ expected) / curvature) * move - expected
        change = np.multiply.outer(half / curvature, move)
        return Full(H + change + change.T)


Curvature = Limited | Full


def metric(point: Point, weights: np.ndarray, structure: Structure, floor: float = 0.0) -> Inverse:
    """Return the inverse of ``dK -> R dK L`` on the free entries, for the pieces so weighted.

    R and L each get this ``floor`` on their diagonal, relative to its largest entry.
    """
    R, L = point.input_weight[0], point.excitation[0]
    if len(point.excitation) > 1:
        weights = weights[: len(point.excitation)]
        shares = weights * np.einsum("mii->m", point.excitation) + TINY
        R = np.einsum("m,mij->ij", shares / shares.sum(), point.input_weight)
        L = np.einsum("m,mij->ij", weights, point.excitation)
    R, L, free = _definite(R, floor), _definite(L, floor), structure.free
    if structure.plain:
        left, right = _inverted(R), _inverted(L)
        return lambda rows: (left @ rows.reshape(-1, *free.shape) @ right).reshape(rows.shape)
    if free.sum() > FULL_ENTRIES >= (~free).sum():
        # Too many entries to invert on: take the plain step, less what moves those that are fixed.
        left, right, fixed = _inverted(R), _inverted(L), structure.fixed
        undone = (left @ fixed @ right).reshape(len(fixed), -1)
        undone = _inverted(undone @ fixed.reshape(len(fixed), -1).T) @ undone

        def projected(rows: np.ndarray) -> np.ndarray:
            steps = left @ np.array([structure.spread(row) for row in rows]) @ right
            excess = np.einsum("rij,fij->rf", steps, fixed)
            return (steps - (excess @ undone).reshape(steps.shape))[:, free]

        return projected
    i, j = np.nonzero(free)
    hessian, allowed = R[i[:, None], i] * L[j[:, None], j], structure.allowed
    if allowed is None:
        return _inverted(hessian).__rmatmul__
    return (allowed @ _inverted(allowed.T @ hessian @ allowed) @ allowed.T).__rmatmul__


def _definite(M: np.ndarray, floor: float) -> np.ndarray:
    M, diagonal = M.copy(), np.abs(M.diagonal())
    M.flat[:: len(M) + 1] = (1 + RIDGE) * diagonal + ((floor or EPS**2) * diagonal.max() or 1.0)
    return M


def _inverted(M: np.ndarray) -> np.ndarray:
    """Invert by LAPACK itself: for a tiny matrix NumPy's wrapper takes five times as long."""
    return dgesv(M, np.eye(len(M)))[2]
