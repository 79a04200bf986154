"""A goal's path around members with dead time or data, from responses that are computed once.

The blocks are a small rational system R between the plants' outputs y and inputs u. Around a
member's response G, a path has the response::

    M = Rzw + Rzy G (I - Ruy G)^-1 Ruw

The domain of the search is where Nyquist's criterion holds, the frequencies resolve it, and any
data decide it. The gradients of peaks are exact, and the others are differences.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..analysis.frequency.interconnection import OpenLoop
from ..analysis.time.fourier import real_part, spread_times, step_weights
from ..blocks.block import Block
from ..numerics.frequency_response import Responses
from ..numerics.linalg import inverse
from ..numerics.sweep import STEP, TURN, Resolution, padded
from ..optimize.objective import Pieces
from ..problem.generalized_plant import GeneralizedPlant
from .closed_loops import Terms
from .diagram_loops import PathLoops, PathPlants
from .loop_responses import LoopResponses, Rows
from .time_responses import Samples

#: The search's resolution. Below this part of the lowest corner, a step is left whole.
COARSE, SLOW = Resolution(step=STEP / 3, turn=TURN, reach=100.0, bursts=1, turns=2), 1e-4
#: Where integrators lift a matrix this far above its size at the crossover, its rest is rounding.
DROWNING = 1e9
#: The most that the characteristic function's phase may turn in one step, and the most doubt.
MOST_TURN, MOST_DOUBT = 0.7 * math.pi, 0.97
#: The steps of each member that are nearest to those limits make up the barrier, above this ratio.
NEAREST, SAFE = 4, 0.4
#: Below this, the characteristic function at zero frequency tells of a very slow pole.
SLOW_POLE = 1e-2
#: The first and the last time of a response in the loop's unit, and the times in an octave.
FIRST, LAST, PER_OCTAVE = 2e-3, 3e3, 16
#: The `Samples.reserve` for those, whose error is about 3e-4 of their range.
RESERVE = 1.02
#: Neighbouring steps that differ by this factor tell nothing of the curvature.
UNEVEN = 5.0
SIGNS = np.array([[1.0, -1], [-1, 1]])


@dataclass(eq=False)
class Table:
    """One member's response on a sweep that resolves some corners. The last is the crossover."""

    opened: OpenLoop
    corners: np.ndarray

    @cached_property
    def omega(self) -> np.ndarray:
        """The sweep, which has the corners' own frequencies."""
        plant, omega = self.opened.plant, self.opened.frequencies(self.corners)
        speeds = np.abs(self.corners)
        omega = np.union1d(omega, speeds[(speeds > omega[0]) & (speeds < omega[-1])])
        if plant.delay.shape[1] > 1:
            sizes, usual = (np.abs(plant.at(1j * w)).max(axis=(1, 2)) for w in (omega, speeds[-1:]))
            omega = omega[~np.logical_and.accumulate(sizes > DROWNING * usual)]
        slow = omega < SLOW * min(speeds.min(), plant.band[0])
        return np.append(omega[slow], COARSE.refined(omega[~slow], plant.lags(omega[~slow])))

    @cached_property
    def response(self) -> np.ndarray:
        """G on the sweep."""
        return self.opened.plant.at(1j * self.omega)

    @cached_property
    def faded(self) -> np.ndarray:
        """G for responses in time."""
        return self.opened.plant.faded(self.omega, COARSE.reach)

    @cached_property
    def factor(self) -> np.ndarray:
        """The plant's part of the characteristic function."""
        return self.opened.factor(self.omega)


