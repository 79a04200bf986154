"""The peak of a gain over a limit that depends on the frequency, to verify the search's."""

import math
from collections.abc import Callable

import numpy as np

from ...numerics.frequency_response import Responses
from ...numerics.sweep import highest, merged, sweep
from .sensitivity import Measure

#: Decades past the sweep's ends, over which a ratio that still rises by this factor is unbounded.
DECADES, RISING = np.arange(-1.0, 4), 3.0
#: Out there, a response below this part of its terms is rounding.
NOISE = 1e-9
#: Of the frequencies at which the ratio is this near to its peak, the most central is reported.
LEVEL = 1 - 1e-4


def limited_peak(
    systems: Responses,
    measure: Measure,
    limit: Callable[[np.ndarray], np.ndarray] = np.ones_like,
    corners: np.ndarray | tuple[()] = (),
    band: tuple[float, float] = (0.0, math.inf),
) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's highest ratio in a band, which may be inf, and a frequency with it."""
    centre, dt = measure.centre * np.eye(*systems.D.shape[1:]), systems.dt
    ends = [-end for end in band if 0 < end < math.inf]
    poles = np.hstack([systems.poles, np.tile([*corners, *ends], (len(systems), 1))])
    omega = sweep(poles, dt)
    slow, fast = omega[:, 1:2], omega[:, -1:] if dt else 100 * np.abs(poles).max(1, keepdims=True)

    def ratios(rows: np.ndarray, omega: np.ndarray) -> np.ndarray:
        some = systems.take(rows)
        sizes = measure.size(some.at(1j * omega) - centre)
        terms = np.abs(some.C).max(axis=1) * np.abs(some.B).max(axis=2)
        distances = np.abs(some.point(1j * omega)[..., None] - some.roots[:, None])
        noise = NOISE * ((terms[:, None] / distances).sum(2) + np.abs(some.D).max((1, 2))[:, None])
        outer = (omega < slow[rows]) | (omega > fast[rows])
        found = np.where(outer & ~(sizes > noise), 0, sizes / limit(omega))
        return np.nan_to_num(found, posinf=np.inf)

    everyone, unbounded = np.arange(len(systems)), np.zeros(len(systems), dtype=bool)
    ladders = [slow / 10**DECADES] * (band[0] == 0)
    ladders += [fast * 10**DECADES] * (band[1] == math.inf and not dt)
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
