"""Frequencies between which a response has no surprises, and its peaks on them.

A rational function changes on the scale of the distance to its nearest pole, so steps of a fixed
part of that distance pass no peak. A sweep has a row per member, filled up with its last frequency.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .linalg import power_of_two

#: A step, as a part of the distance to the nearest pole: eight to the decade.
STEP = math.log(10) / 8
#: The factor by which a sweep passes the poles, and the further one to its "infinite" frequency.
BEYOND, INFINITE = 100.0, 1e4
#: The least distance of a pole from the axis, relative to the fastest pole or to itself.
NEAREST = 1e-14
#: Frequencies are rounded to powers of two times this, so that none is one that people type.
LATTICE = 0.7371
#: A step of the sweep is split until dead time turns the phase by no more than this.
TURN = math.pi / 8
#: Where it turns further than this within one step, the response is taken at its worst phase.
UNRESOLVED = 16 * math.pi
#: Peaks within this factor of the highest are examined too, since a sample may miss a top.
CANDIDATE = 1.1
#: Where several singular values cross, so are all samples within this factor.
NEAR_PEAK = 1.003
#: A peak that rises less than this above both its neighbours is rounding.
FLAT = 1e-12
#: Times that the steps beside a peak are split in four, before a parabola finds its top.
ZOOMS = 3
#: No step is halved in a sweep that is longer than this.
MOST_POINTS = 200_000
#: A point and its neighbours.
TRIO = np.arange(-1, 2)

#: Takes some rows and columns of a sweep, and for each a row of frequencies near that point.
Closer = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def sweep(poles: np.ndarray, dt: float, delay: np.ndarray | float = 0.0) -> np.ndarray:
    """Return frequencies from zero to far past the poles, or to the Nyquist frequency."""
    delay = np.broadcast_to(np.reshape(delay, (-1, 1)), (len(poles), 1))
    speeds = np.abs(poles)
    speeds = np.hstack([speeds, 1 / np.where(delay > 0, delay, np.nan)])
    high = np.full(len(poles), math.pi / dt) if dt else BEYOND * np.nanmax(speeds, axis=1)
    low = np.clip(np.nanmin(speeds, axis=1), NEAREST * high / BEYOND, high) / BEYOND
    base = low[:, None] * np.exp(STEP * np.arange(np.log(high / low).max() / STEP + 1))
    base[base > high[:, None]] = np.nan

    # A real system's poles come in pairs; in discrete time one at -1 is its own partner.
    centres = np.where(poles.imag * dt < -3, -poles.imag, poles.imag)
    widths = np.maximum(np.abs(poles.real), NEAREST * np.abs(poles))
    ringing = centres > widths
    order = np.argsort(~ringing, axis=1)[:, : ringing.sum(axis=1).max()]
    centres, widths = (
        np.take_along_axis(np.where(ringing, M, np.nan), order, 1)[..., None]
        for M in (centres, widths)
    )
    reach = int(np.arcsinh(np.nanmax(centres / widths, initial=0)) / STEP)
    offsets = widths * np.sinh(STEP * np.arange(-reach, reach + 1))
    near = _rounded(centres + offsets, np.hypot(offsets, widths))
    near[np.abs(offsets) >= centres] = np.nan

    last = high[:, None] * (1 if dt else INFINITE)
    omega = np.hstack([0 * last, _rounded(base, base), near.reshape(len(poles), -1), last])
    omega = merged(np.clip(omega, 0, last))
    turns = np.diff(omega) * delay
    return split(omega, np.where(turns > UNRESOLVED, 1, np.ceil(turns / TURN)))


def unresolved(omega: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Tell which steps of a sweep leave the phase of the dead time unresolved."""
    return np.diff(omega) * delay[:, None] > UNRESOLVED


def beside(steps: np.ndarray) -> np.ndarray:
    """Tell which frequencies are at an end of one of these steps."""
    return np.pad(steps, ((0, 0), (0, 1))) | np.pad(steps, ((0, 0), (1, 0)))