class Sweeps(NamedTuple):
    """Frequencies as one row or a row for each member, and the members' responses there."""

    omega: np.ndarray
    G: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class ResponsePath(PathPlants):
    """A path, whose ``plant`` only approximates the ``tables`` in a loop with the ``rest``."""

    rest: GeneralizedPlant
    tables: tuple[Table, ...]

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        tables = tuple(self.tables[k] for k in members)
        rest = self.rest.take(members) if len(self.rest) > 1 else self.rest
        return replace(super().take(members, weights), tables=tables, rest=rest)

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> PathLoops:
        return ResponsePathLoops(self, block.on(self.members), x, rates)

    def gathered(self, part: str) -> np.ndarray:
        """Return each table's array, filled up with its last entry, in the layout of responses."""
        arrays = [getattr(table, part) for table in self.tables]
        places = padded([np.arange(len(each)) for each in arrays])
        rows = np.array([np.moveaxis(each[row], 0, -1) for each, row in zip(arrays, places)])
        return np.moveaxis(np.ascontiguousarray(rows), -1, 1)

    @cached_property
    def sweeps(self) -> Sweeps:
        """The tables side by side."""
        omega = self.gathered("omega")
        return Sweeps(omega[:1] if (omega == omega[0]).all() else omega, self.gathered("response"))

    @cached_property
    def faded(self) -> Sweeps:
        """The same for responses in time."""
        return self.sweeps._replace(G=self.gathered("faded"))

    @cached_property
    def factors(self) -> np.ndarray:
        """The members' parts of the characteristic functions."""
        return self.gathered("factor")

    def at(self, members: np.ndarray, omega: np.ndarray) -> Sweeps:
        """Return the responses of some members, each at its own row of frequencies."""
        if len(self.tables) == 1:
            return Sweeps(omega, self.tables[0].opened.plant.at(1j * omega))
        G = np.empty(omega.shape + self.sweeps.G.shape[2:], dtype=complex)
        for member in np.unique(members):
            own = members == member
            G[own] = self.tables[member].opened.plant.at(1j * omega[own])
        return Sweeps(omega, G)


class Around(NamedTuple):
    """By point, member and frequency: M, ``det(I - Ruy G)``, and ``(I - Ruy G)^-1 Ruy``."""

    path: np.ndarray
    determinant: np.ndarray
    loop: np.ndarray


