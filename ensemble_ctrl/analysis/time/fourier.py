"""Responses in time of a stable loop that is known by its frequency response M.

The step response is ``(2 / pi) integral Re M(j w) sin(w t) / w dw`` (Floyd's method; Brown and
Campbell, 1948). Where Re M is a straight line, that has a closed form in the sine integral Si. So
the frequencies need resolve only M, however late the time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import median_filter

from ...errors import AccuracyWarning, InsufficientDataError, warn
from ...numerics.frequency_response import integrator
from ...numerics.parallel import map_chunks
from ..frequency.interconnection import FINE, Interconnection
from .steps import Step, best_followers

#: Times in an octave at first. More are added until straight lines have this relative error.
PER_OCTAVE, STRAIGHT = 6, 3e-4
#: No more are added to so many.
MOST_TIMES = 2000
#: A part of the real part's range that is too small to count.
NEGLIGIBLE = 1e-9
#: A dead time is followed so many times further, until less than this part of the gain is lost.
FURTHER, LOST = np.array([1, 4, 16]), 0.015
#: The most that a figure may depend on what data do not show.
LACKING = 0.05
#: Noise stays within so many standard deviations.
DEVIATIONS = 3.5


def step_weights(omega: np.ndarray, times: np.ndarray, dt: float) -> np.ndarray:
    """Return W such that the step response is ``Re M(0) + W @ diff(real_part)``."""
    x = (times[:, None] + dt / 2) * (np.append(omega, omega[-1] * (1 + 1e-6)) if dt else omega)
    # The integral of pi / 2 - Si, from zero to x.
    integral = x * (math.pi / 2 - scipy.special.sici(x)[0]) + 2 * np.sin(x / 2) ** 2
    widths = np.diff(x)
    return np.where(widths > 0, 2 / math.pi * np.diff(integral) / np.where(widths, widths, 1), 1)


def real_part(M: np.ndarray, omega: np.ndarray, dt: float, *, impulse: bool) -> np.ndarray:
    """Return what `step_weights` takes. In discrete time it ends with a drop to zero."""
    real = (M / integrator(1j * omega, dt) if impulse else M).real
    if not dt:
        return real
    return np.concatenate([real / np.sinc(omega * dt / (2 * math.pi)), 0 * real[..., :1]], axis=-1)


def spread_times(first: float, last: float, per_octave: int, dt: float) -> np.ndarray:
    """Return zero, and times in geometric progression; in discrete time whole steps."""
    times = first * 2 ** np.arange(0, math.log2(last / first), 1 / per_octave)
    return np.unique(np.append(0, np.round(times / dt) * dt if dt else times))


def _halved(points: np.ndarray) -> np.ndarray:
    """Return them, and those half way between."""
    return np.insert(points, np.arange(1, len(points)), (points[1:] + points[:-1]) / 2)


def _traced(
    response: Callable[[np.ndarray], np.ndarray], first: float, last: float, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return times between which a response is nearly straight, and its values."""
    times = spread_times(first, last, PER_OCTAVE, dt)
    values, rough = response(times), times[1:] > first
    while (
        len(times) < MOST_TIMES
        and (new := np.flatnonzero(rough & (np.diff(times) > 1.5 * dt))).size
    ):
        middle = (times[new] + times[new + 1]) / 2
        middle = np.round(middle / dt) * dt if dt else middle
        found = response(middle)
        rough[new] = np.abs(found - np.interp(middle, times, values)) > STRAIGHT * np.ptp(values)
        times, values = np.insert(times, new + 1, middle), np.insert(values, new + 1, found)
        rough = np.insert(rough, new + 1, rough[new])
    if dt:
        return times, values
    finer = _halved(_halved(times))
    return finer, PchipInterpolator(times, values)(finer)


