"""Stability margins at some signals, from the sensitivity S between them."""

import functools
from collections.abc import Hashable, Mapping

import numpy as np

from ..analysis.frequency.crossings import Crossings
from ..analysis.frequency.limited_peak import limited_peak
from ..analysis.frequency.sensitivity import COMPLEMENTARY, DISK, SENSITIVITY, Measure
from ..blocks.tunable import Signals
from ..diagram.signals import read_signals
from ..diagram.wiring import Path
from ..plants.closed_loops import TINY, Terms
from ..plants.diagram_loops import PathLoops
from ..plants.loop_responses import DiagonalResponses
from ..plants.weighted_peaks import weighted_peaks
from ..problem.stack import Stack
from .diagram_goal import DiagramGoal, Figure, Members, read_limits, responses_of
from .member_limits import Limit

MEASURES = {"sensitivity": SENSITIVITY, "complementary": COMPLEMENTARY, "disk": DISK}
LOWER = "disk", "gain_margin", "phase_margin"
#: Each limit's open interval, and what a user who is outside it should know.
SENSIBLE = {
    "sensitivity": (1, np.inf, "above 1: it is a ratio and not in dB, and 1.2 to 2 is usual"),
    "disk": (0, 2, "below 2, an infinite gain margin: it is not in dB or degrees"),
    "gain_margin": (1, np.inf, "above 1: it is a ratio and not in dB"),
    "phase_margin": (0, 180, "below 180 degrees"),
}
#: In ``p = (1 + L) / (1 - L)``, a gain or a phase margin keeps L off a segment of the real or the
#: imaginary axis. The search keeps it out of an ellipse around that, this many times as long as
#: wide, so that a crossing cannot appear all at once.
SLENDER = 100.0
#: The factors on ``S - 1/2`` that give ``q = 1 / p`` with that segment on the real axis.
TURNS = {"gain_margin": 2, "phase_margin": 2j}


class LoopMargins(DiagramGoal):
    """Margins of the loop L that is broken at some signals, with ``S = (I + L)^-1``.

    Give one limit or more. The first three hold for all the signals together. The last two hold for
    one at a time with the other loops closed, and over all crossings.

    Parameters
    ----------
    at : str or list of str
        The signals at which the loop is broken: any, such as the plants' inputs and outputs.
    sensitivity, complementary : float, optional
        The highest peaks of the largest singular values of S and of ``I - S``, as ratios.
    disk : float, optional
        The least disk margin, as in `~ensemble_ctrl.Margins`.
    gain_margin : float, optional
        The least factor by which the gain may rise or fall; 2 is 6 dB.
    phase_margin : float, optional
        The least phase margin, in degrees.
    name, opening, members
        As in `PeakGain`.

    Examples
    --------
    >>> margins = ec.goals.LoopMargins("u", gain_margin=2, phase_margin=45)
    >>> ec.check_goals(ct.tf(1, [1, 3, 3, 1]), ct.tf(2, 1), margins).values.round(3)
    array([[0.666]])
    """

    _from_responses = True
    limits: dict[str, float]

    def __init__(
        self,
        at: Signals,
        *,
        sensitivity: Limit | None = None,
        complementary: Limit | None = None,
        disk: Limit | None = None,
        gain_margin: Limit | None = None,
        phase_margin: Limit | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(Path(*[read_signals(at, "at")] * 2), name, opening, members)
        self._limited(
            sensitivity=sensitivity,
            complementary=complementary,
            disk=disk,
            gain_margin=gain_margin,
            phase_margin=phase_margin,
        )

    def _read(self, given: Mapping[str, object]) -> dict[str, object]:
        limits = read_limits("LoopMargins", **given)
        for key, (low, high, advice) in SENSIBLE.items():
            if key in limits and not low < limits[key] < high:
                raise ValueError(f"{key} is {limits[key]:g}, but must be {advice}")
        return {"limits": limits}

    def _measure(self, key: str) -> Measure:
        loops = [1] * len(self.inputs)
        return Measure.mu(DISK.centre, loops, loops) if key == "disk" else MEASURES[key]

    def _proportions(self) -> tuple[Hashable, list[float]]:
        keys = sorted(self.limits, key=TURNS.__contains__)
        return (), [self.limits[key] ** (1 if key in LOWER else -1) for key in keys]

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        found = []
        for key, limit in self.limits.items():
            if key in MEASURES:
                peaks = weighted_peaks(loops.responses, self._measure(key))
                found.append(peaks.times(limit if key == "disk" else 1 / limit))
        return found + _classical(loops, {k: x for k, x in self.limits.items() if k in TURNS})

    def _verify(self, systems: Stack) -> list[Figure]:
        S, found = responses_of(systems), []
        crossings = functools.cache(functools.partial(Crossings.of, S))
        for key, limit in self.limits.items():
            if key in MEASURES:
                peaks, omega = limited_peak(S, MEASURES[key])
                label, values = ("disk margin", 1 / peaks) if key == "disk" else (key, peaks)
                found.append(Figure(label, values, limit, key == "disk", omega))
                continue
            for loop, signal in enumerate(self.inputs):
                values = getattr(crossings(loop), key)
                label = key.replace("_", " ") + f" at {signal}" * (len(self.inputs) > 1)
                found.append(Figure(label, values, limit, lower=True))
        return found


def _classical(loops: PathLoops, limits: dict[str, float]) -> list[Terms]:
    """Return the ratios of each gain or phase margin, from ``|q|`` on the ellipse's axis."""
    if not limits:
        return []
    responses = DiagonalResponses(loops.responses, 0.5, np.array([TURNS[key] for key in limits]))
    measure = Measure(0.0, _ellipse, _ellipse, _linearized_ellipse)
    peaks = weighted_peaks(responses, measure, crossing=lambda M: M[..., 0, 0].imag)
    parts = zip(*(np.split(each, len(limits), axis=2) for each in peaks[:2]))
    return [
        peaks._replace(values=values, gradients=gradients).mapped(
            functools.partial(_over_margin, key, limit)
        )
        for (key, limit), (values, gradients) in zip(limits.items(), parts)
    ]


def _ellipse(M: np.ndarray) -> np.ndarray:
    q = M[..., 0, 0]
    return np.abs(q) ** 2 / (np.hypot(q.real, SLENDER * q.imag) + TINY)


def _linearized_ellipse(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    q, sizes = M[..., 0, 0], _ellipse(M)
    stretched = (q.real - 1j * SLENDER**2 * q.imag) / (q.real**2 + (SLENDER * q.imag) ** 2)
    return sizes, (sizes * (2 / q - stretched))[..., None, None]


def _over_margin(key: str, limit: float, q: np.ndarray) -> np.ndarray:
    if key == "gain_margin":
        return limit * (q - 1) / (q + 1)
    return limit / np.degrees(2 * np.arctan2(1, q))