def split(omega: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Split each step into so many equal ones."""
    if (columns := np.flatnonzero((pieces > 1).any(axis=0))).size == 0:
        return omega
    parts = np.arange(1, pieces.max()) / np.maximum(pieces[:, columns, None], 1)
    added = omega[:, columns, None] + np.diff(omega)[:, columns, None] * parts
    return merged(np.hstack([omega, np.where(parts < 1, added, np.nan).reshape(len(omega), -1)]))


class Resolution(NamedTuple):
    """The widest step of a sweep, in the logarithm of the frequency and in a dead time's phase.

    A dead time is followed up to a ``reach`` of so many radians. Beyond that, a step with room for
    them has so many ``bursts``: each is a few ``turns`` of the phase, with nearly the worst phase.
    """

    step: float
    turn: float
    reach: float
    bursts: int
    turns: int

    def refined(self, omega: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Split the steps between positive frequencies, given the dead times at each."""
        lower, widths, lags = omega[:-1], np.diff(omega), lags.reshape(len(omega), -1)[1:]
        wide = widths[:, None] * lags > 2 * math.pi * self.bursts
        beyond = wide & (omega[1:, None] * lags > self.reach)
        longest, shortest = (lags * beyond).max(axis=1), np.where(beyond, lags, np.inf).min(axis=1)
        pieces = widths * (lags * ~beyond).max(axis=1) / self.turn
        pieces = np.maximum(pieces, np.where(longest, 1, np.log1p(widths / lower) / self.step))
        found = [_runs(lower, widths / np.ceil(pieces), np.ceil(pieces)), omega[-1:]]
        turns = 2 * math.pi * np.minimum(longest / shortest, self.turns) + 2 * self.turn
        spacing = self.turn / np.where(longest, longest, 1)
        for part in np.arange(self.bursts) / max(self.bursts, 1):
            counts = np.minimum(turns, widths * longest / self.bursts) // self.turn
            found.append(_runs(lower + part * widths, spacing, counts))
        return np.unique(np.concatenate(found))


def _runs(starts: np.ndarray, spacing: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return evenly spaced numbers from each start on."""
    run = np.arange(len(starts)).repeat(counts.astype(int))
    return starts[run] + spacing[run] * (np.arange(len(run)) - np.searchsorted(run, run))


def bisected(
    omega: np.ndarray,
    function: Callable[[np.ndarray], np.ndarray],
    coarse: Callable[[np.ndarray, np.ndarray], np.ndarray],
    finest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Halve the ``coarse`` steps, down to a relative width. Also return the function's values."""
    values = function(omega)
    while (
        at := np.flatnonzero(coarse(omega, values) & (np.diff(omega) > finest * omega[1:]))
    ).size:
        if len(omega) > MOST_POINTS:
            break
        middle = (omega[at] + omega[at + 1]) / 2
        omega = np.insert(omega, at + 1, middle)
        values = np.insert(values, at + 1, function(middle), axis=0)
    return omega, values


def padded(rows: list[np.ndarray]) -> np.ndarray:
    """Stack rows of different lengths, each filled up with its last entry."""
    length = max(map(len, rows))
    return np.array([np.pad(row, (0, length - len(row)), "edge") for row in rows])


def _rounded(omega: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Round to a part of the step. Near twins would let rounding decide where a slope rises."""
    unit = LATTICE * power_of_two(STEP * distance / 4)
    return np.round(omega / unit) * unit


def merged(omega: np.ndarray) -> np.ndarray:
    """Sort each row, and drop NaN and repeats."""
    omega = np.sort(omega)
    omega[:, 1:][omega[:, 1:] == omega[:, :-1]] = np.nan
    omega = np.sort(omega)[:, : np.isfinite(omega).sum(axis=1).max()]
    return np.fmax.accumulate(omega, axis=1)


def highest(
    omega: np.ndarray, heights: np.ndarray, closer: Closer, *, smooth: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's peak and its frequency, given the heights on a sweep.

    The largest of several singular values is not ``smooth``: a lesser one may rise above it
    between two samples. So then every sample near the highest is examined.
    """
    everyone, best = np.arange(len(omega)), heights.argmax(axis=1)
    peaks, frequencies = heights[everyone, best], omega[everyone, best]
    sides = np.pad(heights, ((0, 0), (1, 1)), "edge")
    tops = peaked = heights >= np.maximum(sides[:, :-2], sides[:, 2:])
    if not smooth:  # but not those of a level stretch at either end
        far = NEAR_PEAK * heights < peaks[:, None]
        enclosed = (far.cumsum(axis=1) > 0) & (far.cumsum(axis=1) < far.sum(axis=1, keepdims=True))
        tops = peaked | (~far & enclosed)
    rows, columns = np.nonzero(
        tops
        & (heights > (1 + FLAT) * np.minimum(sides[:, :-2], sides[:, 2:]))
        & (CANDIDATE * heights >= peaks[:, None])
    )
    if not rows.size:
        return peaks, frequencies
    at = rows[:, None], np.clip(columns[:, None] + TRIO, 0, omega.shape[1] - 1)
    x, y, peaked = omega[at], heights[at], peaked[rows, columns]
    peaked[0] = True  # so that one is left
    for _ in range(ZOOMS):
        x, y, inner = zoomed(x, y, functools.partial(closer, rows, columns))
        x, y, rows, columns, peaked = (M[peaked | inner] for M in (x, y, rows, columns, peaked))
    top = vertex(x, y)[:, None]
    x, y = np.hstack([x, top]).ravel(), np.hstack([y, closer(rows, columns, top)]).ravel()
    order = np.argsort(y)  # so that of several for one row, the highest is assigned last
    order = order[y[order] >= peaks[rows[order // 4]]]
    peaks[rows[order // 4]], frequencies[rows[order // 4]] = y[order], x[order]
    return peaks, frequencies


def zoomed(
    x: np.ndarray, y: np.ndarray, heights: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the steps of rows of three points in four, and keep the three around the highest.

    Also tell where that is not at an end.
    """
    inside = (x[:, :2, None] + np.diff(x)[..., None] * [0.25, 0.5, 0.75]).reshape(-1, 6)
    order = [0, 3, 4, 5, 1, 6, 7, 8, 2]
    x, y = (np.hstack(pair)[:, order] for pair in ((x, inside), (y, heights(inside))))
    best = y.argmax(axis=1)
    at = np.arange(len(x))[:, None], np.clip(best[:, None] + TRIO, 0, 8)
    return x[at], y[at], best % 8 > 0


def vertex(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the vertex of the parabola through three points.

    If that is outside them, return the middle one.
    """
    left, middle, right = x[..., 0], x[..., 1], x[..., 2]
    with np.errstate(all="ignore"):
        first = (y[..., 1] - y[..., 0]) / (middle - left)
        change = (y[..., 2] - y[..., 1]) / (right - middle) - first
        top = (left + middle - first * (right - left) / change) / 2
    return np.where((top > left) & (top < right), top, middle)
