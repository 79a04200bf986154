"""The peaks over frequency of a loop's gain divided by a limit, for the search.

The frequency axis is split into fixed bands, and the highest ratio in each is a piece. So peaks
that tie are separate smooth pieces, each with the gradient of the ratio at its own frequency.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..analysis.frequency.sensitivity import Measure
from ..numerics.sweep import CANDIDATE, TRIO, vertex, zoomed
from ..systems.magnitude import Magnitude
from .closed_loops import Terms
from .loop_responses import LoopResponses, Rows

#: The second parabola's points are this many times nearer. Or the steps are split so many times.
NEARER, ZOOMS = 10, 2
#: At a crossing: the steps of regula falsi, and the further parabolas for its narrow peak.
SECANTS, SHARP = 4, 2
#: The relative accuracy of the peaks that this gives.
ACCURACY = 1e-7
#: Where several singular values are nearly level, a search aims this far inside a limit. It may
#: miss the higher of two peaks by a part of that.
MISSED = 4e-4
#: A sample below this part of the highest is taken as it is. The top beside it cannot matter yet.
LOW = 0.8
#: The first parabola's vertex may be lower than the sample beside it by this factor.
NEAR = 1.0001
THIRDS = np.array([1, 2]) / 3
UNITY = Magnitude(np.ones(1))

Size = Callable[[np.ndarray], np.ndarray]
#: The rows and the columns at which some steps of a sweep begin.
Steps = tuple[np.ndarray, ...]
#: A figure of some loops, each at its own row of frequencies.
OverFrequency = Callable[[Rows, np.ndarray], np.ndarray]


def weighted_peaks(
    responses: LoopResponses,
    measure: Measure,
    limit: Magnitude = UNITY,
    band: tuple[float, float] = (0, math.inf),
    crossing: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Terms:
    """Return ``measure / limit`` at its highest in each part of the ``band``.

    The measure may have narrow peaks where a ``crossing`` function of the response changes sign.
    """
    loops, edges = responses.loops, responses.unit * responses.edges
    edges, ok = edges[(edges > band[0]) & (edges < band[1])], loops.admissible
    pieces = responses.copies * (len(edges) + 1)
    values = np.full((len(ok), len(loops.plants.weights), pieces), np.inf)
    gradients = np.zeros((*values.shape, loops.x.shape[1]))
    centre = measure.centre * np.eye(*responses.shape)
    several = min(centre.shape) > 1 and not crossing

    def ratios(M: np.ndarray, omega: np.ndarray, size: Size = measure.rough) -> np.ndarray:
        found = size(M - centre if measure.centre else M) / limit.at(omega)
        return np.where((omega >= band[0]) & (omega <= band[1]) & (found > 0), found, 0)

    def closer(rows: Rows, omega: np.ndarray) -> np.ndarray:
        return ratios(responses.at(rows, omega), omega)

    if ok.any():
        omega, M = responses.swept(limit.corners, band)
        heights = ratios(M, omega, measure.bound or measure.rough)
        if measure.bound:
            top = np.arange(len(M)), heights.argmax(axis=1)
            near = heights >= LOW * ratios(M[top], omega[top])[:, None]
            heights[near] = ratios(M[near], omega[near])
        if crossing:
            at, added = _near_roots(omega, crossing(M), lambda *at: crossing(responses.at(*at)))
            omega, heights = _inserted(omega, heights, at, added, closer)
        if several and responses.coarse:
            omega, heights = _inserted(omega, heights, *_near_top(omega, heights), closer)
        omega = _with_peaks(omega, heights, closer, SHARP if crossing else 0)
        heights, omega = _by_band(heights, omega, edges)
        if loops.block.tuned:
            heights, gradients = _linearized(responses, measure, limit, heights, omega)
        values[ok] = heights.reshape(-1, *values.shape[1:])
    return Terms(values, gradients, None, not (several or crossing), ACCURACY, MISSED * several)


def _linearized(
    responses: LoopResponses,
    measure: Measure,
    limit: Magnitude,
    heights: np.ndarray,
    omega: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratios at the frequencies where some ``heights`` are, and their gradients."""
    loops, (M, left, right) = responses.loops, responses.linearized(omega)
    known = (heights > 0) & np.isfinite(heights) & np.isfinite(M).all(axis=(2, 3))
    sizes, slopes = measure.linearized(M[known] - measure.centre * np.eye(*responses.shape))
    factors = 1 / limit.at(omega[known])
    in_gain = np.zeros((*omega.shape, *responses.plant.gain_shape))
    heights[known] = sizes * factors
    in_gain[known] = -(right[known] @ slopes @ left[known]).real.mT * factors[:, None, None]
    shape = len(loops.plants.weights), responses.copies * omega.shape[1], *in_gain.shape[2:]
    in_gain = np.moveaxis(in_gain.reshape(-1, *shape), 2, 0)
    everywhere = np.zeros((len(loops.x), *in_gain.shape[2:3], len(in_gain), *in_gain.shape[3:]))
    everywhere[loops.admissible] = np.moveaxis(responses.closed.gradient_in_K(in_gain), 0, 2)
    return heights, loops.chain_rule(everywhere)


