"""Step responses of one stable loop with its dead time, from its fastest motion to its slowest.

They come from the powers of its `period_map`. Repeated squaring doubles the time step as the
response goes on.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ...errors import AccuracyWarning, warn
from ...numerics.frequency_response import well_scaled
from ...numerics.linalg import inverse
from ...numerics.sweep import vertex
from ...problem.stack import Stack
from .period_map import PeriodMap

#: Periods that are followed one by one: some, and more for each radian that a mode swings while it
#: decays by e, up to a limit. From there on the stride doubles whenever the time has.
PERIODS, PER_RADIAN, MOST_PERIODS = 256, 64, 2**15
#: Past that limit, a loop without dead time still gets so many, if its states fit these entries.
FEWEST_PER_RADIAN, MOST_ENTRIES = 10, 2**22
#: A response has ended when this part of its largest deviation is left, or has grown so far.
ENDED, DIVERGED = 1e-9, 1e30
#: Most doublings of the time.
DOUBLINGS = 64
#: A response has settled within this part of its final value.
SETTLED = 0.02
#: It rises between these parts of that.
RISE = 0.1, 0.9
#: A final value below this part of the set point, or of the largest error, is rounding.
FOLLOWS = 1e-6


class Step(NamedTuple):
    """A response, which is held from each time to the next if ``dt``, and its final value."""

    times: np.ndarray
    values: np.ndarray
    final: float
    dt: float
    #: The size of any ripple that is not the response's own.
    ripple: float = 0.0

    @property
    def overshoot(self) -> float:
        """In percent of the final value."""
        if abs(self.final) <= FOLLOWS:
            return 0.0
        return max(0.0, 100 * float((self.values / self.final).max() - 1))

    @property
    def undershoot(self) -> float:
        """How far it goes the other way, in percent of the final value."""
        if abs(self.final) <= FOLLOWS:
            return 0.0
        return max(0.0, -100 * float((self.values / self.final).min()))

    @property
    def rise_time(self) -> float:
        """The time from first reaching 10% of the final value to first reaching 90%."""
        parts, times = self.values / self.final, []
        for level in RISE:
            pair = slice(max((first := int((parts >= level).argmax())) - 1, 0), first + 1)
            between = np.interp(level, parts[pair], self.times[pair])
            times.append(self.dt * math.ceil(between / self.dt - ENDED) if self.dt else between)
        return float(times[1] - times[0])

    @property
    def peak(self) -> float:
        """The largest absolute value."""
        return float(np.abs(self.values).max())

    def with_turning_points(self) -> "Step":
        """Return a continuous one with the extremes between its samples."""
        at = np.flatnonzero(np.diff(np.sign(np.diff(self.values))))[:, None] + np.arange(3)
        times = np.union1d(self.times, vertex(self.times[at], self.values[at]))
        return self._replace(times=times, values=CubicSpline(self.times, self.values)(times))

    def shifted(self, offset: float) -> "Step":
        """Return it with a number added."""
        return self._replace(values=self.values + offset, final=self.final + offset)

    @property
    def end(self) -> float:
        """The time by which a stable response has settled, relative to its largest deviation."""
        errors = np.abs(self.values - self.final)
        return float(max(self.times[errors >= SETTLED * errors.max()][-1], self.times[1]))

    @property
    def settling_time(self) -> float:
        """The time from which it stays within `SETTLED` of the final value."""
        return self.settled(self.final, SETTLED * abs(self.final))

    def settled(self, target: float, tolerance: float) -> float:
        """Return the time from which it stays within a tolerance of a target."""
        excess = np.abs(self.values - target) - tolerance
        if abs(self.final - target) > tolerance:
            return math.inf
        if not (outside := np.flatnonzero(excess > 0)).size:
            return 0.0
        last = slice(outside[-1], outside[-1] + 2)
        time = float(np.interp(0, -excess[last], self.times[last]))
        return self.dt * math.ceil(time / self.dt - ENDED) if self.dt else time

    @property
    def absolute_integral(self) -> float:
        """The integral of the absolute value, which is inf unless that ends at zero."""
        errors = np.abs(self.values - self.final)
        if abs(self.final) > FOLLOWS * errors.max():
            return math.inf
        if self.ripple and errors.max() > self.ripple:  # which would add up over a long time
            errors = np.abs(self._with_smooth_tail())
        return float(np.trapezoid(errors, self.times) + self.dt * errors[0] / 2)

    def _with_smooth_tail(self) -> np.ndarray:
        """Return the errors, each an octave's mean once they stay within the ripple."""
        times, errors = self.times, self.values - self.final
        late = times > times[np.abs(errors) > self.ripple][-1] / 0.75
        areas = cumulative_trapezoid(errors, times, initial=0)
        before, after = (np.interp(part * times[late], times, areas) for part in (0.75, 1.5))
        return np.append(errors[~late], (after - before) / (0.75 * times[late]))