class ResponsePathLoops(PathLoops):
    """The loops along such a path. Only `of_poles` and `closed` are those of the models."""

    plants: ResponsePath

    @cached_property
    def responses(self) -> LoopResponses:
        return TabulatedResponses(self)

    @cached_property
    def _rest(self) -> Responses:
        """By point, and then by member if the blocks are scheduled."""
        loop = self.plants.rest.closed(self.K)
        stacks = (np.broadcast_to(M, loop.F.shape[:2] + M.shape[-2:]) for M in loop[:4])
        F, B, C, D = (M.reshape(-1, *M.shape[2:]) for M in stacks)
        return Responses.unchecked(np.where(np.isfinite(F), F, 0), B, C, D, self._dt)[0]

    @property
    def _dt(self) -> float:
        return self.plants.plant.dt

    def around(self, sweeps: Sweeps) -> Around:
        """Close the loops at every point."""
        return _around(_on_sweeps(self._rest, len(self.K), sweeps.omega), sweeps.G)

    def _characteristic(self, sweeps: Sweeps, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the characteristic function, and `Around.loop`."""
        _, determinant, loop = self.around(sweeps)
        points, roots = (
            self._rest.point(1j * sweeps.omega)[..., None],
            self._rest.roots.reshape(len(self.K), -1, 1, self._rest.roots.shape[1]),
        )
        paired = points + min(self.plants.frequency * (self._dt or 1), 1 if self._dt else math.inf)
        return determinant * factors * ((points - roots) / paired).prod(axis=-1), loop

    def limits(self, columns: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the phase's turn in each step, or in some, and what is one at the edge."""
        (omega, G), factors, tables = self.plants.sweeps, self.plants.factors, self.plants.tables
        if columns is not None:
            at = np.arange(len(G))[:, None], (columns[..., None] + [0, 1]).reshape(len(G), -1)
            omega, G, factors = np.broadcast_to(omega, factors.shape)[at], G[at], factors[at]
        values, loop = self._characteristic(Sweeps(omega, G), factors)
        turns, shares = np.angle(values[..., 1:] / values[..., :-1]), G * loop.mT
        ratios = np.abs(turns) / MOST_TURN
        for k, (table, row) in enumerate(zip(tables, np.broadcast_to(omega, factors.shape))):
            doubts = table.opened.plant.doubts(row, shares[:, k]) / MOST_DOUBT
            ratios[:, k] = np.maximum(ratios[:, k], np.maximum(doubts[:, 1:], doubts[:, :-1]))
        steps = slice(None, None, 1 if columns is None else 2)
        return turns[..., steps], ratios[..., steps]

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.limits()

    @cached_property
    def inside(self) -> np.ndarray:
        """Which loops are in the domain, by point and member."""
        (turns, ratios), finite = self._limits, np.isfinite(self.K).all(axis=(2, 3))
        wanted = math.pi * np.array([table.opened.unstable_poles for table in self.plants.tables])
        # A pole at the origin lacks a quarter turn. The last phase is that of a gain below one.
        missing = np.abs(turns.sum(axis=2) - wanted)
        return finite & (missing < 0.4 * math.pi) & (ratios < 1).all(axis=2)

    def _near_origin(self) -> np.ndarray:
        """Return what grows as the logarithm does when a real pole nears the origin."""
        lowest = Sweeps(*(part[:, :1] for part in self.plants.sweeps))
        sizes = np.abs(self._characteristic(lowest, self.plants.factors[:, :1])[0])
        depth = np.maximum(np.log(SLOW_POLE / sizes), 0)
        return (depth**2 / (1 + depth)).mean(axis=1)

    def edge_barrier(self) -> Pieces:
        """Return the mean of ``-log(1 - t^2)`` over the steps `NEAREST` to the edge.

        t rises from zero where a ratio is `SAFE` to one at the edge. No step shows a real pole that
        nears the origin, so that has a term of its own.
        """
        columns = np.argpartition(-(ratios := self._limits[1]), NEAREST)[..., :NEAREST]

        def mean(loops: ResponsePathLoops, ratios: np.ndarray) -> np.ndarray:
            nearness = np.maximum(ratios - SAFE, 0) / (1 - SAFE)
            return loops._near_origin() - np.log1p(-(nearness**2)).mean(axis=(1, 2))[:, None]

        values = mean(self, np.take_along_axis(ratios, columns, 2))
        values[~self.admissible] = np.inf
        if not (self.block.tuned and values[self.admissible].any()):
            return Pieces(values, np.zeros((len(values), 1, self.x.shape[1])))
        _, gradients = self._differenced(
            lambda near, at: mean(near, near.limits(columns[at])[1])[:, None]
        )
        return Pieces(values, np.nan_to_num(gradients[:, 0]))

    def simulated(self, *, impulse: bool, time: float | None) -> Samples:
        (omega, G), dt, unit = self.plants.faded, self._dt, 1 / self.plants.frequency
        times = spread_times(dt or FIRST * unit, max(LAST * unit, 4 * (time or 0)), PER_OCTAVE, dt)
        times = np.union1d(times, [time // dt * dt if dt else time] if time else [])
        M = self.around(self.plants.faded).path[..., 0, 0]
        rows = np.broadcast_to(omega, G.shape[:2])
        real = real_part(_with_curvature(M, omega), omega, dt, impulse=impulse)
        y = [
            real[:, k, :1]
            + np.diff(real[:, k]) @ _step_weights(row.tobytes(), times.tobytes(), dt).T
            for k, row in enumerate(rows)
        ]
        values = np.concatenate([np.stack(y, axis=1), real[..., :1]], axis=2)
        return Samples(np.append(times, 2 * times[-1]), values, dt, unit, RESERVE)

    @cached_property
    def squared_h2_norm(self) -> Terms:
        def integral(near: ResponsePathLoops) -> np.ndarray:
            squares = (np.abs(near.around(sweeps := self.plants.sweeps).path) ** 2).sum(axis=(3, 4))
            return np.trapezoid(squares, sweeps.omega)[..., None] * (self._dt or 1) / math.pi

        return self.differentiate(integral, smooth=True)


class TabulatedResponses(LoopResponses):
    """The responses of a `ResponsePath`. Its own systems are those of the rest."""

    #: Dead time and noise give many peaks near the crossover, which should be pieces of their own.
    edges = np.union1d(LoopResponses.edges, 10 ** (np.arange(-8, 16) / 8))
    coarse = False

    def __init__(self, loops: ResponsePathLoops) -> None:
        super().__init__(loops, loops.plants.rest, loops.K, loops.plants.frequency)
        self.tables, self.shape = loops.plants, loops.plants.plant.D11.shape[1:]
        self._swept: dict[tuple[float, float], tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _joined(self) -> Responses:
        A, B, C, D = self._matrices()
        return Responses.unchecked(A, B, C, D, self.plant.dt)[0]

    def swept(
        self, corners: np.ndarray, band: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        if band not in self._swept:
            omega, G = self.tables.sweeps
            inside = np.flatnonzero(((omega >= band[0]) & (omega <= band[1])).any(axis=0))
            kept = slice(max(inside[0] - 1, 0), inside[-1] + 2) if inside.size else slice(None)
            M = _around(_on_sweeps(self._path, len(self.closed.F), omega[:, kept]), G[:, kept]).path
            rows = np.broadcast_to(omega[:, kept], M.shape[:3]).reshape(-1, M.shape[2])
            self._swept[band] = rows, M.reshape(-1, *M.shape[2:])
        return self._swept[band]

    def _at(
        self, systems: Responses, rows: Rows | slice, omega: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the responses of the rest and of the members, for some of the loops."""
        count, (points, each) = len(self.tables.tables), self.closed.F.shape[:2]
        at, members = np.divmod(np.arange(points * count)[rows], count)
        return systems.take(at * each + members % each).at(1j * omega), self.tables.at(
            members, omega
        ).G

    def at(self, rows: Rows, omega: np.ndarray) -> np.ndarray:
        return _around(*self._at(self._path, rows, omega)).path

    def linearized(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        joined, G = self._at(self._joined, slice(None), omega)
        (R, left, right), (z, w) = self._split(joined), self.shape
        through = G @ _inverted(np.eye(G.shape[-1]) - R[..., z:, w:] @ G)[0]
        to_z, from_w = R[..., :z, w:] @ through, through @ R[..., z:, :w]
        M = R[..., :z, :w] + to_z @ R[..., z:, :w]
        return (
            M,
            left[..., :z, :] + to_z @ left[..., z:, :],
            right[..., :w] + right[..., w:] @ from_w,
        )


def _on_sweeps(rest: Responses, points: int, omega: np.ndarray) -> np.ndarray:
    """Return R by point, row and frequency."""
    if len(rest) > points:
        R = rest.at(1j * (np.tile(omega, (points, 1)) if len(omega) > 1 else omega))
        return R.reshape(points, -1, *R.shape[1:])
    R = rest.at(1j * omega.ravel())
    return R.reshape(len(R), *omega.shape, *R.shape[2:])


def _around(R: np.ndarray, G: np.ndarray) -> Around:
    """Close the loops."""
    p, m = G.shape[-2:]
    inverted, determinant = _inverted(np.eye(m) - _times(R[..., -m:, -p:], G))
    u = _times(inverted, R[..., -m:, :])
    M = R[..., :-m, :-p] + _times(R[..., :-m, -p:], _times(G, u[..., :-p]))
    return Around(M, determinant, u[..., -p:])


def _with_curvature(M: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Move the points, so that straight lines between them have the area under the curve."""
    widths = np.diff(omega)
    left, right = widths[:, :-1], widths[:, 1:]
    even = np.maximum(left, right) < UNEVEN * np.minimum(left, right)
    changes = np.diff(np.diff(M) / widths) * (left**3 + right**3) / (6 * (left + right) ** 2)
    return M - np.pad(np.where(even, changes, 0), ((0, 0), (0, 0), (1, 1)))


@functools.lru_cache(maxsize=32)
def _step_weights(omega: bytes, times: bytes, dt: float) -> np.ndarray:
    return step_weights(np.frombuffer(omega), np.frombuffer(times), dt)


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply stacks of tiny matrices, for which ``@`` is several times slower."""
    terms = (left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1]))
    return functools.reduce(np.add, terms)


def _inverted(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses and the determinants of a stack; up to two rows by Cramer's rule."""
    if M.shape[-1] > 2:
        return inverse(M), np.linalg.det(M)
    if M.shape[-1] == 1:
        return 1 / M, M[..., 0, 0]
    determinant = M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return M[..., ::-1, ::-1].mT * (1 / determinant)[..., None, None] * SIGNS, determinant
