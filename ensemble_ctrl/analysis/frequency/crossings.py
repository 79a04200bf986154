"""Classical margins of one loop of several, over all its crossings, from its sensitivity S.

``q = 2 S - 1 = (1 - L) / (1 + L)`` is finite for a stable closed loop. It is real where L is, and
imaginary where ``|L| = 1``. There the gain margin is ``(|q| + 1) / (|q| - 1)``, up or down, and the
phase margin ``2 atan(1 / |q|)``.
"""

from collections.abc import Callable

import numpy as np

from ...numerics.frequency_response import Responses
from ...numerics.sweep import merged, split, sweep, vertex

#: Each step of the sweep is split into so many, and one with a crossing so often again.
PIECES, ZOOMS = 6, 3
#: A gain margin above this is the rounding of an infinite one.
UNLIMITED = 1e9


def gain_margins(S: Responses, loop: int) -> np.ndarray:
    """Return the least factor, up or down, by which the gain of a loop makes a member unstable."""
    q = _highest_crossing(S, loop, np.imag)
    return np.where(q > 1 + 2 / UNLIMITED, (q + 1) / (q - 1), np.inf)


def phase_margins(S: Responses, loop: int) -> np.ndarray:
    """Return the least change of phase that does, in degrees; inf if the gain is never one."""
    q = _highest_crossing(S, loop, np.real)
    return np.where(q >= 0, np.degrees(2 * np.arctan2(1, q)), np.inf)


def _highest_crossing(
    S: Responses, loop: int, part: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return each member's largest ``|q|`` where a part of q is zero, or -1 if it never is."""

    def at(rows: np.ndarray | slice, omega: np.ndarray) -> np.ndarray:
        return 2 * S.take(rows).at(1j * omega)[..., loop, loop] - 1

    omega = sweep(S.poles, S.dt)
    omega = split(omega, np.full(np.diff(omega).shape, PIECES))
    # A turning point may lie just across the axis, between samples that do not.
    trios = np.lib.stride_tricks.sliding_window_view([omega, part(at(slice(None), omega))], 3, 2)
    omega = merged(np.hstack([omega, vertex(*trios)]))
    q = at(slice(None), omega)
    ends = q[:, [0, -1]].real
    highest = np.where(part(ends) == 0, np.abs(ends), -1).max(axis=1)
    rows, first = np.nonzero(np.diff(part(q) > 0))
    if rows.size:
        each, pair = np.arange(len(rows))[:, None], np.arange(2)
        x = omega[rows[:, None], first[:, None] + pair]
        for _ in range(ZOOMS):
            q = at(rows, x := np.linspace(x[:, 0], x[:, 1], PIECES + 1, axis=1))
            kept = each, np.diff(part(q) > 0).argmax(axis=1)[:, None] + pair
            x, q = x[kept], q[kept]
        share = np.clip(np.nan_to_num(part(q[:, 0]) / part(q[:, 0] - q[:, 1])), 0, 1)
        np.maximum.at(highest, rows, np.abs(q[:, 0] + share * (q[:, 1] - q[:, 0])))
    return highest
