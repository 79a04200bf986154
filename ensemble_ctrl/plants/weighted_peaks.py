"""The peaks over frequency of a path's gain divided by a limit, for the search.

The frequency axis is split into fixed bands, and the highest ratio in each is a piece. So peaks
that tie are separate smooth pieces, each with the gradient of `peak_gains` at its frequency.
"""

import math
from collections.abc import Callable

import numpy as np

from ..analysis.frequency.sensitivity import Measure
from ..numerics.sweep import merged, vertex
from ..systems.magnitude import Magnitude
from .closed_loops import Terms
from .diagram_loops import PathLoops, Rows
from .peak_gains import gradient_of

#: Parabolas that close in on a peak, each on points this many times nearer than the last.
PARABOLAS, NEARER = 3, 10
#: The relative accuracy of the peaks that this gives.
ACCURACY = 1e-7

#: A figure of some loops, each at its own row of frequencies.
OverFrequency = Callable[[Rows, np.ndarray], np.ndarray]


def weighted_peaks(
    loops: PathLoops,
    measure: Measure,
    limit: Magnitude,
    band: tuple[float, float] = (0, math.inf),
    crossing: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Terms:
    """Return ``measure / limit`` at its highest in each part of the ``band``.

    The measure may have narrow peaks where a ``crossing`` function of the same matrix changes sign.
    """
    ok, members, unit = loops.admissible, len(loops.plants.weights), loops.plants.frequency
    edges = unit * loops.edges[:, None, None]
    values = np.full((len(edges) - 1, len(ok), members), np.inf)
    omega, centre = np.full(values.shape, unit), measure.centre * np.eye(*loops.plants.shape)

    def ratios(rows: Rows, w: np.ndarray) -> np.ndarray:
        M = loops.responses(rows, w) - centre
        found = (measure.smooth(M)[0] if measure.smooth else measure.rough(M)) / limit.at(w)
        return np.where((w >= band[0]) & (w <= band[1]), found, 0)

    if ok.any():
        w = loops.frequencies(limit.corners, band)
        w = _with_roots(w, lambda *at: crossing(loops.responses(*at) - centre)) if crossing else w
        w, heights = _with_peaks(w, ratios)
        inside = (w >= edges[:-1]) & (w <= edges[1:])
        heights = np.where(inside, heights, 0)
        peaks, w = heights.max(axis=2), w[np.arange(len(w)), heights.argmax(axis=2)]
        values[:, ok], omega[:, ok] = (M.reshape(len(M), -1, members) for M in (peaks, w))
    slope, factors = gradient_of(measure), np.nan_to_num((values > 0) / limit.at(omega))
    found = loops.peaks(values, omega, lambda M: slope(M - centre) * factors[..., None, None])
    return found._replace(smooth=False, accuracy=ACCURACY)


def _with_roots(omega: np.ndarray, function: OverFrequency) -> np.ndarray:
    """Add three close samples at each change of sign, which regula falsi finds."""
    values = function(slice(None), omega)
    rows, at = np.nonzero(np.diff(values > 0))
    pair, each = (rows[:, None], at[:, None] + np.arange(2)), np.arange(len(rows))
    x, y, added = omega[pair], values[pair], np.full((*omega.shape, 3), np.nan)
    offsets = np.diff(x) / NEARER**2 * np.array([-1, 0, 1])
    for _ in range(PARABOLAS + 1):
        root = x[:, 0] - y[:, 0] * np.diff(x)[:, 0] / np.diff(y)[:, 0]
        side = 1 * (((value := function(rows, root[:, None])[:, 0]) > 0) == (y[:, 1] > 0))
        x[each, side], y[each, side] = root, value
    added[rows, at] = np.clip(root[:, None] + offsets, omega[rows, :1], omega[rows, -1:])
    return merged(np.hstack([omega, added.reshape(len(omega), -1)]))


def _with_peaks(omega: np.ndarray, ratios: OverFrequency) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples and their ratios, each local maximum moved to the top of its peak.

    Near a resonance, the inverse square of the gain is a parabola.
    """
    heights, omega = np.nan_to_num(ratios(slice(None), omega)), omega.copy()
    middle = heights[:, 1:-1]
    rows, at = np.nonzero((middle > heights[:, :-2]) & (middle > heights[:, 2:]))
    if rows.size:
        trio = rows[:, None], at[:, None] + np.arange(3)
        x, y, at = omega[trio], heights[trio], at + 1
        left, right = x[:, :1], x[:, 2:]
        for _ in range(PARABOLAS):
            offsets = (x[:, 2:] - x[:, :1]) / (2 * NEARER) * np.array([-1, 0, 1])
            top = vertex(x, y**-2, (left[:, 0], right[:, 0]))
            y = ratios(rows, x := np.clip(top[:, None] + offsets, left, right))
        top = vertex(x, y**-2, (left[:, 0], right[:, 0]))
        better = (found := ratios(rows, top[:, None])[:, 0]) > heights[rows, at]
        omega[rows[better], at[better]] = top[better]
        heights[rows[better], at[better]] = found[better]
    return omega, heights
