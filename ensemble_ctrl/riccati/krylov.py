"""The ensemble gain in time and memory linear in the members.

The stable members are projected onto a small basis V; members that are unstable or marginal are
kept whole. With the closed loop F and gain G of that small equation, the rows ``Z = V' X`` of the
extended solution obey ``F' Z + Z A + V' Q - G' N' = 0``, which splits by members and gives the
gain on *all* their states, reached by the input or not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy.linalg

from ..numerics.arb import MAX_STATES
from ..numerics.linalg import frobenius, symmetric, times
from ..numerics.lyapunov import Doubling, solve_sylvester
from ..numerics.parallel import map_chunks
from ..numerics.spectrum import margin
from .equation import TOLERANCE, Equation, Loop, Problem, Solution, SolverFailure
from .projection import StableMembers

#: The tolerance of the first basis, and what is accepted if that basis grows large.
FIRST, FIRST_IF_LARGE = 5e-9, 5e-7
#: The ratio between successive tolerances. The two gains' difference is the error estimate.
STEP = 100.0
#: Most refinements: they end at the limit of double precision.
ATTEMPTS = 4
#: Their difference counts only if the finer basis leaves out this many times less.
IMPROVEMENT = 10.0
#: A basis that leaves out no more than this needs no such comparison.
COMPLETE = 1e-10
#: Factor between that difference and the error that we report.
SAFETY = 4.0
#: Chunks of members projected in one product, since each leaves small matrices to be summed.
PROJECTED_TOGETHER = 8
#: A member whose poles are this near the boundary, relative to its A, is best kept whole ...
SLOW = 1e-6
#: ... and where such members are too many, one this near must be.
MARGINAL = 1e-9

DenseSolver = Callable[[Equation], Solution]


def kept_members(problem: Problem) -> np.ndarray:
    """Tell which members cannot be projected."""
    stack = problem.discounted
    least, size = margin(stack.poles, stack.discrete).min(axis=1), frobenius(stack.A)
    slow = least <= SLOW * size
    return slow if slow.sum() * stack.n <= MAX_STATES else least <= MARGINAL * size


def solve(problem: Problem, solve_dense: DenseSolver) -> Solution:
    """Refine the basis until K has converged. ``solve_dense`` solves the small equations."""
    kept = kept_members(problem)
    whole = problem.equation(np.flatnonzero(kept))
    if kept.all():
        return replace(solve_dense(whole), solver="krylov", X=None)
    for solution, settled in _refinements(problem, np.flatnonzero(~kept), whole, solve_dense):
        if settled and problem.error(solution) <= TOLERANCE:
            break
    return solution


def _refinements(
    problem: Problem, stable: np.ndarray, whole: Equation, solve_dense: DenseSolver
) -> Iterator[tuple[Solution, bool]]:
    """Yield gains on ever finer bases, and whether each one's error estimate can be trusted."""
    fine, dropped, tolerance = None, 0.0, FIRST
    for attempt in range(ATTEMPTS):
        # New coordinates each time, so that rounding shows even if the basis stays the same.
        members = StableMembers.of(problem, stable, variant=attempt)
        basis = members.basis(problem.cost.R, tolerance, tolerance if attempt else FIRST_IF_LARGE)
        projected = _Projected(problem, members, whole, basis.V)
        indices = np.arange(len(basis.importance))
        if (coarse := fine) is None:
            leading = basis.importance > STEP * basis.tolerance
            dropped = basis.importance[~leading].max(initial=basis.dropped)
            # The reversed order makes the two solutions round differently, even on equal bases.
            coarse = projected.solve(indices[leading][::-1], solve_dense)
        fine = projected.solve(indices, solve_dense)
        # Two gains that lack the same direction agree without being right.
        improved, dropped = IMPROVEMENT * basis.dropped <= dropped, basis.dropped
        tolerance = basis.tolerance / STEP
        del projected, basis
        size = np.abs(fine.K)
        truncation = np.maximum(SAFETY * np.abs(fine.K - coarse.K), dropped * size)
        deviation = truncation + fine.deviation + members.rounding * size
        settled = (improved or dropped <= COMPLETE) and bool(attempt or not members.delicate)
        yield replace(fine, deviation=deviation), settled


