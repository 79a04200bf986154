"""Classical margins of one loop of several, over all its crossings, from its sensitivity S.

``q = 2 S - 1 = (1 - L) / (1 + L)`` is finite for a stable closed loop. It is real where L is, and
imaginary where ``|L| = 1``. There the gain margin is ``(|q| + 1) / (|q| - 1)``, up or down, and the
phase margin ``2 atan(1 / |q|)``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.sweep import merged, vertex
from .exact_paths import AnyResponses

#: Each step of the sweep is split into so many, and one with a crossing so often again.
PIECES, ZOOMS = 6, 3
#: A gain margin above this is the rounding of an infinite one.
UNLIMITED = 1e9


@dataclass(frozen=True)
class Crossings:
    """A sweep for each member, and one loop's S as a function of some members and frequencies."""

    omega: np.ndarray
    S: Callable[[np.ndarray | slice, np.ndarray], np.ndarray]
    discrete: bool

    @classmethod
    def of(cls, S: AnyResponses, loop: int) -> Crossings:
        """Take one of the loops of a sensitivity."""

        own = S.diagonal(loop)
        return cls(
            S.frequencies(pieces=PIECES),
            lambda rows, omega: own.take(rows).at(1j * omega)[..., 0, 0],
            bool(S.dt),
        )

    @cached_property
    def gain_range(self) -> np.ndarray:
        """Each member's least and largest factor on the gain, between which it stays stable."""
        rows, _, q = self._where(np.imag)
        ends = self._swept[:, [0, -1]].real  # at zero and at the highest frequency
        sizes = np.array([-ends.min(axis=1), ends.max(axis=1)]).T
        np.maximum.at(sizes, (rows, 1 * (q.real > 0)), np.abs(q))
        return np.where(sizes > 1 + 2 / UNLIMITED, (sizes + 1) / (sizes - 1), np.inf) ** [-1, 1]

    @property
    def gain_margin(self) -> np.ndarray:
        """The least factor, up or down, by which the gain makes a member unstable."""
        return np.minimum(1 / self.gain_range[:, 0], self.gain_range[:, 1])

    @cached_property
    def _lags(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The member and the frequency of each gain crossover, and the lag that takes L to -1."""
        rows, omega, q = self._where(np.real)
        return rows, omega, 2 * np.arctan2(1, q.imag)

    @property
    def phase_margin(self) -> np.ndarray:
        """The least change of phase that does, in degrees; inf if the gain is never one."""
        (rows, _, lags), ends = self._lags, self._swept[:, [0, -1]].real
        margins = np.where((ends == 0).any(axis=1), np.pi, np.inf)
        np.minimum.at(margins, rows, np.minimum(lags, 2 * np.pi - lags))
        return np.degrees(margins)

    @property
    def delay_margin(self) -> np.ndarray:
        """The least further dead time that does. Any does if the gain never falls below one."""
        rows, omega, lags = self._lags
        margins = np.where((self._swept[:, -1].real > 0) | self.discrete, np.inf, 0)
        np.minimum.at(margins, rows, lags / omega)
        return margins

    @cached_property
    def _swept(self) -> np.ndarray:
        return 2 * self.S(slice(None), self.omega) - 1

    def _where(
        self, part: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the member, the frequency and q wherever a part of q passes zero."""
        # A turning point may lie just across the axis, between samples that do not.
        trios = np.lib.stride_tricks.sliding_window_view([self.omega, part(self._swept)], 3, 2)
        tops, zero = vertex(*trios), self.omega[:, :1]
        tops = merged(np.hstack([zero, np.where(tops == trios[0, ..., 1], np.nan, tops)]))
        omega, q = np.hstack([self.omega, tops]), 2 * self.S(slice(None), tops) - 1
        order = omega.argsort(axis=1, kind="stable")
        omega, q = (np.take_along_axis(M, order, 1) for M in (omega, np.hstack([self._swept, q])))
        rows, first = np.nonzero(np.diff(part(q) > 0))
        if not rows.size:
            return rows, np.zeros(0), np.zeros(0, dtype=complex)
        each, pair = np.arange(len(rows))[:, None], np.arange(2)
        x = omega[rows[:, None], first[:, None] + pair]
        for _ in range(ZOOMS):
            q = 2 * self.S(rows, x := np.linspace(x[:, 0], x[:, 1], PIECES + 1, axis=1)) - 1
            kept = each, np.diff(part(q) > 0).argmax(axis=1)[:, None] + pair
            x, q = x[kept], q[kept]
        share = np.clip(np.nan_to_num(part(q[:, 0]) / part(q[:, 0] - q[:, 1])), 0, 1)
        return rows, x[:, 0] + share * np.diff(x)[:, 0], q[:, 0] + share * np.diff(q)[:, 0]