@dataclass(frozen=True)
class Transform:
    """The responses of one stable loop, from any of its inputs to any of its outputs."""

    loop: Interconnection

    @cached_property
    def _tables(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _table(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies, and values at them whose straight lines have Simpson's accuracy."""
        if reach not in self._tables:
            ends, plant = self.loop.omega, self.loop.plant
            if reach > FINE.reach:
                ends = FINE._replace(reach=reach, bursts=0).refined(ends, plant.lags(ends))
            M = self.loop.at(omega := _halved(ends), reach)
            inside = (omega[2::2] <= plant.end)[:, None, None]
            M[1::2] += inside * (M[1::2] - (M[:-2:2] + M[2::2]) / 2) / 3
            self._tables[reach] = omega, M
        return self._tables[reach]

    def _require_data(self, lacking: float, omega: float, what: str) -> None:
        """Refuse a figure of which this part depends on what the data do not show."""
        if lacking > LACKING:
            fault = f"end at the frequency {self.loop.plant.end:.4g}, which is too low"
            if omega < self.loop.plant.end:
                fault = f"do not resolve the phase at the frequency {omega:.4g}, as is needed"
            raise InsufficientDataError(f"the data {fault} for {what}; limit a PeakGain instead")

    def _noise(self, output: int, input: int) -> float:
        """Return about the largest error that the noise of any data causes in a step response."""
        if (plant := self.loop.plant).end == math.inf:
            return 0.0
        real = self.loop.at(plant.omega, math.inf)[:, output, input].real
        # Third differences have 20 times the variance, and their median is 0.67 deviations.
        deviations = median_filter(np.abs(np.diff(real, 3)), 9) / (0.67 * math.sqrt(20))
        errors = deviations * np.diff(np.log(plant.omega))[1:-1]
        return DEVIATIONS * math.sqrt(2) / math.pi * float(np.linalg.norm(errors))

    def _reach(self, output: int, input: int, impulse: bool) -> float:
        """Return how far the dead time must be followed. Raise if data end too early."""
        omega, plant, dt = self.loop.omega, self.loop.plant, self.loop.rest.sampling_time
        factors, whole = omega**impulse, self.loop.at(omega)[:, output, input]
        size = (factors * np.abs(whole))[omega <= plant.end].max() or 1
        if plant.end < math.inf:
            lost = factors * np.abs(whole - self.loop.at(omega, math.inf)[:, output, input]) / size
            self._require_data(lost.max() / math.pi, omega[lost.argmax()], "a response in time")
        for reach in FINE.reach * FURTHER:
            lost = factors * np.abs(whole - self.loop.at(omega, reach)[:, output, input]) / size
            if lost.max() < LOST or not plant.delay.any():
                return reach
        # A jump is only rounded off, but a spike that is too narrow is missed.
        corners = np.append(self.loop.corners, (plant.model.poles - bool(dt)) / (dt or 1))
        if np.abs(corners).max(initial=0) * plant.delay.max() > reach / 10:
            warn(
                "a loop moves so much faster than its dead time that narrow peaks of its responses "
                "in time may be missed. Stability and margins are not affected.",
                AccuracyWarning,
            )
        return reach

    @property
    def variance(self) -> float:
        """The squared H2 norm, by Parseval's theorem and Simpson's rule."""
        omega = _halved(self.loop.omega)

        def integral(M: np.ndarray) -> float:
            squares = (np.abs(M) ** 2).sum(axis=(1, 2))
            means = (squares[:-2:2] + 4 * squares[1::2] + squares[2::2]) / 6
            return float(omega[0] * squares[0] + means @ np.diff(omega[::2]))

        whole = integral(self.loop.at(omega))
        if (plant := self.loop.plant).end < omega[-1]:
            inside = (omega <= plant.end)[:, None, None]
            known = integral(self.loop.around(omega, plant.at(1j * omega) * inside))
            self._require_data(abs(1 - known / (whole or 1)), plant.end, "a variance")
        return whole * self.loop.rest.period / math.pi

    @cached_property
    def finals(self) -> np.ndarray:
        """Where the step responses end."""
        return self.loop.at(np.array([self.loop.lowest]))[0].real

    def response(self, output: int, input: int, *, impulse: bool = False) -> Step:
        """Return the response to a unit step, or to an impulse of unit area."""
        omega, M = self._table(self._reach(output, input, impulse))
        dt, final = self.loop.rest.sampling_time, 0.0 if impulse else self.finals[output, input]
        real = real_part(M[:, output, input], omega, dt, impulse=impulse)
        real[0] = final
        # Stretches over which it does not change need no points.
        moving = np.abs(np.diff(real[: len(omega)])) > NEGLIGIBLE * np.ptp(real)
        idle = 1 + np.flatnonzero(~(moving[1:] | moving[:-1]))
        omega, changes = np.delete(omega, idle), np.diff(np.delete(real, idle))

        def at(times: np.ndarray) -> np.ndarray:
            parts = map_chunks(
                lambda some: step_weights(omega, times[some], dt) @ changes, len(times), len(omega)
            )
            return final + np.concatenate(parts)

        remaining = np.abs(changes[::-1]).cumsum()[::-1][: len(omega) - 1]
        fastest = omega[1:][remaining > STRAIGHT * np.ptp(real)].max(initial=omega[0])
        times, values = _traced(at, dt or 0.1 / fastest, 1 / omega[0], dt)
        ripple = max(STRAIGHT * np.ptp(values), self._noise(output, input))
        return Step(times, values, float(final), dt, ripple)


@dataclass(frozen=True)
class LoopTransform(Transform):
    """A loop from set points and then loads, with the responses of a `Transient`."""

    tracked: Sequence[int] = ()

    @property
    def followers(self) -> np.ndarray:
        """As those of a `Transient`."""
        sensors, sources = self.finals.shape
        return best_followers(self.finals, self.tracked, sources - sensors)

    def _if_stable(self, output: int, input: int) -> Step:
        if self.loop.stable:
            return self.response(output, input)
        return Step(np.arange(2.0), np.full(2, np.nan), np.nan, 0.0)

    def set_point(self, sensor: int) -> Step:
        """Return a sensor's response to a unit step of its set point."""
        return self._if_stable(sensor, sensor)

    def load(self, control: int, sensor: int) -> Step:
        """Return a sensor's response to a unit step that is added to a command."""
        return self._if_stable(sensor, len(self.finals) + control)