def _by_band(
    heights: np.ndarray, omega: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the highest of each row's heights between the edges, and their frequencies."""
    bands = np.searchsorted(edges, omega) + (len(edges) + 1) * np.arange(len(omega))[:, None]
    peaks, at = np.zeros((len(omega), len(edges) + 1)), omega[:, :1].repeat(len(edges) + 1, axis=1)
    np.maximum.at(peaks.ravel(), bands.ravel(), heights.ravel())
    highest = heights == peaks.ravel()[bands]
    at.ravel()[bands[highest]] = omega[highest]
    return peaks, at


def _near_roots(
    omega: np.ndarray, values: np.ndarray, function: OverFrequency
) -> tuple[Steps, np.ndarray]:
    """Return the steps in which a function's values change sign, and three points near each root.

    The roots come from regula falsi.
    """
    rows, at = steps = np.nonzero(np.diff(values > 0))
    pair, each = (rows[:, None], at[:, None] + np.arange(2)), np.arange(len(rows))
    x, y, root = omega[pair], values[pair], omega[steps]
    offsets = np.diff(x) / NEARER**2 * TRIO
    for _ in range(SECANTS if rows.size else 0):
        root = x[:, 0] - y[:, 0] * np.diff(x)[:, 0] / np.diff(y)[:, 0]
        side = 1 * (((value := function(rows, root[:, None])[:, 0]) > 0) == (y[:, 1] > 0))
        x[each, side], y[each, side] = root, value
    return steps, np.clip(root[:, None] + offsets, omega[rows, :1], omega[rows, -1:])


def _near_top(omega: np.ndarray, heights: np.ndarray) -> tuple[Steps, np.ndarray]:
    """Split the steps where a lesser singular value may rise above the highest sample unseen."""
    high = CANDIDATE * heights > heights.max(axis=1, keepdims=True)
    sloping = np.abs(np.diff(heights)) > ACCURACY**0.5 * heights[:, 1:]
    steps = np.nonzero(high[:, 1:] & high[:, :-1] & sloping)
    return steps, omega[steps][:, None] + np.diff(omega)[steps][:, None] * THIRDS


def _inserted(
    omega: np.ndarray, heights: np.ndarray, steps: Steps, added: np.ndarray, ratios: OverFrequency
) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples with a row of further ones for each of some steps."""
    if not added.size:
        return omega, heights
    rows = steps[0]
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    both = np.stack([omega, heights])
    more = np.tile(both[..., -1:, None], (1, 1, places.max() + 1, added.shape[1]))
    more[:, rows, places] = added, ratios(rows, added)
    both = np.concatenate([both, more.reshape(2, len(omega), -1)], axis=2)
    omega, heights = np.take_along_axis(both, both[:1].argsort(axis=2), 2)
    return omega, heights


def _with_peaks(
    omega: np.ndarray, heights: np.ndarray, ratios: OverFrequency, further: int
) -> np.ndarray:
    """Return the samples, each local maximum moved to the top of its peak, and raise its height.

    Near a resonance, the inverse square of the gain is a parabola. Where three points around its
    vertex show that it is not, as where singular values cross, the steps are split instead.
    Then come any ``further`` parabolas.
    """
    middle, omega = heights[:, 1:-1], omega.copy()
    lower, higher = (bound(heights[:, :-2], heights[:, 2:]) for bound in (np.minimum, np.maximum))
    tops = (middle > higher) & (middle > (1 + ACCURACY) * lower)
    rows, at = np.nonzero(tops & (middle > LOW * heights.max(axis=1, keepdims=True)))
    if not rows.size:
        return omega
    trio, at = (rows[:, None], at[:, None] + 1 + TRIO), at + 1
    x, y = omega[trio], heights[trio]
    ends = x[:, :1], x[:, 2:]

    def nearer(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = vertex(x, y**-2)[:, None] + (x[:, 2:] - x[:, :1]) / (2 * NEARER) * TRIO
        near = np.minimum(np.maximum(near, ends[0]), ends[1])
        return near, ratios(rows, near)

    near, found = nearer(x, y)
    other = (found.argmax(axis=1) != 1) | (NEAR * found[:, 1] < y[:, 1])
    if (other := other & (CANDIDATE * y[:, 1] > heights.max(axis=1)[rows])).any():
        x, y = x[other], y[other]
        for _ in range(ZOOMS):
            x, y, _ = zoomed(x, y, functools.partial(ratios, rows[other]))
        near[other], found[other] = x, y
    for _ in range(further):
        near, found = nearer(near, found)
    omega[rows, at], heights[rows, at] = vertex(near, found**-2), found[:, 1]
    return omega
