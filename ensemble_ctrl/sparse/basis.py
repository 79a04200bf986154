"""One basis for all sparse members, grown from their responses, and the members projected on it.

This is a Galerkin projection on a rational Krylov space: the span of ``(s E - A)^-1 B`` and its
adjoint at some shifts s (Benner, Gugercin and Willcox, 2015).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array

from ..numerics.linalg import EPS, frobenius, symmetric
from ..numerics.parallel import map_factorizations
from ..support.progress import tick
from .pencil import Pencil, Resolvent, all_equal, is_symmetric
from .resonance import Resonance, find_resonance, growth_error
from .snapshots import NOISE, Member, candidates, next_shift, snapshots, uncovered_frequency

#: Random combinations of one stage that drive the next.
FEEDS = 6
#: Snapshots in a row that a basis must hold before it has seen them.
TRIALS = 5
#: The first shifts spread over this range, relative to the fast modes.
FIRST_SHIFTS = 1e-4, 1e-1
#: The weight of each stage. From the third on, they act on the differences between the members. The
#: fourth is a tuned gain's gradient, and the last is Newton's step for that: the Hessian is the
#: Gramian under white noise, which is about the inverse of the mean A.
STAGES = 1.0, 1.0, 0.1, 0.1, 0.1
#: Directions are remembered down to this part of the importance that is asked for.
RESERVE = 0.3
#: Numbers in the snapshots that are held at once: 250 MB.
BATCH_ENTRIES = 2**25
#: Resonances whose eigenvectors are held at once.
BATCH_MODES = 16
#: A shift beside an unstable pole overstates that mode's part of a stage by up to this factor.
OVERSTATED = 1e3


@dataclass(frozen=True)
class Reduced:
    """Members ``z' = A z + sources u`` with the cost ``z' Q z``, for ``x = U coordinates z``."""

    A: np.ndarray
    sources: np.ndarray
    Q: np.ndarray
    coordinates: np.ndarray
    #: About the importance of the weightiest direction that was left out.
    missing: float

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[1]


class Basis:
    """Rows U, orthonormal in the members' mean E, and each stage's snapshots in terms of them.

    The snapshots are kept as ``factors``: orthogonal columns, the longest first.
    """

    def __init__(
        self,
        members: Sequence[Member],
        fixed: np.ndarray,
        stages: int,
        n_jobs: int | None,
        rows: np.ndarray,
    ) -> None:
        self.members, self.n_jobs, self.random = members, n_jobs, np.random.default_rng(0)
        #: The factors by which the members' equations were balanced.
        self.rows = rows
        masses = [member.pencil.E for member in members]
        shared = all_equal(*masses)
        M = masses[0] if shared else sum(masses[1:], masses[0]) / len(masses)
        self.M, plain = csc_array((M + M.T) / 2), shared and is_symmetric(M)
        self._inverse = None if plain else self._inverse_mass
        self.U, self.factors = np.zeros((0, len(fixed))), [np.zeros((0, 0))] * stages
        self._absorb(fixed / np.sqrt(np.sum(fixed * (self.M @ fixed), axis=0)), np.sqrt(EPS))
        #: The number of leading rows that every reduced model has.
        self.fixed = len(self.U)
        self.shifts = np.zeros((0, len(members)), dtype=complex)
        #: The most that each sweep's snapshots had outside the basis, relatively.
        self._novelties = [1.0]
        #: Whether the last still had resonances to visit.
        self.exploring = False
        #: The weightiest part of any snapshot that was not kept.
        self._forgotten = 0.0
        #: The resonances that matter, each with its share of the costate.
        self._resonances: dict[tuple[int, complex], tuple[Resonance, float]] = {}
        #: Their weighted eigenvectors, in terms of U.
        self._modes = np.zeros((0, 0))
        #: For each member and resonance, the importance of what U lacks of it.
        self._lacking = {
            (index, complex(pole)): math.inf
            for index, member in enumerate(members)
            for pole in member.stable.resonances
        }
        self._projected = np.zeros((3, len(members), 0, 0))

    @cached_property
    def _inverse_mass(self) -> Resolvent:
        return Resolvent(Pencil.open(0 * self.M, self.M), 1.0)

    @cached_property
    def _mean_A(self) -> csc_array:
        first, *others = (member.pencil.A / len(self.members) for member in self.members)
        return sum(others, first)

    @property
    def truncation_error(self) -> float:
        """The most that the basis lacked of the last few snapshots or dropped, relatively."""
        return max(self._forgotten, *self._novelties[-math.ceil(TRIALS / len(self.members)) :])

    @property
    def least_damping(self) -> float:
        """About the least damping ratio of a resonance that matters, under an optimal gain."""
        ratios = (mode.rate / abs(mode.poles[0]) for mode, _ in self._resonances.values())
        return min(ratios, default=math.inf)

    def sweep(self, importance: float) -> None:
        """Take one more shift on each member, which also tests the basis so far."""
        shifts = self._next_shifts(importance)
        self._novelties.append(0.0)
        self._forgotten = min(self._forgotten, RESERVE * importance)
        step = max(
            1,
            BATCH_ENTRIES
            // (self.U.shape[1] * (self.members[0].sources.shape[1] + FEEDS * len(self.factors))),
        )
        for start in range(0, len(shifts), step):
            tick(f"reducing, basis of {len(self.U)}")
            batch = self.members[start : start + step]
            jobs = list(zip(batch, shifts[start:], self._feeds(len(batch))))
            stages = list(zip(*map_factorizations(snapshots, jobs, self.n_jobs)))
            if len(self.factors) == len(STAGES):
                stages.append(tuple(self._inverse_mass(self._mean_A @ Y) for Y in stages[-1]))
            for stage, blocks in enumerate(stages):
                if stage and self._inverse:  # a gain is E' times the costate, and we read it by M
                    blocks += tuple(self._inverse(m.pencil.E.T @ Y) for m, Y in zip(batch, blocks))
                self._learn(stage, np.hstack(blocks), RESERVE * importance / STAGES[stage])
        if not len(self.U):  # nothing excites the members, so any one direction will do
            self._absorb(np.ones((self.U.shape[1], 1)), 0.0)
            self.fixed = 1
        self.shifts = np.vstack([self.shifts, shifts])

    def add_resonances(self, importance: float) -> bool:
        """Add the eigenvectors of some resonances if they matter. Tell whether any were due."""
        due = [key for key, lack in self._lacking.items() if lack > importance][:BATCH_MODES]
        if not due:
            return False
        tick(f"resonances, basis of {len(self.U)}")
        jobs = [(self.members[index], pole, self.rows) for index, pole in due]
        units, least = self._stage_sizes(), RESERVE * importance
        for key, (mode, right, left) in zip(
            due, map_factorizations(find_resonance, jobs, self.n_jobs)
        ):
            shares, pencil = mode.sizes / units, self.members[key[0]].pencil
            self._lacking[key] = share = float(shares.max())
            if share > least:
                gain = [self._inverse(pencil.E.T @ left)] if self._inverse else []
                weight = min(mode.weight(share, importance, pencil.speed()), least / NOISE)
                along, rest = self._absorb(weight * np.hstack([right, left, *gain]), least)
                self._modes = np.hstack([self._padded(self._modes), along])
                self._resonances[key] = mode, min(1.0, shares[1:].max())
                self._lacking[key] = min(rest, importance)  # any more is rounding
        return True

    def resonance_error(self, small: Reduced) -> float:
        """Return the most that a result may be off because a reduced resonance is."""
        poles = {i: np.linalg.eigvals(small.A[i]) for i in {i for i, _ in self._resonances}}
        errors = (
            share * mode.error(poles[index])
            for (index, _), (mode, share) in self._resonances.items()
        )
        growth = map(growth_error, self.members, small.A, small.sources, small.Q)
        return float(max([*errors, *growth]))

    def _stage_sizes(self) -> np.ndarray:
        """Return the norm of the response, and both `gain_sizes` of the costate."""
        scale = np.where(np.arange(len(self.U)) < self.fixed, 1 / OVERSTATED, 1)[:, None]
        response, costate = (scale * self._padded(Z) for Z in self.factors[:2])
        sizes = np.append(_size(response), self.gain_sizes(costate.T[None]))
        return np.where(sizes > 0, sizes, 1.0)

    def _padded(self, Z: np.ndarray) -> np.ndarray:
        """Return coordinates in earlier rows as such in the present ones."""
        return np.pad(Z, ((0, len(self.U) - len(Z)), (0, 0)))

    def _next_shifts(self, importance: float) -> list[complex]:
        count = len(self.members)
        if not len(self.shifts):
            spread = np.geomspace(*FIRST_SHIFTS, count + 2)[1:-1]
            return [complex(x * member.pencil.speed()) for x, member in zip(spread, self.members)]
        small = self.reduced(max(importance, self._novelties[-1] / 100))
        feed, shifts = small.coordinates.T @ self._factor(0), list[complex]()
        R = (member.R for member in self.members)
        jobs = [(*parts, feed) for parts in zip(small.A, small.sources, small.Q, R)]
        self.exploring = False
        for index, found in enumerate(map_factorizations(candidates, jobs, 1)):
            used = np.append(self.shifts, shifts)
            shares = np.where(np.arange(len(used)) % count == index, 1, 1 / count)
            shift, due = next_shift(*found, used, shares, importance)
            if not due and (
                unseen := uncovered_frequency(self.members[index], self.shifts[:, index], found[0])
            ):
                shift, due = unseen, True
            shifts.append(shift)
            self.exploring |= due
        return shifts

    def _factor(self, stage: int) -> np.ndarray:
        """Return a stage's snapshots in the present rows, scaled to norm one."""
        Z = self.factors[stage]
        return self._padded(Z) / (_size(Z[:, :1]) or 1.0)

    def _feeds(self, count: int) -> list[list[np.ndarray | None]]:
        """Return for so many members a random sample of each stage that drives one, or None."""
        feeds = []
        for Z in map(self._factor, range(min(len(self.factors), len(STAGES) - 1) - 1)):
            mixed = self.random.standard_normal((count * FEEDS, Z.shape[1])) @ Z.T / np.sqrt(FEEDS)
            feeds.append([X.T.copy() if Z.any() else None for X in np.split(mixed @ self.U, count)])
        return list(map(list, zip(*feeds)))

    def _learn(self, stage: int, X: np.ndarray, importance: float) -> None:
        old, known = self.factors[stage], len(self.U)
        size = max(_size(old[:, :1]), np.sqrt(np.sum(X * (self.M @ X), axis=0).max(initial=0.0)))
        along, rest = self._absorb(X, max(importance, NOISE) * size)
        Z = np.hstack([self._padded(old), along])
        left, values, _ = np.linalg.svd(Z, full_matrices=False)
        self.factors[stage] = left * values
        unit = STAGES[stage] / (values.max(initial=0.0) or 1.0)
        self._forgotten = max(self._forgotten, unit * rest)
        self._novelties[-1] = max(self._novelties[-1], unit * rest, unit * _size(along[known:]))

    def _absorb(self, X: np.ndarray, threshold: float) -> tuple[np.ndarray, float]:
        """Append X's directions above a threshold. Return its coordinates, and the rest's size."""
        along = self.U @ (self.M @ X)
        rest = X - self.U.T @ along
        while True:
            # The Gram matrix resolves half the digits, so each pass takes the leading directions.
            values, mixing = np.linalg.eigh(rest.T @ (self.M @ rest))
            sizes = np.sqrt(np.maximum(values, 0.0))
            floor = EPS ** (1 / 3) * sizes.max(initial=0.0)
            keep = sizes > max(threshold, floor)
            new = self._orthonormal(rest @ (mixing[:, keep] / sizes[keep]))
            self.U, part = np.vstack([self.U, new]), (self.M @ new.T).T @ rest
            along = np.vstack([along, part])
            if floor <= threshold or not len(new):
                return along, float(sizes[~keep].max(initial=0.0))
            rest = rest - new.T @ part

    def _orthonormal(self, X: np.ndarray) -> np.ndarray:
        """Return rows for nearly orthonormal columns, without those that U turns out to hold."""
        X = X - self.U.T @ (self.U @ (self.M @ X))
        values, mixing = np.linalg.eigh(X.T @ (self.M @ X))
        return (mixing[:, values > 0.5] / np.sqrt(values[values > 0.5])).T @ X.T

    def importances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions besides the fixed ones, by falling importance, and that."""
        stages = [weight * self._factor(k) for k, weight in enumerate(STAGES[: len(self.factors)])]
        stages.append(self._padded(self._modes))
        return np.linalg.svd(np.hstack(stages)[self.fixed :], full_matrices=False)[:2]

    def gain_sizes(self, gains: np.ndarray) -> np.ndarray:
        """Return the norms of a stack of gains on U: with the balanced E, and with the user's."""
        X = np.concatenate(gains) @ self.U
        users = (X.T * self.rows[:, None] * (self.M @ X.T)).sum(axis=0).reshape(len(gains), -1)
        return np.append(frobenius(gains), np.sqrt(users.sum(axis=1)))

    def vectors(self, small: Reduced) -> np.ndarray:
        """Return the columns V of ``x = V z``. ``V' M`` takes x to z."""
        return self.U.T @ small.coordinates

    def reduced(self, importance: float) -> Reduced:
        """Project on the fixed directions and those above an importance, and on one at least."""
        directions, values = self.importances()
        kept = directions[:, : max(int((values > importance).sum()), not self.fixed)]
        P = scipy.linalg.block_diag(np.eye(self.fixed), kept)
        A, E, Q = P.T @ self._updated() @ P
        sources = P.T @ (self.U @ np.array([member.sources for member in self.members]))
        if self._inverse:
            A, sources = np.linalg.solve(E, A), np.linalg.solve(E, sources)
        lacking = (lack for lack in self._lacking.values() if lack < math.inf)
        missing = max([self.truncation_error, *values[kept.shape[1] :], *lacking])
        return Reduced(A, sources, symmetric(Q), P, missing if len(P.T) < len(self.U.T) else 0.0)

    def _updated(self) -> np.ndarray:
        """Return each member's A, E and Q on U, computing only the entries of new rows."""
        known, U, first = self._projected.shape[-1], self.U, self.members[0]
        if len(U) == known:
            return self._projected
        new, added = np.ascontiguousarray(U[known:].T), (0, len(U) - known)
        self._projected = np.pad(self._projected, ((0, 0), (0, 0), added, added))
        common = U @ first.weighted(new)

        def fill(member: Member, A: np.ndarray, E: np.ndarray, Q: np.ndarray) -> None:
            pencil = member.pencil
            A[:, known:] = U @ pencil.times(new)
            A[known:, :known] = pencil.times(new, transposed=True).T @ U[:known].T
            if self._inverse:
                E[:, known:] = U @ (pencil.E @ new)
                E[known:, :known] = (pencil.E.T @ new).T @ U[:known].T
            Q[:, known:] = common if member.terms is first.terms else U @ member.weighted(new)
            Q[known:, :known] = Q[:known, known:].T

        map_factorizations(fill, list(zip(self.members, *self._projected)), 1)
        return self._projected


def _size(M: np.ndarray) -> float:
    return float(np.linalg.norm(M, 2)) if M.size else 0.0
