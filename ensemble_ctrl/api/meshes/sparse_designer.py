"""The steps of a sparse design: reduce until K has converged, and check the full members."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...analysis.stability.hautus import list_modes
from ...design.found_gain import FoundGain
from ...design.riccati_gains import ensemble_gain
from ...errors import (
    AccuracyWarning,
    IllConditionedError,
    NoStabilizingGainError,
    NotStabilizableError,
    warn,
)
from ...numerics.linalg import EPS
from ...numerics.parallel import map_factorizations, read_jobs
from ...problem.arrays import nonnegative
from ...problem.cost import Cost
from ...problem.stack import Stack, is_shared, repeated
from ...sparse.basis import STAGES, Basis, Reduced
from ...sparse.convergence import Converged, converged
from ...sparse.pencil import Pencil
from ...sparse.rightmost import MAX_VECTORS
from ...sparse.snapshots import Member, state_term
from ...sparse.sparse_law import SparseLaw
from ...sparse.sparse_modes import UnstablePart, faulty_modes, unreached_modes, unstable_part
from ...sparse.sparse_report import SparseReport
from ...sparse.sparse_stack import SparseStack
from ...support.progress import tick
from ...support.text import name_members
from ...tuning.reduced_gain import ReducedTuner, own_optima
from ...tuning.request import Request
from ..results.sparse_design import SparseDesign

T = TypeVar("T")

#: The least tolerance: below it the rounding of a sparse solve decides.
FINEST = 1e-9
#: The share of the tolerance that the reduced Riccati equation may use up, and rounding too.
SOLVER_SHARE = 0.05
#: A limit or a decay rate excuses a tuner that misses tol, but not beside a resonance this light.
UNDAMPED = 1e-4
#: A tuner's last step may exceed tol by chance, but not this part of K.
UNSETTLED = 1e-2


class SparseDesigner:
    """Sparse members, a cost and a tolerance. `SparseEnsemble` documents the arguments."""

    def __init__(
        self,
        stack: SparseStack,
        Q: object,
        R: object,
        tol: object,
        n_jobs: object,
        x0: object = None,
    ) -> None:
        self.stack, self.cost, self.starts = stack, stack.make_cost(Q, R), stack.make_starts(x0)
        self.tol, self.n_jobs = nonnegative(tol, "tol"), read_jobs(n_jobs)
        if not FINEST <= self.tol < 1:
            raise ValueError(f"tol must be at least {FINEST:g} and below 1, not {self.tol:g}")

    def report(self, law: SparseLaw) -> SparseReport:
        """Check a feedback on the full members."""
        return SparseReport._of(self.stack, law, self.cost, self.starts, self.tol, self.n_jobs)

    def extended(self) -> SparseDesign:
        """Design the paper's gain."""
        parts = self._unstable_parts()
        if modes := faulty_modes(parts):
            raise NotStabilizableError(
                f"the ensemble gain does not exist, because the ensemble is not stabilizable:\n"
                f"{list_modes(tuple(modes))}\nOne signal cannot steer the members' copies of such "
                "a mode apart. Try tune_lqr, which has no such limit.",
                modes,
            )

        stable = not any(len(part.A) for part in parts.values())

        def solve(small: Reduced) -> FoundGain:
            # Where two bases are compared, that also shows what the solver's own leaves out.
            return ensemble_gain(
                *self._dense(small),
                tolerance=SOLVER_SHARE * self.tol,
                truncation=small.missing / 2,
                exists=stable,
            )

        basis = self._basis(parts, stages=2)
        found = converged(
            basis, solve, _gain, self.tol, "K", basis.gain_sizes, share=1 - 2 * SOLVER_SHARE
        )
        # Both bases have the same unstable modes, so no comparison shows the rounding of those.
        rounding = max(part.radius / (part.scale or 1) for part in parts.values())
        error = found.error + found.result.error + rounding * (found.result.cancellation or 0)
        if error > self.tol:
            raise IllConditionedError(
                f"K is a sum of blocks {found.result.cancellation:.0e} times its size, so rounding "
                f"may move it by {error:.0e}, which is more than tol. Raise tol, or use "
                "tune_lqr or fewer unstable members."
            )
        K, found = _lifted(basis, found), replace(found, error=error)
        del basis
        design = self._checked(K, found)
        design.report._warn_if_unstable("ensemble_lqr")
        return design

    def tuned(self, request: Request) -> SparseDesign:
        """Tune a gain on the members' true cost."""
        K, found = self._tuned_gain(request)
        report = (design := self._checked(K, found)).report
        failed = np.union1d(report.unstable, np.flatnonzero(report.decay_rate < request.rate))
        if failed.size:
            raise NoStabilizingGainError(
                f"the tuned gain serves the reduced members, but leaves {name_members(failed)} "
                f"{'too slow' if report.stable else 'unstable'} at full size (slowest decay rate "
                f"{report.decay_rate.min():.6g}). The inputs hardly reach that mode; "
                f"{'lower decay_rate, or ' * bool(request.rate)}add or move an actuator.",
                K,
                failed,
            )
        return design

    def _tuned_gain(self, request: Request) -> tuple[np.ndarray, Converged[FoundGain]]:
        try:
            basis = self._basis(self._unstable_parts(), stages=len(STAGES))
        except NotStabilizableError as error:
            raise NoStabilizingGainError(str(error), None, error.modes[0].members) from None
        tuner, m = ReducedTuner(request, self.tol), self.stack.m
        light = UNDAMPED if request.rate or request.limits else math.inf

        def solve(small: Reduced) -> FoundGain:
            # Beside a resonance's large cost it may stall at the last gain, and so seem converged.
            if basis.least_damping < light:
                tuner.last = None
            starts = small.sources[..., m * (self.starts is not None) :]
            return tuner.tuned(*self._dense(small), starts, small.coordinates)

        found = converged(basis, solve, _gain, self.tol, "K", basis.gain_sizes)
        found = replace(found, error=float(np.fmax(found.error, found.result.error)))
        if basis.least_damping < light and found.result.converged and found.error > self.tol:
            raise IllConditionedError(
                "a lightly damped mode makes up so much of the cost that tuning settles K only to "
                f"{found.error:.0e}, which is more than tol. Raise tol, give the model its "
                "damping, or use ensemble_lqr."
            )
        if request.smooth and found.result.converged and found.error > max(self.tol, UNSETTLED):
            warn(
                f"the cost hardly depends on K, so tuning settles K only to {found.error:.0e}. The "
                "cause is a large R, or a very slow mode. ensemble_lqr has no such limit.",
                AccuracyWarning,
            )
        return _lifted(basis, found), found

    def reduced(self) -> tuple[Stack, np.ndarray, np.ndarray]:
        """Return members whose own LQR gains have converged, the basis V, and its left inverse."""
        basis = self._basis(self._unstable_parts(), stages=2)
        small = converged(
            basis,
            lambda small: own_optima(*self._dense(small))[0],
            lambda gains, small: gains @ small.coordinates.T,
            self.tol,
            "a member's own LQR gain",
            basis.gain_sizes,
        ).reduced
        stack, V = self._dense(small)[0], basis.vectors(small)
        projection = (basis.M @ V).T
        if (basis.rows != 1).any():  # back to states that are orthonormal in the user's E
            values, U = np.linalg.eigh(projection @ (V / basis.rows[:, None]))
            root = np.sqrt(np.maximum(values, EPS * values[-1]))
            to, back = root[:, None] * U.T, U / root
            stack = replace(stack, A=to @ stack.A @ back, B=to @ stack.B)
            V, projection = V @ back, to @ projection
        return self._with_sensors(stack, V), V, projection

    def on_reduced(
        self, solve: Callable[[Stack], T], watched: Callable[[T], np.ndarray], what: str
    ) -> T:
        """Return a result on reduced members with sensors, once some figures have `converged`."""
        basis = self._basis(self._unstable_parts(stabilizable=False), stages=2)

        def solved(small: Reduced) -> T:
            return solve(self._with_sensors(self._dense(small)[0], basis.vectors(small)))

        return converged(basis, solved, lambda result, _: watched(result), self.tol, what).result

    def _with_sensors(self, stack: Stack, V: np.ndarray) -> Stack:
        if not (outputs := [C @ V for C in self.stack.C]):
            return stack
        C = np.array(outputs) if len(outputs) > 1 else repeated(outputs[0], len(stack))
        return replace(stack, C=C, D=repeated(np.zeros((self.stack.p, stack.m)), len(stack)))

    def _unstable_parts(self, *, stabilizable: bool = True) -> dict[int, UnstablePart]:
        """Return those of the distinct members. Raise if one is not ``stabilizable`` on its own."""
        stack, members = self.stack, sorted(set(self.stack.originals))
        tick("seeking unstable modes")
        jobs = [(Pencil.open(stack.A[i], stack.mass(i)), stack.B[i], i) for i in members]
        parts = dict(zip(members, map_factorizations(unstable_part, jobs, self.n_jobs)))
        if stabilizable and (modes := unreached_modes(parts)):
            raise NotStabilizableError(
                f"the ensemble is not stabilizable:\n{list_modes(modes)}\nNo gain of any kind "
                "moves such a mode. Check A and B, or add or move an actuator.",
                modes,
            )
        if unfinished := [i for i, part in parts.items() if part.stable.unfinished]:
            warn(
                f"the search for lightly damped modes of {name_members(unfinished)} did not settle "
                f"within {MAX_VECTORS} vectors, so the result may miss one by more than tol. Give "
                "the fast modes their damping, or leave them out of the model.",
                AccuracyWarning,
            )
        return parts

    def _basis(self, parts: dict[int, UnstablePart], stages: int) -> Basis:
        stack, members = self.stack, []
        terms = [
            (state_term(stack, i, self.cost, stack.n),) for i in range(len(stack.C or stack.E))
        ]
        rows = self._balancing()
        for i, (A, B) in enumerate(zip(stack.A, rows[:, None] * stack.B)):
            pencil = Pencil.open(A, stack.mass(i)).weighted(rows)
            sources = B if self.starts is None else np.hstack([B, pencil.E @ self.starts])
            part = parts[stack.originals[i]]
            known = np.linalg.eigvals(part.A), part.stable
            members.append(Member(pencil, sources, terms[i % len(terms)], self.cost.R, *known))
        modes = [X for part in parts.values() for X in (part.right, part.left / rows[:, None])]
        return Basis(members, np.hstack(modes), stages, self.n_jobs, rows)

    def _balancing(self) -> np.ndarray:
        """Balance the mean member, in a loop from what the cost sees to what the inputs drive."""
        stack, cost = self.stack, self.cost
        A, E = (sum(map(abs, each[1:]), abs(each[0])) / len(each) for each in (stack.A, stack.E))
        seen = cost.Q[0, 0] * E.diagonal()
        if stack.C:
            seen = np.mean([cost.Q.diagonal() @ C.power(2) for C in stack.C], axis=0)
        driven = (stack.B**2 / cost.R.diagonal()).mean(axis=0).sum(axis=1, keepdims=True)
        return Pencil(A, E, np.sqrt(driven), np.sqrt(seen)[None]).balancing()

    def _dense(self, small: Reduced) -> tuple[Stack, Cost]:
        m, n, weights = self.stack.m, small.order, self.stack.weights
        C, D = (repeated(M, len(weights)) for M in (np.eye(n), np.zeros((n, m))))
        cost = Cost(small.Q[0] if is_shared(small.Q) else small.Q, self.cost.R, np.zeros((n, m)))
        return Stack(small.A, small.sources[..., :m], C, D, weights, 0), cost

    def _checked(self, K: np.ndarray, found: Converged[FoundGain]) -> SparseDesign:
        small, report = found.result, self.report(SparseLaw.of_states(K))
        return SparseDesign(
            K,
            report,
            small.method,
            found.error,
            found.reduced.order,
            small.converged,
            small.notes,
            small.limits,
        )


def _gain(found: FoundGain, small: Reduced) -> np.ndarray:
    return (found.K @ small.coordinates.T)[None]


def _lifted(basis: Basis, found: Converged[FoundGain]) -> np.ndarray:
    return np.ascontiguousarray((basis.M @ (basis.vectors(found.reduced) @ found.result.K.T)).T)