class _Projected:
    """The extended equation on a basis of the stable members, beside the members kept whole."""

    def __init__(
        self, problem: Problem, members: StableMembers, whole: Equation, V: np.ndarray
    ) -> None:
        self.cost, self.members, self.whole, self.V = problem.cost, members, whole, V
        parts = map_chunks(self._project, len(self.V), self.V[0].size // PROJECTED_TOGETHER)
        self.A, self.B, self.Q, self.N, self.extension = (reduce(np.add, M) for M in zip(*parts))

    def _project(self, chunk: slice) -> tuple[np.ndarray, ...]:
        members, V = self.members, self.V[chunk]
        roots, original = members.root_weights[chunk], members.L_inverse[chunk].mT @ V

        def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.tensordot(left, right, ((0, 1), (0, 1)))

        return (
            summed(V, members.A[chunk] @ V),
            summed(V, members.B[chunk]),
            summed(original, self.cost.Q @ original),
            summed(original, roots * self.cost.N),
            summed(V, roots * members.L[chunk].mT),
        )

    def solve(self, directions: np.ndarray, solve_dense: DenseSolver) -> Solution:
        """Solve on some of the basis directions."""
        whole, size, square = self.whole, len(directions), np.ix_(directions, directions)
        # The stable members carry their discount already, and the equation will apply it again.
        A = (self.A[square] + whole.shift * np.eye(size)) / whole.factor
        small = solve_dense(
            replace(
                whole,
                A=scipy.linalg.block_diag(A, whole.A),
                B=np.vstack([self.B[directions] / whole.factor, whole.B]),
                Q=scipy.linalg.block_diag(symmetric(self.Q[square]), whole.Q),
                N=np.vstack([self.N[directions], whole.N]),
                weights=np.concatenate([np.ones(size), whole.weights]),
                extension=np.vstack([self.extension[directions], whole.extension]),
            )
        )
        assert small.gain is not None
        assert small.loop is not None
        blocks = self._member_gains(small.loop(), directions)
        # Exchange the projected members' share of K for the one that covers all their states.
        K = small.K - small.gain[:, :size] @ self.extension[directions] + blocks.sum(axis=0)
        return Solution(K, small.deviation, small.terms + np.abs(blocks).sum(axis=0), "krylov")

    def _member_gains(self, loop: Loop, directions: np.ndarray) -> np.ndarray:
        """Return each projected member's block of the extended gain, in the problem's states."""
        members, cost, discrete = self.members, self.cost, self.members.discrete
        closed = Doubling.of(loop.F[None], discrete, members.shift)
        if not closed.converged[0]:
            raise SolverFailure("found a closed-loop pole too near the stability boundary")
        to_loop = np.zeros((self.V.shape[2], len(loop.F)))
        to_loop[directions] = loop.basis[: len(directions)]

        def kernel(chunk: slice) -> np.ndarray:
            A, roots, back = members.A[chunk], members.root_weights[chunk], members.L_inverse[chunk]
            N = roots * (back @ cost.N)
            C = times(back @ cost.Q @ back.mT @ self.V[chunk], to_loop) - times(N, loop.gain)
            transposed = solve_sylvester(Doubling.of(A, discrete, members.shift), closed, C)
            BZ = times(transposed, loop.B).mT
            return roots * ((BZ @ A if discrete else BZ) + N.mT) @ members.L[chunk].mT

        entries = members.A.shape[1] * max(members.A.shape[1], len(loop.F))
        blocks = np.concatenate(map_chunks(kernel, len(self.V), entries))
        return np.linalg.inv(loop.input_weight) @ blocks
