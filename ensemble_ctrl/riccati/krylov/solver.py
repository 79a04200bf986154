"""The ensemble gain in time and memory linear in the members.

The stable modes of all members are projected onto a small basis V, and the others are kept as they
are. With the closed loop F and gain G of that small equation, the rows ``Z = V' X`` of the
extended solution obey ``F' Z + Z A + V' Q - G' N' = 0``, which splits by members and gives the
gain on *all* their states, reached by the input or not.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import starmap

import numpy as np

from ...numerics.linalg import EPS, joined_diagonally, symmetric, times
from ...numerics.lyapunov import Doubling, solve_sylvester
from ...numerics.parallel import map_chunks, map_factorizations
from ..equation import Equation, Loop, Solution, SolverFailure
from .kept import Kept, Modes
from .projection import StableMembers

#: The first basis's tolerance relative to K's, and what is accepted if that basis grows large.
FIRST, FIRST_IF_LARGE = 5e-3, 0.8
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
#: From this size on, the first two equations of stable members are solved on two threads.
SIDE_BY_SIDE = 64

DenseSolver = Callable[[Equation], Solution]


def solve(kept: Kept, solve_dense: DenseSolver) -> Solution:
    """Refine the basis until K has converged. ``solve_dense`` solves the small equations."""
    problem = kept.problem
    whole = problem.equation(np.flatnonzero(kept.whole))
    if kept.whole.all():
        return replace(solve_dense(whole), solver="krylov", X=None)
    if problem.truncation:
        members = StableMembers.of(kept)
        V = members.basis(problem.cost.R, problem.truncation, problem.truncation).V
        return _Projected(kept, members, whole, V).solve(
            np.arange(V.shape[2]), kept.modes, solve_dense
        )
    for solution, settled in _refinements(kept, whole, solve_dense):
        if settled and problem.error(solution) <= problem.tolerance:
            break
    return solution


def _refinements(
    kept: Kept, whole: Equation, solve_dense: DenseSolver
) -> Iterator[tuple[Solution, bool]]:
    """Yield gains on ever finer bases, and whether each one's error estimate can be trusted."""
    problem, solutions, dropped, slip = kept.problem, list[Solution](), 0.0, np.zeros(())
    tolerance, if_large = FIRST * problem.tolerance, FIRST_IF_LARGE * problem.tolerance
    for attempt in range(ATTEMPTS):
        # New coordinates each time, so that rounding shows even if the basis stays the same.
        members = StableMembers.of(kept, variant=attempt)
        basis = members.basis(problem.cost.R, tolerance, tolerance if attempt else if_large)
        projected = _Projected(kept, members, whole, basis.V)
        indices = np.arange(len(basis.importance))
        jobs = [(indices, kept.modes, solve_dense)]
        if not attempt:
            leading = basis.importance > STEP * basis.tolerance
            dropped = basis.importance[~leading].max(initial=basis.dropped)
            # The reversed order makes the two solutions round differently, even on equal bases.
            jobs.insert(0, (indices[leading][::-1], kept.modes, solve_dense))
        if len(indices) >= SIDE_BY_SIDE and not kept.counts.any():
            solutions += map_factorizations(projected.solve, jobs, 1)
        else:
            solutions += starmap(projected.solve, jobs)
        coarse, fine = solutions[-2:]
        if not attempt and kept.modes.owner.size:
            perturbed = projected.solve(jobs[0][0], kept.perturbed(), solve_dense)
            slip = SAFETY * (np.abs(perturbed.K - coarse.K) + EPS * coarse.terms)
            if problem.error(replace(coarse, deviation=slip)) > problem.tolerance:
                raise SolverFailure("would leave K to the rounding of that split")
        # Two gains that lack the same direction agree without being right.
        improved, dropped = IMPROVEMENT * basis.dropped <= dropped, basis.dropped
        tolerance = basis.tolerance / STEP
        del projected, basis
        size = np.abs(fine.K)
        truncation = np.maximum(SAFETY * np.abs(fine.K - coarse.K), dropped * size)
        deviation = truncation + fine.deviation + members.rounding * size + slip
        settled = (improved or dropped <= COMPLETE) and bool(attempt or not members.delicate)
        yield replace(fine, deviation=deviation), settled


