"""What a measured response may do between its points, and whether that could decide a loop.

If the entry ``G_ij`` changes by the part e, then ``det(I - G K)`` changes by the part ``e t_ij``.
The ``shares`` t are ``G * (K (I - G K)^-1).T``, which for one loop is -T. The loop gain through
that entry, with the others in place, is ``t / (1 + t)``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

#: A phase that changes by more than this from one frequency to the next is not resolved. Beside a
#: resonance, one that changes by less than the second is signal and not noise.
ROUGH, SMOOTH = math.radians(75), math.radians(45)
#: Where the phase is not known, the loop gain must stay below this.
ROLLED_OFF = 0.5
#: Between two frequencies, the response may stray by this part of its change between them.
LEEWAY = 0.7
#: Two gains whose product is this many times that of their neighbours may have a resonance between
#: them. It may be higher by the second factor; or by the third, if the data there are clean.
PROMINENT, AMPLIFIED, RESONANT = 3.0, 5.0, 500.0
#: A step shows a mode that is hidden in it if its change departs from its neighbours' by this much,
#: and by so many times what is usual among the nearest steps.
TRACE, UNUSUAL, NEAREST = 0.25, 6.0, 41
#: The damping ratio that such a mode is taken to have.
DAMPING = 0.002


class Gaps(NamedTuple):
    """Figures by step and entry. The first step is below the data, and the last above them."""

    #: The change of the logarithm, where the phase is resolved.
    changes: np.ndarray
    #: Where it is not, the factor by which the gain may exceed that at the step's ends.
    factors: np.ndarray
    #: The diameter of a hidden mode's circle in the Nyquist plot, relative to that gain.
    circles: np.ndarray

    @classmethod
    def of(cls, omega: np.ndarray, logs: np.ndarray, last_slopes: np.ndarray | None) -> Gaps:
        """Take the data's logarithms, and their last slopes if there are higher frequencies."""
        changes, others = np.diff(logs, axis=0), ((0, 0), (0, 0))
        around = np.lib.stride_tricks.sliding_window_view(np.pad(changes, ((2, 2), *others)), 5, 0)
        turn, beside = np.abs(changes.imag), np.abs(around.imag[..., [0, 1, 3, 4]]).max(axis=-1)
        prominent = around.real[..., 1] - around.real[..., 3] > math.log(PROMINENT)
        clean = (beside < SMOOTH) & (around.real[..., 0] >= around.real[..., 4])
        # A resonance traces a circle, on which two points this far apart bound the diameter.
        highest = 1 / np.maximum(np.cos((turn + beside + SMOOTH / 2) / 2), 1 / RESONANT)
        factors = np.where(prominent, np.where(clean, highest, np.minimum(highest, AMPLIFIED)), 1)

        widths = np.diff(np.log(omega))[:, None, None]
        steady = changes.real + 1j * np.unwrap(changes.imag, axis=0)  # as under a long dead time
        slopes = np.pad(steady / widths, ((1, 1), *others), "edge")
        traces = np.abs(steady - widths * (slopes[:-2] + slopes[2:]) / 2)
        usual = median_filter(traces, (NEAREST, 1, 1))
        # The steps beside a hidden mode depart the other way, and those of a broad one the same.
        excess = around[..., 1:4] - (around[..., :1] + around[..., 4:]) / 2
        narrow = (excess[..., 1].conj() * (excess[..., 0] + excess[..., 2])).real < 0
        hidden = (traces > np.maximum(TRACE, UNUSUAL * usual)) & (narrow | (turn > ROUGH))
        # A pole half way between two points leaves its residue times 16 / (3 width) as the trace.
        circles = 3 / 16 * traces * widths / DAMPING * hidden

        parts = changes * (turn <= ROUGH), factors * (turn > ROUGH), circles
        gaps = cls(*(np.pad(part, ((1, 1), *others)) for part in parts))
        if last_slopes is not None:
            gaps.factors[-1] = np.where(last_slopes > 0.5, AMPLIFIED, 1)
        return gaps

    def doubts(self, steps: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return what exceeds one in those of some steps where the loop could pass -1."""
        changes, factors, circles = (part[steps] for part in self)
        unresolved = np.where(factors > 0, factors * np.abs(shares / (1 + shares)) / ROLLED_OFF, 0)
        by_entry = np.maximum(unresolved, circles * np.abs(shares)).max(axis=(-2, -1))
        return np.maximum(by_entry, LEEWAY * np.abs((changes * shares).sum(axis=(-2, -1))))
