"""Frequency responses of a whole stack: one Schur form per member, then back substitution.

A Schur form rounds every entry by a part of the largest, which can ruin a stiff system's slow
response. So it is tested, and a member that fails keeps its matrix for an LU solve at each point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import zgees

from .arb import divide, exact, precision, rounded
from .conditioning import input_normal, poorly_conditioned
from .linalg import EPS, WORTH_ROTATING, balancing, frobenius, grading, inverse, solved
from .parallel import map_chunks
from .spectrum import ROUNDING, eigenvalues
from .sweep import split, sweep

#: Precision of a change of states: products of doubles are exact in it.
ROTATION_BITS = 128
#: The relative error of a response up to which a Schur form serves.
RESPONSE_ERROR = 1e-6
#: The bound on that error up to which eigenvectors do. It is pessimistic by some decades.
MODAL_ERROR = 1e-7
#: A Schur form is tested at each pole's frequency, this far off the axis, where a mode may be.
OFF_AXIS = 1e-4
#: A response below this part of its terms may be rounding.
NOISE = 1e-9


def well_scaled(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, F: np.ndarray, discrete: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the stacks A, B and C, each member in states that suit its closed loop F."""
    A, B, C, F = (np.array(np.broadcast_to(M, (len(F), *M.shape[1:]))) for M in (A, B, C, F))
    rest = discrete * np.eye(F.shape[-1])
    for k in poorly_conditioned(F, discrete):
        F[k], B[k], C[k], A[k] = input_normal(F[k], B[k], C[k], discrete, [A[k]])
    # No rotation brings the entries below the eigenvalues, which rules most members out at once.
    radius = _radius(np.abs(F - rest))
    for k in np.flatnonzero(radius > WORTH_ROTATING * _radius(F - rest)):
        if (U := grading(F[k, None], discrete)) is not None:
            with precision(ROTATION_BITS):  # the small entries that this reveals are what matters
                rotation = exact(U)
                A[k], F[k] = (rounded(divide(rotation, exact(M[k]) * rotation)) for M in (A, F))
                B[k], C[k] = rounded(divide(rotation, exact(B[k]))), rounded(exact(C[k]) * rotation)
            radius[k] = _radius(np.abs(F[k] - rest))
    d = np.array(list(map(balancing, np.abs(F - rest), radius)))[:, None]
    return A * d / d.mT, B / d.mT, C * d


def _radius(M: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvals(M)).max(axis=-1)