class _Projected:
    """The extended equation on a basis of the stable modes, then kept modes, then whole members."""

    def __init__(self, kept: Kept, members: StableMembers, whole: Equation, V: np.ndarray) -> None:
        self.cost = kept.problem.cost.take(np.flatnonzero(~kept.whole))
        self.members, self.whole, self.V = members, whole, V
        self.inputs, self.place = kept.problem.discounted.B, np.cumsum(~kept.whole) - 1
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
            summed(original, self.cost.take(chunk).Q @ original),
            summed(original, roots * self.cost.N),
            summed(V, roots * members.L[chunk].mT),
        )

    def solve(self, directions: np.ndarray, modes: Modes, solve_dense: DenseSolver) -> Solution:
        """Solve on some of the basis directions."""
        whole, size, square = self.whole, len(directions), np.ix_(directions, directions)
        owners = self.place[modes.owner]
        left = self.members.root_weights[owners, 0] * modes.left
        B = np.vstack([self.B[directions], np.einsum("kn,knm->km", left, self.inputs[modes.owner])])
        # The cost couples each kept mode with the rest of its member.
        weighted = (modes.right[:, None] @ self.cost.take(owners).Q)[:, 0]
        coupling, across = np.empty(left.shape), np.empty((len(left), size))
        for k, owner in enumerate(owners):
            coupling[k] = self.members.L_inverse[owner] @ weighted[k]
            across[k] = (coupling[k] @ self.V[owner])[directions]
        among = (owners[:, None] == owners) * (weighted @ modes.right.T)
        Q = np.block([[self.Q[square], across.T], [across, among]])
        N = self.members.root_weights[owners, 0] * modes.right @ self.cost.N
        # These carry their discount already, and the equation will apply it again.
        A = joined_diagonally(self.A[square], modes.A) + whole.shift * np.eye(len(B))
        small = solve_dense(
            replace(
                whole,
                A=joined_diagonally(A / whole.factor, whole.A),
                B=np.vstack([B / whole.factor, whole.B]),
                Q=joined_diagonally(symmetric(Q), whole.Q),
                N=np.vstack([self.N[directions], N, whole.N]),
                weights=np.concatenate([np.ones(len(B)), whole.weights]),
                extension=np.vstack([self.extension[directions], left, whole.extension]),
            )
        )
        assert small.gain is not None
        assert small.loop is not None
        blocks = self._member_gains(small.loop(), directions, owners, coupling)
        # Exchange the projected modes' share of K for the one that covers all their states.
        K = small.K - small.gain[:, :size] @ self.extension[directions] + blocks.sum(axis=0)
        return Solution(K, small.deviation, small.terms + np.abs(blocks).sum(axis=0), "krylov")

    def _member_gains(
        self, loop: Loop, directions: np.ndarray, owners: np.ndarray, coupling: np.ndarray
    ) -> np.ndarray:
        """Return the stable modes' blocks of the extended gain, in the problem's states."""
        members, cost, discrete = self.members, self.cost, self.members.discrete
        closed = Doubling.of(loop.F[None], discrete, members.shift)
        if not closed.converged[0]:
            raise SolverFailure("found a closed-loop pole too near the stability boundary")
        to_loop = np.zeros((self.V.shape[2], len(loop.F)))
        to_loop[directions] = loop.basis[: len(directions)]

        def kernel(chunk: slice) -> np.ndarray:
            A, roots, back = members.A[chunk], members.root_weights[chunk], members.L_inverse[chunk]
            N = roots * (back @ cost.N)
            C = times(back @ cost.take(chunk).Q @ back.mT @ self.V[chunk], to_loop) - times(
                N, loop.gain
            )
            for k in np.flatnonzero((chunk.start <= owners) & (owners < chunk.stop)):
                C[owners[k] - chunk.start] += np.outer(coupling[k], loop.basis[len(directions) + k])
            BZ = solve_sylvester(Doubling.of(A, discrete, members.shift), closed, C, loop.B).mT
            return roots * ((BZ @ A if discrete else BZ) + N.mT) @ members.L[chunk].mT

        entries = members.A.shape[1] * max(members.A.shape[1], len(loop.F))
        blocks = np.concatenate(map_chunks(kernel, len(self.V), entries))
        return np.linalg.inv(loop.input_weight) @ blocks
