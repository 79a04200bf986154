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
from ..plants.weighted_peaks import weighted_peaks
from ..problem.stack import Stack
from .diagram_goal import DiagramGoal, Figure, Members, read_limits, responses_of
from .member_limits import Limit

MEASURES = {"sensitivity": SENSITIVITY, "complementary": COMPLEMENTARY, "disk": DISK}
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
        factors = []
        for key, x in self.limits.items():
            factors += (
                [x if key == "disk" else 1 / x] if key in MEASURES else [x] * len(self.inputs)
            )
        return (), factors

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        found = []
        for key, limit in self.limits.items():
            if key in MEASURES:
                peaks = weighted_peaks(loops.responses, self._measure(key))
                found.append(peaks.times(limit if key == "disk" else 1 / limit))
            else:
                found += [_classical(loops, k, key, limit) for k in range(len(self.inputs))]
        return found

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


def _classical(loops: PathLoops, loop: int, key: str, limit: float) -> Terms:
    """Return a gain or phase margin's ratios, from ``|q| = 1 / |p|`` on the ellipse's axis."""
    turn = 2 if key == "gain_margin" else 2j

    def turned(M: np.ndarray) -> np.ndarray:
        return turn * M[..., loop, loop]

    def size(M: np.ndarray) -> np.ndarray:
        q = turned(M)
        return np.abs(q) ** 2 / (np.hypot(q.real, SLENDER * q.imag) + TINY)

    def linearized(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, sizes, G = turned(M), size(M), np.zeros_like(M)
        stretched = (q.real - 1j * SLENDER**2 * q.imag) / (q.real**2 + (SLENDER * q.imag) ** 2)
        G[..., loop, loop] = sizes * (2 / q - stretched) * turn
        return sizes, G

    measure = Measure(0.5, size, size, linearized)
    peaks = weighted_peaks(loops.responses, measure, crossing=lambda M: turned(M).imag)
    if key == "gain_margin":
        return peaks.mapped(lambda q: limit * (q - 1) / (q + 1))
    return peaks.mapped(lambda q: limit / np.degrees(2 * np.arctan2(1, q)))