@dataclass(frozen=True)
class Responses:
    """Systems whose A is T, or in discrete time ``I + T``, with T's eigenvalues as ``roots``.

    Only T's upper triangle counts, in the ``coupled`` rows, but for the ``stiff`` members.
    """

    T: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    roots: np.ndarray
    stiff: np.ndarray
    dt: float
    coupled: tuple[int, ...] = ()

    @classmethod
    def unchecked(
        cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float
    ) -> tuple[Responses, np.ndarray]:
        """Return the Schur forms of stacks of equal length, and their unitary factors."""
        A = A - bool(dt) * np.eye(A.shape[-1])
        T, U = np.empty((2, *A.shape), complex)
        for k, M in enumerate(A):
            T[k], _, _, U[k], _, failed = zgees(bool, M)
            if failed:
                raise np.linalg.LinAlgError("the Schur form did not converge")
        roots, stiff = T.diagonal(axis1=1, axis2=2).copy(), np.zeros(len(T), dtype=bool)
        coupled = tuple(
            np.flatnonzero((T != 0).any(axis=0).sum(axis=1) > roots.any(axis=0)).tolist()
        )
        return cls(T, U.conj().mT @ B, C @ U, D, roots, stiff, dt, coupled), U

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float) -> Responses:
        """Transform stacks of equal length, which should be `well_scaled`."""
        schur, U = cls.unchecked(A, B, C, D, dt)
        A = A - bool(dt) * np.eye(A.shape[-1])
        with np.errstate(all="ignore"):
            stiff = schur._inaccurate(A, B, U)
        if stiff.any():
            for transformed, own in ((schur.T, A), (schur.B, B), (schur.C, C)):
                transformed[stiff] = np.broadcast_to(own, transformed.shape)[stiff]
            schur.roots[stiff] = eigenvalues(A[stiff])
        return replace(schur, stiff=stiff)

    @classmethod
    def modal(
        cls, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float
    ) -> Responses:
        """Transform them by eigenvectors, which is quicker, and accurate enough for a search."""
        roots, V = np.linalg.eig(A := A - np.eye(A.shape[-1]) if dt else A)
        W, speeds, roots = inverse(V), np.abs(roots), roots + 0j
        errors = EPS * np.abs(W).max(axis=(1, 2)) * speeds.max(axis=1) / speeds.min(axis=1)
        if (stiff := ~(errors < MODAL_ERROR)).any():
            V[stiff] = W[stiff] = np.eye(A.shape[-1])
            roots[stiff] = eigenvalues(A[stiff])
        return cls(A, W @ B, C @ V, D, roots, stiff, dt)

    def _inaccurate(self, A: np.ndarray, B: np.ndarray, U: np.ndarray) -> np.ndarray:
        """Tell whose response a step of iterative refinement, in the given states, would move."""
        (members, n, m), size = self.B.shape, frobenius(A)[:, None]
        # A root that is zero but for rounding has no frequency of its own.
        slowest = np.sqrt(EPS) * size / (self.dt or 1)
        speeds = np.where(np.abs(self.roots) > ROUNDING * size, np.abs(self.poles), slowest)
        points = self.point((OFF_AXIS + 1j) * speeds)
        transformed = self._substituted(points, self.B[..., None])
        X = U @ transformed
        residual = B.repeat(n, axis=2) + A @ X - np.tile(points, m)[:, None] * X
        change = self._substituted(points, (U.conj().mT @ residual).reshape(members, n, m, n))
        response, error = (np.abs(self.C @ M) for M in (transformed, change))
        # What has rolled off far below both its peak and a loop gain of one does not matter.
        floor = np.minimum(response.max(axis=(1, 2), keepdims=True), 1)
        return (error > RESPONSE_ERROR * (response + floor)).any(axis=(1, 2))

    def __len__(self) -> int:
        return len(self.T)

    def take(self, members: np.ndarray | slice) -> Responses:
        """Return some members."""
        T, B, C, D = self.T[members], self.B[members], self.C[members], self.D[members]
        return Responses(
            T, B, C, D, self.roots[members], self.stiff[members], self.dt, self.coupled
        )

    def diagonal(self, index: int) -> Responses:
        """Return them from one input to the output of the same number."""
        one = slice(index, index + 1)
        return replace(self, B=self.B[..., one], C=self.C[:, one], D=self.D[:, one, one])

    @property
    def poles(self) -> np.ndarray:
        """The poles as values of s, also in discrete time."""
        return continuous(self.roots + 1, self.dt) if self.dt else self.roots

    def frequencies(self, corners: np.ndarray | tuple[()] = (), pieces: int = 1) -> np.ndarray:
        """Return a `sweep` of the poles and of further corners, with each step in some pieces."""
        omega = sweep(np.hstack([self.poles, np.tile(corners, (len(self), 1))]), self.dt)
        return split(omega, np.full(np.diff(omega).shape, pieces))

    def point(self, s: np.ndarray) -> np.ndarray:
        """Return what is compared with the `roots` at complex frequencies: s, or ``z - 1``."""
        return np.expm1(s * self.dt) if self.dt else s

    def at(self, s: np.ndarray) -> np.ndarray:
        """Return (members, frequencies, outputs, inputs), for one row of s or one per member.

        In memory the frequencies come last, which makes arithmetic on tiny matrices far faster.
        """
        points = np.atleast_2d(self.point(s))
        response = self.C @ self._substituted(points, self.B[..., None])
        response = response.reshape(len(self), *self.D.shape[1:], points.shape[1])
        for k in self.stiff.nonzero()[0]:
            X = _solved(self.T[k], self.B[k], points[k % len(points)])
            response[k] = (self.C[k] @ X).transpose(1, 2, 0)
        response += self.D[..., None]
        return response.transpose(0, 3, 1, 2)

    def rounding(self, s: np.ndarray) -> np.ndarray:
        """Return the size below which `at` may be rounding, by member and frequency."""
        terms = np.abs(self.C).max(axis=1) * np.abs(self.B).max(axis=2)
        distances = np.abs(self.point(s)[..., None] - self.roots[:, None])
        return NOISE * ((terms[:, None] / distances).sum(2) + np.abs(self.D).max((1, 2))[:, None])

    def _substituted(self, points: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Solve with T's upper triangle, for B of (members, n, inputs, points or 1)."""
        (members, n, m, _), gaps = B.shape, points[:, None] - self.roots[..., None]
        X = np.multiply(B, inverses := np.reciprocal(gaps)[:, :, None], order="C")
        flat = X.reshape(members, n, -1)
        for i in self.coupled[::-1]:
            driven = (self.T[:, i, None, i + 1 :] @ flat[:, i + 1 :]).reshape(members, m, -1)
            X[:, i] += driven * inverses[:, i]
        return flat


def _solved(A: np.ndarray, B: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return ``(point - A)^-1 B`` for each point, with NaN at a pole."""

    def kernel(chunk: slice) -> np.ndarray:
        return solved(points[chunk, None, None] * np.eye(len(A)) - A, B)

    return np.concatenate(map_chunks(kernel, len(points), A.size))


def continuous(poles: np.ndarray, dt: float) -> np.ndarray:
    """Return s for discrete poles z. One that dies within a step counts as merely fast."""
    return (np.log(np.maximum(np.abs(poles), 1e-3)) + 1j * np.angle(poles)) / dt


def integrator(s: np.ndarray, dt: float) -> np.ndarray:
    """Return ``1 / s``, or with a sampling time the sum ``dt z / (z - 1)`` at ``z = exp(s dt)``."""
    return -dt / np.expm1(-s * dt) if dt else 1 / s
