"""Responses in time of a stable loop that is known by its frequency response M.

The step response is ``(2 / pi) integral Re M(j w) sin(w t) / w dw`` (Floyd's method; Brown and
Campbell, 1948). Where Re M is a straight line, that has a closed form in the sine integral Si,
which serves for a few given times. The whole response is a sum over bands of frequency. An FFT
gives each band's part in steps that resolve its swings, for as long as it lasts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.special
from scipy.interpolate import BSpline, CubicSpline
from scipy.ndimage import median_filter

from ...errors import AccuracyWarning, InsufficientDataError, warn
from ...numerics.frequency_response import integrator
from ...numerics.sweep import MOST_POINTS, TURN, vertex
from ..frequency.interconnection import FINE, Interconnection
from .steps import Step, best_followers

#: The error of a response, relative to its range, and the part at which a band's share has ended.
RIPPLE, NEGLIGIBLE = 3e-4, 1e-5
#: The ratio of neighbouring bands' frequencies, and the time steps that a band's window rings.
RATIO, RINGING = 4, 64
#: The fewest and the most time steps of a band.
FEWEST_TIMES, MOST_TIMES = 2**11, 2**21
#: A dead time is followed so many times further, until less than this part of the gain is lost.
FURTHER, LOST = np.array([1, 4, 16]), 0.015
#: A peak that the last of those raises by this part of the range cannot be extrapolated.
UNSETTLED = 0.1
NARROW_PEAKS = (
    "a loop moves so much faster than its dead time that narrow peaks of its responses in time may "
    "be missed. Stability and margins are not affected."
)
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


def _parabolas(points: np.ndarray, values: np.ndarray) -> BSpline:
    """Return the parabolas of Simpson's rule, through values at `_halved` points."""
    control = values.copy()
    control[1::2] += values[1::2] - (values[:-2:2] + values[2::2]) / 2
    return BSpline(np.pad(points[::2].repeat(2), 1, "edge"), control, 2)


def _window(omega: np.ndarray, step: float, dt: float) -> np.ndarray:
    """Return the share of each frequency in the band with this time step. The shares sum to one."""
    x = (omega * step / TURN) ** 4
    return (1 if step == dt else np.exp(-x)) - np.exp(-x * RATIO**4)


