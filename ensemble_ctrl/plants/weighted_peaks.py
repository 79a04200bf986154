"""The peaks over frequency of a path's gain divided by a limit, for the search.

The frequency axis is split into fixed bands, and the highest ratio in each is a piece. So peaks
that tie are separate smooth pieces, each with the gradient of `peak_gains` at its frequency.
"""

import math
from collections.abc import Callable

import numpy as np

from ..analysis.frequency.sensitivity import Measure
from ..numerics.frequency_response import continuous
from ..numerics.linalg import EPS, inverse
from ..numerics.sweep import merged, vertex
from ..systems.magnitude import Magnitude
from .closed_loops import Terms
from .diagram_loops import PathLoops
from .peak_gains import gradient_of, with_gradients

#: Samples in a decade, and the factor by which they pass the poles.
PER_DECADE, BEYOND = 8, 1e3
#: The edges of the bands, in units of the loop's frequency.
EDGES = np.array([0, *10 ** (np.arange(-32, 33, 4) / PER_DECADE), np.inf])
#: Parabolas that close in on a peak, each on points this many times nearer than the last.
PARABOLAS, NEARER = 3, 10
#: The relative accuracy of the peaks that this gives.
ACCURACY = 1e-7

Rows = np.ndarray | slice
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
    plant, ok = loops.plants.plant, loops.admissible
    loop, dt, shape = loops.closed, plant.dt, (ok.sum(), len(plant))
    values = np.full((len(EDGES) - 1, *loop.F.shape[:2]), np.inf)
    omega, centre = np.ones(values.shape), measure.centre * np.eye(*plant.D11.shape[1:])
    F, B, C, D = ((M + 0 * loop.F[..., :1, :1])[ok].reshape(-1, *M.shape[-2:]) for M in loop[:4])
    identity = np.eye(plant.n)

    def responses(rows: Rows, w: np.ndarray) -> np.ndarray:
        points = (np.expm1(1j * w * dt) if dt else 1j * w)[..., None, None]
        Z = inverse(points * identity - (F[rows, None] - bool(dt) * identity))
        return C[rows, None] @ Z @ B[rows, None] + D[rows, None] - centre

    if ok.any():
        poles, unit = loops.poles[ok].reshape(len(F), -1), loops.plants.frequency
        w = _samples(continuous(poles, dt) if dt else poles, limit, band, dt, unit)
        w = _with_roots(w, lambda *at: crossing(responses(*at))) if crossing else w
        w, heights = _with_peaks(w, lambda r, w: measure.rough(responses(r, w)) / limit.at(w))
        inside = (w >= unit * EDGES[:-1, None, None]) & (w <= unit * EDGES[1:, None, None])
        heights = np.where(inside, heights, 0)
        values[:, ok] = heights.max(axis=2).reshape(-1, *shape)
        omega[:, ok] = w[np.arange(len(w)), heights.argmax(axis=2)].reshape(-1, *shape)
    slope = gradient_of(measure)
    values, slopes = with_gradients(
        plant, loop, values, omega * (dt or 1), lambda M: slope(M - centre)
    )
    slopes = np.nan_to_num(slopes * ((values > 0) / limit.at(omega))[..., None, None])
    return loops.terms(values, slopes)._replace(smooth=False, accuracy=ACCURACY)


def _samples(
    poles: np.ndarray, limit: Magnitude, band: tuple[float, float], dt: float, unit: float
) -> np.ndarray:
    """Return a row for each loop: a fixed logarithmic grid, and points across every resonance."""
    poles = np.hstack([poles, np.tile(limit.corners, (len(poles), 1))])
    speeds, top = np.abs(poles), min(band[1], math.pi / dt if dt else math.inf)
    speeds = np.maximum(speeds, EPS * unit)
    low = np.maximum(np.minimum(speeds.min(axis=1, keepdims=True), top) / BEYOND, band[0])
    high = np.minimum(np.maximum(speeds.max(axis=1, keepdims=True), band[0]) * BEYOND, top)
    high = np.full_like(high, top) if dt else high
    first, last = np.floor(PER_DECADE * np.log10(np.array([low.min(), high.max()]) / unit))
    grid = np.tile(unit * 10 ** (np.arange(first, last + 1) / PER_DECADE), (len(poles), 1))
    widths = np.where(np.abs(poles.imag) > -poles.real, np.sign(poles.imag) * poles.real, np.nan)
    across = [np.abs(poles.imag) + widths * part for part in (1 / 3, 1, 3)]
    omega = np.hstack([grid, *across, low, low * (1 + 1 / BEYOND), high / (1 + 1 / BEYOND), high])
    return merged(np.where((omega >= low) & (omega <= high), omega, np.nan))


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
    heights = np.nan_to_num(ratios(slice(None), omega))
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
