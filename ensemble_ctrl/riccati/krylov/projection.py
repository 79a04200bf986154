"""A small basis for the part of many stable members that the input reaches.

The basis spans the dominant directions of a rational Krylov space, grown by repeated squaring.
Each member is first put in the coordinates of its own Lyapunov function. There its norm only
decays, so no projection can invent an unstable mode, and the singular values of the Krylov
matrix are Hankel singular values: they say how much loop gain each direction carries.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.linalg.lapack import dgeqp3, dgeqrt, dorgqr, dtrtri

from ...numerics.linalg import EPS, frobenius, similar
from ...numerics.lyapunov import MAX_SQUARINGS, cayley, solve_lyapunov
from ...numerics.parallel import CHUNK_ENTRIES, by_chunks, map_chunks
from ...numerics.spectrum import margin
from ...support.progress import tick
from ..equation import SolverFailure
from .kept import Kept

T = TypeVar("T")

#: Rows factored at a time, few enough to stay in the cache.
SLAB_ROWS = 2048
#: The ratio of poles that one Cayley shift serves. A further one costs less than its squarings.
SHIFT_RANGE = 50
#: Past this size each further digit of a basis costs more than a second try would.
LARGE_BASIS = 48
#: Most directions in a basis.
MAX_BASIS = 1000
#: Most numbers in a basis: 1 GB.
MAX_BASIS_ENTRIES = 2**27
#: Added to Q, relative to its size, so that the Lyapunov functions see every state.
RIDGE = 1e-4
#: The size of A times that of its Lyapunov solution from which rounding may reach 1e-8.
DELICATE = 1e8
#: The part of the tolerance that goes to new columns which are left out unseen.
UNUSED = 0.5
#: So few columns are not worth compressing.
UNCOMPRESSED = 16
#: Workspace per column, so that LAPACK works in blocks.
WORK = 64
#: Singular values this far below the largest are rounding.
RANK_FLOOR = 16 * EPS


@dataclass(frozen=True)
class Basis:
    """Orthonormal directions V, of shape (members, n, size).

    A direction's ``importance`` is its singular value, relative to the smaller of 1 and the
    largest. The directions of B come first and count as infinite. ``dropped`` is the importance
    of the weightiest direction left out.
    """

    V: np.ndarray
    importance: np.ndarray
    dropped: float
    tolerance: float


@dataclass(frozen=True)
class StableMembers:
    """Discounted, weighted members in the states ``L_i' x_i``, with ``P_i = L_i L_i'``.

    A member that has kept modes is here without them: ``L_i'`` projects them out. A step in
    continuous time is a Cayley transform by each of the ``shifts``, which lie around ``shift``, and
    ``memory`` is the number of steps that the slowest mode lasts. ``rounding`` is the relative
    error of that mode's decay. The change of states is ``delicate`` if its own rounding might
    matter to a gain.
    """

    A: np.ndarray
    B: np.ndarray
    L: np.ndarray
    L_inverse: np.ndarray
    root_weights: np.ndarray
    discrete: bool
    shift: float
    shifts: np.ndarray
    memory: float
    rounding: float
    delicate: bool

    @classmethod
    def of(cls, kept: Kept, variant: int = 0) -> StableMembers:
        """Prepare all that is not kept. Each variant has other coordinates."""
        stack, members = kept.problem.discounted, np.flatnonzero(~kept.whole)
        Q, A, poles = kept.problem.cost.take(members).Q, stack.A[members], stack.poles[members]
        split = {
            np.searchsorted(members, owner): kept.modes.of(owner)
            for owner in np.unique(kept.modes.owner)
        }
        for index, modes in split.items():
            # Nothing excites the kept modes here, so any stable pole may stand in for them.
            order, k = np.argsort(margin(poles[index], stack.discrete)), len(modes.A)
            pole = 0.0 if stack.discrete else -np.abs(poles[index, order[k]])
            A[index] += modes.right.T @ (pole * np.eye(k) - modes.A) @ modes.left
            poles[index, order[:k]] = pole
        weight = Q + (RIDGE * np.abs(Q).max() or 1.0) * (1 + variant) * np.eye(stack.n)
        P = solve_lyapunov(A, weight, stack.discrete)
        try:
            L = by_chunks(np.linalg.cholesky, P)
        except np.linalg.LinAlgError:
            raise SolverFailure("cannot resolve how slowly some stable members decay") from None
        L_inverse = by_chunks(np.linalg.inv, L)
        A_scaled = by_chunks(partial(similar, discrete=stack.discrete), L.mT, A, L_inverse.mT)
        for index, modes in split.items():
            L[index] -= modes.left.T @ (modes.right @ L[index])
        roots = np.sqrt(stack.weights[members])[:, None, None]

        slowest, fastest = np.abs(poles).min(), np.abs(poles).max()
        shifts, steps = np.zeros(0), np.abs(poles)
        if not stack.discrete:
            count = 1 + int(math.log(fastest / slowest, SHIFT_RANGE))
            shifts = np.geomspace(slowest, fastest, 2 * count + 1)[1::2]
            steps = math.prod(np.abs((shift + poles) / (shift - poles)) for shift in shifts)
        stiffness = (frobenius(A) * frobenius(P) / frobenius(weight)).max()
        return cls(
            A_scaled,
            roots * (L.mT @ stack.B[members]),
            L,
            L_inverse,
            roots,
            stack.discrete,
            math.sqrt(slowest * fastest),
            shifts,
            memory=1 / max(1 - steps.max() ** 2, EPS),
            rounding=EPS * (frobenius(A) / margin(poles, stack.discrete).min(axis=1)).max(),
            delicate=stiffness > DELICATE,
        )

    def basis(self, R: np.ndarray, tolerance: float, if_large: float) -> Basis:
        """Return the directions more important than a tolerance, the second if they are many."""
        B = self.B @ np.linalg.inv(np.linalg.cholesky(R)).T
        if not B.any():  # the input reaches nothing, so any one direction will do
            B = np.ones_like(B)
        columns, unit, dropped, tolerance = self._gramian_factor(B, tolerance, if_large)
        leading = _orthonormal(_compressed(_columns(B), 0.0)[0])
        for _ in range(2):
            columns -= leading @ (leading.T @ columns)
        columns, values, cut = _compressed(columns, tolerance * unit)
        columns /= values
        columns = np.hstack([leading, columns])
        V = _orthonormal(columns)
        importance = np.concatenate([np.full(leading.shape[1], np.inf), values / unit])
        size = V.shape[1]
        V = V.reshape(*B.shape[:2], size)
        return Basis(V, importance[:size], max(dropped, cut) / unit, tolerance)

    def _gramian_factor(
        self, B: np.ndarray, tolerance: float, if_large: float
    ) -> tuple[np.ndarray, float, float, float]:
        """Return Z with ``Z Z'`` near the Gramian.

        Also return the unit of importance, the most that was dropped, and the tolerance used.
        """
        if self.discrete:
            power, Z = self.A.copy(), B
        else:
            power, entry = cayley(self.A, self.shifts[0])
            Z = entry @ B
            for shift in self.shifts[1:]:
                step, entry = cayley(self.A, shift)
                Z, power = np.concatenate([Z, entry @ (power @ B)], axis=2), step @ power
                del step
            del entry
        limit, dropped = min(MAX_BASIS, MAX_BASIS_ENTRIES // B[..., 0].size), 0.0
        unit = 0.0
        for squarings in range(MAX_SQUARINGS):
            tick(f"krylov, basis of {Z.shape[2]}")
            # What is dropped now recurs in every stretch of this length until the modes forget.
            share = min(1.0, math.sqrt(2**squarings / self.memory))
            if share < 1 and 2 * Z.shape[2] <= UNCOMPRESSED:
                Z = _advance(Z, power, np.eye(2 * Z.shape[2]))
                continue
            sizes = _next_sizes(Z, power)
            tails = np.sqrt(np.cumsum(sizes[::-1] ** 2))[::-1]
            if share == 1 and squarings and tails[0] <= dropped:
                break
            # Z's columns fall in size, so the last few add nothing to the next stretch.
            count = max(1, int((tails > UNUSED * share * tolerance * unit).sum()))
            triangle = _doubled_triangle(Z, power, count)
            largest = float(np.linalg.norm(triangle, axis=0).max())
            unit, tolerance = min(1.0, largest), if_large if Z.shape[2] > LARGE_BASIS else tolerance
            mixing, cut = _leading(
                triangle,
                max(math.sqrt(1 - UNUSED**2) * share * tolerance * unit, RANK_FLOOR * largest),
            )
            if mixing.shape[1] > limit:
                raise SolverFailure(f"needs a basis of more than {limit:,} vectors, its limit here")
            cut = math.hypot(cut, *tails[count : count + 1])
            Z, dropped = _advance(Z, power, mixing), max(dropped, cut / share)
            if share == 1 and tails[0] <= tolerance * unit:  # and later stretches are smaller still
                break
        return _columns(Z), unit, max(dropped, RANK_FLOOR * largest), tolerance


def _columns(Z: np.ndarray) -> np.ndarray:
    return Z.reshape(Z.shape[0] * Z.shape[1], Z.shape[2])


def _in_slabs(kernel: Callable[[slice], T], shape: tuple[int, ...]) -> list[T]:
    """Apply a kernel to slices of a tall array's first axis, each still tall itself."""
    rows = max(SLAB_ROWS, 16 * shape[-1]) // math.prod(shape[1:-1])
    return map_chunks(kernel, shape[0], CHUNK_ENTRIES // max(1, rows))


def _slab_triangle(slab: np.ndarray) -> np.ndarray:
    size = min(slab.shape)
    return np.triu(dgeqrt(min(size, 12), slab)[0][:size])


def _joined(triangles: list[np.ndarray]) -> np.ndarray:
    return triangles[0] if len(triangles) == 1 else _triangle(np.vstack(triangles))


def _triangle(Z: np.ndarray) -> np.ndarray:
    """Return R of the QR factorization of a tall matrix, a slab of rows at a time."""
    return _joined(_in_slabs(lambda rows: _slab_triangle(Z[rows]), Z.shape))


def _next_sizes(Z: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return the norms of the columns of ``power Z``, which is what the next stretch adds."""

    def kernel(chunk: slice) -> np.ndarray:
        return np.einsum("ij,ij->j", *[_columns(power[chunk] @ Z[chunk])] * 2)

    return np.sqrt(sum(_in_slabs(kernel, Z.shape)))


def _doubled(Z: np.ndarray, power: np.ndarray, count: int) -> np.ndarray:
    both = np.empty((*Z.shape[:2], Z.shape[2] + count))
    both[..., :-count] = Z
    np.matmul(power, Z[..., :count], out=both[..., -count:])
    return _columns(both)


def _doubled_triangle(Z: np.ndarray, power: np.ndarray, count: int) -> np.ndarray:
    """Return R of ``[Z, power Z]``, with so many new columns, without forming that whole matrix."""
    return _joined(
        _in_slabs(lambda chunk: _slab_triangle(_doubled(Z[chunk], power[chunk], count)), Z.shape)
    )


def _advance(Z: np.ndarray, power: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Return that matrix times ``mixing``, and square ``power`` in place."""
    result = np.empty((*Z.shape[:2], mixing.shape[1]))

    def kernel(chunk: slice) -> None:
        both = _doubled(Z[chunk], power[chunk], len(mixing) - Z.shape[2])
        np.matmul(both, mixing, out=_columns(result[chunk]))
        power[chunk] = power[chunk] @ power[chunk]

    _in_slabs(kernel, Z.shape)
    return result


def _leading(M: np.ndarray, threshold: float) -> tuple[np.ndarray, float]:
    """Return few orthonormal columns Q, and the norm of ``M - M Q Q'``, below the threshold.

    A pivoted QR factorization of M' does this nearly as well as singular values, and far faster.
    """
    packed, _, reflectors, _, _ = dgeqp3(M.T, lwork=WORK * (len(M) + 2))
    rows = np.einsum("ij,ij->i", *[np.triu(packed)] * 2)
    tails = np.sqrt(np.append(np.cumsum(rows[::-1])[::-1], 0))
    count = max(1, int((tails > threshold).sum()))
    return dorgqr(packed[:, :count], reflectors[:count], lwork=WORK * count)[0], float(tails[count])


def _significant(values: np.ndarray, threshold: float) -> tuple[np.ndarray, float]:
    """Tell which singular values to keep, and return the largest of the others."""
    keep = values > max(threshold, RANK_FLOOR * values[0])
    return keep, float(values[~keep].max(initial=0.0))


def _compressed(Z: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Return ``U S`` and S of a singular value decomposition, and the largest value cut off."""
    _, values, right = np.linalg.svd(_triangle(Z), full_matrices=False)
    keep, cut = _significant(values, threshold)
    return Z @ right[keep].T, values[keep], cut


def _orthonormal(Z: np.ndarray) -> np.ndarray:
    """Orthonormalize nearly orthogonal columns in their order."""
    Z = Z[:, : len(Z)]
    gram = Z.T @ Z
    near = np.abs(gram - np.eye(len(gram))).sum(axis=0).max() < 0.5  # so Cholesky loses no digit
    return Z @ dtrtri(np.linalg.cholesky(gram).T if near else _triangle(Z))[0]