def _bands(omega: np.ndarray, real: np.ndarray, dt: float) -> list[Step]:
    """Return responses that sum to the one with this real part, which begins with zero."""
    first = dt or TURN / omega[-1] / RATIO
    steps = first * RATIO ** np.arange(max(math.log(1 / (omega[0] * first), RATIO), 1))
    middle, widths, changes = (omega[1:] + omega[:-1]) / 2, np.diff(omega), np.abs(np.diff(real))
    shares = np.array([_window(middle, step, dt) for step in steps]) * widths / middle
    sizes, order = shares @ np.abs(real[1:]), widths.argsort()
    # A slow band may be negligible in the response, and still count in its integral.
    floors = NEGLIGIBLE * np.minimum(sizes.max(), (sizes * steps).max() / steps)
    integral, bands = _parabolas(omega, real).antiderivative(), []
    for step, share, floor in zip(steps, shares, floors):
        # The sweep resolves M, so the narrowest of its steps that matter tells how long it rings.
        narrowest = widths[order][(share * changes)[order].cumsum() > floor].min(initial=np.inf)
        needed = max(math.pi / narrowest / step, FEWEST_TIMES)
        count = scipy.fft.next_fast_len(math.ceil(min(needed, MOST_TIMES)))
        edges, times = np.linspace(0, math.pi / step, count + 1), step * np.arange(count)
        w, inside = (edges[1:] + edges[:-1]) / 2, np.clip(edges, omega[0], omega[-1])
        areas = np.diff(integral(inside) + real[-1] * np.maximum(edges - omega[-1], 0))
        terms = areas * _window(w, step, dt) / w * np.exp(0.5j * w * dt)
        sums = scipy.fft.ifft(terms, 2 * count, norm="forward")[:count] * np.exp(1j * w[0] * times)
        # The sinc undoes the averaging over each cell of frequencies.
        values = 2 / math.pi * sums.imag / np.sinc(w[0] * (times + dt / 2) / math.pi)
        kept = slice(np.flatnonzero(np.abs(values) > floor).max(initial=0) + RINGING)
        bands.append(Step(times[kept], values[kept], 0.0, dt))
        if needed > MOST_TIMES <= kept.stop:  # so its last amplitude stands for the rest
            warn("a mode has too little damping to be followed; times are bounds.", AccuracyWarning)
            amplitude = np.full(2, np.abs(values[count // 2 :]).max())
            bands.append(Step(step * np.array([count, count + needed]), amplitude, 0.0, dt))
    return bands


def _traced(omega: np.ndarray, real: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times that resolve the sum of the `_bands` and have its extremes, and its values."""
    bands = _bands(omega, real, dt)
    splines = [CubicSpline(band.times, band.values) for band in bands]

    def traced(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.unique(np.round(times / dt) * dt if dt else times)
        values = np.zeros(len(times))
        for spline in splines:
            own = slice(times.searchsorted(spline.x[0]), times.searchsorted(spline.x[-1], "right"))
            values[own] += spline(times[own])
        return times, values

    times = np.concatenate([band.times for band in bands])
    times = np.unique(np.append(times, 2 * times.max()))
    # In continuous time, the first steps lack the bands above the sweep.
    times, values = traced(_halved(times[0 if dt else RINGING :]))
    trios = np.flatnonzero(np.diff(np.sign(np.diff(values))))[:, None] + np.arange(3)
    times, values = traced(np.append(times, vertex(times[trios], values[trios])))
    return (times, values) if dt else (np.append(0, times), np.append(real[-1], values))


@dataclass(frozen=True)
class Transform:
    """The responses of one stable loop, from any of its inputs to any of its outputs."""

    loop: Interconnection

    @cached_property
    def _tables(self) -> dict[float, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _table(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends and the middles of a sweep's steps, and the values there."""
        if reach not in self._tables:
            ends, plant = self.loop.omega, self.loop.plant
            if reach > FINE.reach:
                ends = FINE._replace(reach=reach, bursts=0).refined(ends, plant.lags(ends))
            self._tables[reach] = _halved(ends), self.loop.at(_halved(ends), reach)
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
        if dt and omega[-1] * plant.lags(omega[-1:]).max() < MOST_POINTS * FINE.turn:
            return math.inf
        for reach in FINE.reach * FURTHER:
            lost = factors * np.abs(whole - self.loop.at(omega, reach)[:, output, input]) / size
            if lost.max() < LOST or not plant.delay.any():
                return reach
        # A jump is only rounded off, but a spike that is too narrow is missed.
        corners = np.append(self.loop.corners, (plant.model.poles - bool(dt)) / (dt or 1))
        if np.abs(corners).max(initial=0) * plant.delay.max() > reach / 10:
            warn(NARROW_PEAKS, AccuracyWarning)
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
        reach, dt = self._reach(output, input, impulse), self.loop.rest.sampling_time
        final = 0.0 if impulse else self.finals[output, input]

        def traced(reach: float) -> tuple[np.ndarray, np.ndarray]:
            omega, M = self._table(reach)
            real = real_part(M[:, output, input], omega, dt, impulse=impulse)
            real = (real - real_part(final + 0 * omega, omega, dt, impulse=False))[: len(omega)]
            real[0] = 0
            return _traced(omega, real, dt)

        times, values = traced(reach)
        if reach == FINE.reach * FURTHER[-1]:
            # The peak after a jump is rounded off, by less than half of what the last reach gained.
            rounder = traced(FINE.reach * FURTHER[-2])[1]
            gained = np.maximum([values.max() - rounder.max(), rounder.min() - values.min()], 0)
            if gained.max() > UNSETTLED * np.ptp(values):
                warn(NARROW_PEAKS, AccuracyWarning)
            values[[values.argmax(), values.argmin()]] += gained * [0.5, -0.5]
        ripple = max(RIPPLE * np.ptp(values), self._noise(output, input))
        return Step(times, final + values, float(final), dt, ripple)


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
