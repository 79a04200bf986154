"""The peak of a gain over a limit that depends on the frequency, to verify the search's."""

import math
from collections.abc import Callable

import numpy as np

from ...numerics.frequency_response import Responses
from ...numerics.sweep import BEYOND, highest, merged
from .exact_paths import AnyResponses
from .sensitivity import Measure

#: Decades past the sweep's ends, over which a ratio that still rises by this factor is unbounded.
DECADES, RISING = np.arange(-1.0, 4), 3.0
#: Of the frequencies at which the ratio is this near to its peak, the most central is reported.
LEVEL = 1 - 1e-4


def limited_peak(
    systems: AnyResponses,
    measure: Measure,
    limit: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    corners: np.ndarray | tuple[()] = (),
    band: tuple[float, float] = (0.0, math.inf),
) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's highest ratio in a band, which may be inf, and a frequency with it.

    Under dead time no ratio is found to be inf, since the phase makes the ratios rise and fall.
    """
    centre, dt = measure.centre * np.eye(*systems.D.shape[1:]), systems.dt
    corners = np.append(corners, [-end for end in band if 0 < end < math.inf])
    speeds = np.abs(np.hstack([systems.poles, np.tile(corners, (len(systems), 1))]))
    omega, rational = systems.frequencies(corners), isinstance(systems, Responses)
    slow = omega[:, 1:2] if rational else speeds.min(axis=1, keepdims=True)
    fast = omega[:, -1:] if dt else BEYOND * speeds.max(axis=1, keepdims=True)

    def ratios(rows: np.ndarray, omega: np.ndarray) -> np.ndarray:
        some = systems.take(rows)
        sizes, noise = measure.size(some.at(1j * omega) - centre), np.full(omega.shape, -np.inf)
        outer = (omega < slow[rows]) | (omega > fast[rows])
        if (columns := outer.any(axis=0)).any():
            noise[:, columns] = some.rounding(1j * omega[:, columns])
        found = np.where(outer & ~(sizes > noise), 0, sizes / limit(omega))
        return np.nan_to_num(found, posinf=np.inf)

    everyone, unbounded = np.arange(len(systems)), np.zeros(len(systems), dtype=bool)
    ladders = [slow / 10**DECADES] * (band[0] == 0 and rational)
    ladders += [fast * 10**DECADES] * (band[1] == math.inf and rational and not dt)
    for ladder in ladders:
        found = ratios(everyone, ladder)
        last = np.maximum((found > 0).cumprod(axis=1).sum(axis=1) - 1, 1)
        unbounded |= found[everyone, last] > RISING * found[everyone, last - 1]
    omega = merged(np.clip(np.hstack([omega, *ladders]), *band))
    heights = ratios(everyone, omega)
    peaks, at = highest(omega, heights, lambda rows, _, w: ratios(rows, w), smooth=centre.size == 1)
    remote = np.abs(np.log(np.hstack([at[:, None], omega]) / np.sqrt(slow * fast)))
    remote[:, 0] = np.where((at < 10 * slow[:, 0]) | (at > fast[:, 0] / 10), remote[:, 0], 0)
    remote[:, 1:][heights < LEVEL * peaks[:, None]] = np.inf
    at = np.hstack([at[:, None], omega])[everyone, remote.argmin(axis=1)]
    return np.where(unbounded, np.inf, peaks), at