@dataclass(frozen=True)
class Transient:
    """One loop, whose plant gets v, the command u after the dead time.

    ::

        x' = A x + B v + E r
        u = -C x - D v + G r + load
        y = Cy x + Dy v

    Each y has a set point in r. Those that are ``tracked`` enter an integrator alone.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    G: np.ndarray
    Cy: np.ndarray
    Dy: np.ndarray
    dt: float
    delay: float
    tracked: Sequence[int] = ()

    @cached_property
    def map(self) -> PeriodMap:
        """The loop's free motion."""
        return PeriodMap.of(self.A, self.B, self.C, self.D, self.dt, self.delay)

    @cached_property
    def _rest(self) -> np.ndarray:
        """Where x and v come to rest: a column for each set point, and then for each load."""
        n, m = self.B.shape
        loop = np.block(
            [[bool(self.dt) * np.eye(n) - self.A, -self.B], [self.C, np.eye(m) + self.D]]
        )
        return inverse(loop) @ np.block([[self.E, 0 * self.B], [self.G, np.eye(m)]])

    @cached_property
    def _finals(self) -> np.ndarray:
        return np.hstack([self.Cy, self.Dy]) @ self._rest

    @property
    def followers(self) -> np.ndarray:
        """Any tracked signals; or else those that follow best, at most one for each input."""
        return best_followers(self._finals, self.tracked, self.B.shape[1])

    def set_point(self, sensor: int) -> Step:
        """Return a sensor's response to a unit step of its set point."""
        return self._response(sensor, sensor)

    def load(self, control: int, sensor: int) -> Step:
        """Return a sensor's response to a unit step that is added to a command."""
        return self._response(len(self.Cy) + control, sensor)

    def _response(self, source: int, sensor: int) -> Step:
        motion, (x, v) = self.map, np.split(self._rest[:, source], [len(self.A)])
        start = -np.concatenate([x, *[v] * (len(motion.times) if self.delay else 0)])
        read = self.Cy[sensor] @ motion.states + self.Dy[sensor] @ motion.inputs
        times, deviations = [], []
        for periods, states, whole in self._free_motion(start):
            nodes = slice(None if whole else 1)
            times.append((motion.period * periods[:, None] + motion.times[nodes]).ravel())
            deviations.append((states @ read[nodes].T).ravel())
        final = float(self._finals[sensor, source])
        return Step(np.concatenate(times), final + np.concatenate(deviations), final, self.dt)

    @cached_property
    def _swings(self) -> float:
        """The most radians that a mode swings while it decays by e."""
        factors = self.map.multipliers[np.abs(self.map.multipliers) > ENDED]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nanmax(np.abs(np.angle(factors) / np.log(np.abs(factors))), initial=0)

    def _free_motion(self, start: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """Yield numbers of periods, the states then, and whether no period is left out."""
        most = np.clip(PER_RADIAN * self._swings, PERIODS, MOST_PERIODS)
        if not self.delay:
            most = max(most, min(FEWEST_PER_RADIAN * self._swings, MOST_ENTRIES / len(start)))
        periods, states = np.zeros(1), start[None]
        power, size = self.map.step.T, np.abs(start).max()
        yield periods, states, True
        for doubling in range(DOUBLINGS):
            if not (whole := len(periods) < most):
                periods, states = periods[::2], states[::2]
            later, moved = periods + 2.0**doubling, states @ power
            yield later, moved, whole
            size = max(size, np.abs(moved).max())
            if not ENDED * size < np.abs(moved[-1]).max() < DIVERGED * np.abs(start).max():
                return
            periods, states = np.append(periods, later), np.vstack([states, moved])
            power = power @ power

    def slowest_poles(self) -> np.ndarray:
        """Return as many poles as the loop has states, or NaN for those too fast to find."""
        if not self.delay:
            return np.linalg.eigvals(self.A + self.B @ self.map.inputs[0])
        factors, poles = self.map.multipliers[: len(self.A)], []
        for factor in factors[np.abs(factors) > ENDED]:
            # A mode is one of the loop whose dead time is just this factor.
            gain = np.linalg.lstsq(factor * np.eye(len(self.D)) + self.D, self.C + 0j)[0]
            roots = np.linalg.eigvals(self.A - self.B @ gain)
            with np.errstate(all="ignore"):
                own = (
                    roots ** round(self.delay / self.dt) if self.dt else np.exp(roots * self.delay)
                )
                poles.append(roots[np.nan_to_num(np.abs(own - factor), nan=np.inf).argmin()])
        return np.append(poles, [np.nan] * (len(self.A) - len(poles)))


def best_followers(finals: np.ndarray, tracked: Sequence[int], inputs: int) -> np.ndarray:
    """Return `Transient.followers`, given where each sensor ends after a step of each set point."""
    if tracked:
        return np.array(tracked)
    moves = np.abs(finals.diagonal())
    best = np.argsort(-moves, kind="stable")[:inputs]
    return np.sort(best[moves[best] > FOLLOWS])


def responses(systems: Stack, *, impulse: bool) -> list[Step]:
    """Return the step responses of stable single paths, or those to an impulse of unit area.

    The latter are the slopes of the former. In continuous time they leave out the impulse itself.
    """
    found, dt, none = [], systems.sampling_time, np.zeros((1, systems.n))
    scaled = well_scaled(systems.A, systems.B, systems.C, systems.A, systems.discrete)
    for A, B, C, D in zip(*scaled, systems.D):
        read = (C @ A - bool(dt) * C, C @ B) if impulse else (C, D)
        loop = Transient(A, B, none, 0 * D, none.T, 0 * D, *read, dt, 0.0)
        step = loop.load(0, 0)
        if FEWEST_PER_RADIAN * loop._swings > MOST_ENTRIES / len(A):
            warn(
                "a mode has too little damping to be followed; its times are rough.",
                AccuracyWarning,
            )
        if impulse and dt:
            step = Step(np.append(0, step.times + dt), np.append(D, step.values) / dt, 0.0, dt)
        found.append(step if dt else step.with_turning_points())
    return found
