"""Loops broken at the plant input, with any dead time: their peaks and their crossover.

Everything comes from the complementary sensitivity without dead time, whose poles are those of a
closed loop. So no response is infinite at an integrator or an undamped mode.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...numerics.frequency_response import NOISE, Responses
from ...numerics.linalg import inverse
from ...numerics.sweep import beside, highest, padded, split, unresolved
from .crossings import PIECES, Crossings
from .exact_paths import AnyResponses, Interconnections
from .interconnection import FINE
from .matrix_sizes import (
    largest_gain,
    linearized_gain,
    linearized_rough_mu,
    mu,
    rough_mu,
    smooth_mu,
)
from .winding import resolved

#: Phases of an unresolved dead time that are tried for several inputs. For one, the worst is known.
PHASES = 64
#: Times that the step with the crossover is split, and into how many pieces.
CROSSOVER_ZOOMS, CROSSOVER_PIECES = 8, 8


class Measure(NamedTuple):
    """The ``size`` of ``S - centre I``, and a ``rough`` one for a search."""

    centre: float
    size: Callable[[np.ndarray], np.ndarray] = largest_gain
    rough: Callable[[np.ndarray], np.ndarray] = largest_gain
    #: Returns the rough size, and G such that it changes by ``Re trace(G dM)``.
    linearized: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] = linearized_gain
    #: Whether the size is mu, which no scaling of the inputs changes.
    structured: bool = False
    #: Where the rough size is costly: a quick upper bound, for frequencies far from the peak.
    bound: Callable[[np.ndarray], np.ndarray] | None = None

    @classmethod
    def mu(cls, centre: float, columns: list[int], rows: list[int]) -> Measure:
        """Return the bound on mu for full complex blocks, which zeros make square."""
        structure = tuple(map(max, rows, columns))
        if len(structure) == 1:
            return cls(centre)
        left, right = (
            scipy.linalg.block_diag(*map(np.eye, structure, sizes)) for sizes in (rows, columns)
        )

        def size(M: np.ndarray) -> np.ndarray:
            return mu(left @ M @ right.T, structure)

        def osborne_bound(M: np.ndarray) -> np.ndarray:
            return rough_mu(left @ M @ right.T, structure)

        def linearized(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            bound = smooth_mu if len(left) > 2 else linearized_rough_mu
            value, gradient = bound(left @ M @ right.T, structure)
            return value, right.T @ gradient @ left

        if len(left) <= 2:  # Osborne's bound is then mu itself
            return cls(centre, size, osborne_bound, linearized, True)
        return cls(centre, size, lambda M: linearized(M)[0], linearized, True, osborne_bound)


#: The largest singular value: of any response, of S, and of ``I - S``.
GAIN, SENSITIVITY, COMPLEMENTARY = Measure(0.0), Measure(0.0), Measure(1.0)
DISK = Measure(0.5, mu, rough_mu, linearized_rough_mu, True)


@dataclass(frozen=True)
class Sensitivities:
    """Some members' complementary sensitivities without their dead times, and those."""

    loops: AnyResponses
    delay: np.ndarray

    @classmethod
    def of(
        cls,
        A: np.ndarray,
        B: np.ndarray,
        C: np.ndarray,
        D: np.ndarray,
        dt: float,
        delay: np.ndarray,
    ) -> Sensitivities:
        """Close stacks of open loops."""
        H = inverse(np.eye(D.shape[-1]) + D)
        return cls(Responses.of(A - B @ H @ C, B @ H, H @ C, H @ D, dt), delay)

    @cached_property
    def _resolved(self) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.loops, Interconnections):
            return self.loops.frequencies(), np.array([each.stable for each in self.loops.members])
        if self.delay.any():
            return resolved(self.loops, self.delay)
        return self.loops.frequencies(), np.ones(len(self.loops), dtype=bool)

    @property
    def omega(self) -> np.ndarray:
        """A sweep that resolves each member."""
        return self._resolved[0]

    @property
    def stable(self) -> np.ndarray:
        """The verdict on the members that have a dead time or data. The others' means nothing."""
        return self._resolved[1]

    @cached_property
    def _swept(self) -> np.ndarray:
        return self.loops.at(1j * self.omega)

    def at(self, omega: np.ndarray) -> np.ndarray:
        """Return S, for one row of frequencies or one per member."""
        return _delayed(self.loops.at(1j * omega), np.exp(-1j * omega * self.delay[:, None]))

    def peak(self, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
        """Return each member's peak over frequency, and where it is."""
        fast = beside(unresolved(self.omega, self.delay))
        centre = measure.centre * np.eye(self.loops.D.shape[-1])

        def heights(T: np.ndarray, turns: np.ndarray, fast: np.ndarray) -> np.ndarray:
            z = np.exp(-1j * turns)
            if (fast := np.broadcast_to(fast, z.shape)).any():
                z[fast] = _worst_phase(T[fast], lambda S: measure.rough(S - centre))
            return np.nan_to_num(measure.size(_delayed(T, z) - centre), nan=np.inf, posinf=np.inf)

        def closer(rows: np.ndarray, columns: np.ndarray, omega: np.ndarray) -> np.ndarray:
            T = self.loops.take(rows).at(1j * omega)
            return heights(T, omega * self.delay[rows, None], fast[rows, columns, None])

        swept = heights(self._swept, self.omega * self.delay[:, None], fast)
        return highest(self.omega, swept, closer, smooth=len(centre) == 1)

    def crossings(self, loop: int) -> Crossings:
        """Return those of one loop, with the others closed."""
        omega, fast = self.omega, unresolved(self.omega, self.delay)
        if isinstance(self.loops, Responses):
            omega = split(omega, np.where(fast, 1, PIECES))
        if fast.any():
            turning = FINE._replace(step=np.inf, reach=0.0)
            rows = [np.unique(row) for row in omega]
            more = [
                turning.refined(w[1:], np.full(len(w) - 1, L)) for w, L in zip(rows, self.delay)
            ]
            omega = padded(list(map(np.union1d, rows, more)))

        loops, k = (self.loops, loop) if self.delay.any() else (self.loops.diagonal(loop), 0)

        def S(rows: np.ndarray | slice, omega: np.ndarray) -> np.ndarray:
            some = Sensitivities(loops.take(rows), self.delay[rows])
            found = some.at(omega)[..., k, k]
            if (at_pole := ~np.isfinite(found)).any():  # of the loop without its dead time
                found[at_pole] = some.at(omega * (1 + NOISE))[..., k, k][at_pole]
            return found

        return Crossings(omega, S, bool(self.loops.dt))

    def sharpest(self, count: int, pieces: int) -> np.ndarray:
        """Split the sweep's steps, and return so many frequencies where they are finest."""
        omega = split(self.omega, np.full(np.diff(self.omega).shape, pieces))
        omega = np.pad(omega, ((0, 0), (0, count)), "edge")
        steps = np.diff(omega) / omega[:, 1:]
        return np.take_along_axis(omega, np.argsort(np.where(steps > 0, steps, 2))[:, :count], 1)

    def crossover(self) -> np.ndarray:
        """Return the highest frequency at which L's gain falls through one; NaN if none is."""
        omega, above, rows = self.omega, _above_one(self._swept), np.arange(len(self.loops))
        falls = above[:, :-1] & ~above[:, 1:]
        crossing = falls.any(axis=1)
        for _ in range(CROSSOVER_ZOOMS):
            last = falls.shape[1] - 1 - falls[:, ::-1].argmax(axis=1)
            omega = np.linspace(omega[rows, last], omega[rows, last + 1], CROSSOVER_PIECES + 1).T
            above = _above_one(self.loops.at(1j * omega))
            falls = above[:, :-1] & ~above[:, 1:]
        return np.where(crossing, omega.mean(axis=1), np.nan)


def _above_one(T: np.ndarray) -> np.ndarray:
    """Tell where L's largest singular value exceeds one: there ``T'T - S'S`` is not negative."""
    if T.shape[-1] == 1:
        return T[..., 0, 0].real > 0.5
    return np.linalg.eigvalsh(np.nan_to_num(T + T.conj().mT))[..., -1] > 1


def _delayed(T: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return S for the loop z L, where L has the complementary sensitivity T."""
    identity = np.eye(T.shape[-1])
    if (z == 1).all():
        return identity - T
    change = identity + (z[..., None, None] - 1) * T
    return (1 - T) / change if len(identity) == 1 else inverse(change) @ (identity - T)


def _worst_phase(T: np.ndarray, size: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the z of modulus one under which each S is largest."""
    values = T[..., 0] if T.shape[-1] == 1 else np.linalg.eigvals(np.nan_to_num(T))
    gains, rows = values / (1 - values), np.arange(len(T))
    opposed = -np.exp(-1j * np.angle(gains[rows, np.abs(gains).argmax(axis=1)]))
    if T.shape[-1] == 1:
        return opposed
    z = opposed[:, None] * np.exp(2j * np.pi * np.arange(PHASES) / PHASES)
    return z[rows, size(_delayed(T[:, None], z)).argmax(axis=1)]
