"""Step and impulse responses of a path, for the search.

They come from repeated squares of one short step's transition matrix. The time step doubles
whenever the time has, so that stiff loops are as cheap as others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.frequency_response import continuous
from ..numerics.linalg import inverse, power_of_two
from ..numerics.sweep import vertex
from ..problem.generalized_plant import Closed

#: The first time step, in time constants of the fastest pole, and the end in those of the slowest.
FIRST, LAST = 0.05, 14.0
#: Samples while the time doubles. A swinging mode gets some for each radian, and fewer by the
#: factor e whenever so many of its time constants have passed.
FEWEST, MOST, PER_RADIAN, FADING = 64, 2048, 16, 3.0
#: The edges of the intervals whose maxima are pieces, in the loop's unit of time.
EDGES = np.array([0, *2.0 ** np.arange(-4, 10, 1 / 4)])
#: In that unit, the time at which a response counts as settled if it never is.
NEVER = 1e6


class Samples(NamedTuple):
    """Times, and values by point, member and time. The last value is the final one."""

    times: np.ndarray
    values: np.ndarray
    dt: float
    unit: float
    #: A search settles this much inside a tolerance, since a swing just past it sets another time.
    reserve: float = 1.001

    def maxima(self, values: np.ndarray, start: float = 0.0) -> np.ndarray:
        """Return the maximum of some values in each interval of time, from a ``start`` on."""
        times, values = self.times, values.copy()
        if not self.dt:
            slopes = np.diff(values[0])
            rows, at = np.nonzero((slopes[:, :-1] > 0) & (slopes[:, 1:] < 0))
            x, y = times[trio := at[:, None] + np.arange(3)], values[:, rows[:, None], trio]
            top, slopes = vertex(x, y), np.diff(y) / np.diff(x)
            curved = np.diff(slopes)[..., 0] * (top - x[:, 0]) / (x[:, 2] - x[:, 0])
            rise = (top - x[:, 1]) * (slopes[..., 0] + curved)
            values[:, rows, at + 1] += np.where(top >= start, rise, 0)
        first = np.minimum(
            np.searchsorted(times, np.maximum(self.unit * EDGES, start)), len(times) - 1
        )
        return np.maximum.reduceat(values, first, axis=-1)

    def absolute_integral(self) -> np.ndarray:
        """Return the integral of the distance from the final value, along straight lines."""
        errors = self.values - self.values[..., -1:]
        a, b = np.abs(errors[..., :-1]), np.abs(errors[..., 1:])
        crossing = (errors[..., :-1] * errors[..., 1:] < 0) & (np.diff(self.times) > 1.5 * self.dt)
        areas = (a + b) / 2 - np.where(crossing, a * b / (a + b), 0)
        return (areas @ np.diff(self.times) + self.dt * a[..., 0] / 2)[..., None]

    def last_above(self, values: np.ndarray, sharpness: int) -> np.ndarray:
        """Return the maxima of ``t min(1, value)^sharpness``, with the times of crossing one."""
        a, b, times = values[..., :-1], values[..., 1:], self.times
        crossings = np.where((a > 1) & (b <= 1), times[:-1] + np.diff(times) * (a - 1) / (a - b), 0)
        weighted = times * np.minimum(values, 1) ** sharpness
        weighted[..., :-1] = np.maximum(weighted[..., :-1], crossings)
        weighted[..., -1] = np.where(values[..., -1] > 1, NEVER * self.unit * values[..., -1], 0)
        return self._replace(dt=1.0).maxima(weighted)


def simulated(
    loop: Closed, dt: float, unit: float, *, impulse: bool, time: float | None
) -> Samples:
    """Return the responses of loops whose typical time is the ``unit``."""
    F, B, C, D, *_ = loop
    identity = np.eye(F.shape[-1])
    poles = np.linalg.eigvals(F[0]) + 0j
    poles = continuous(poles, dt) if dt else poles
    rates = np.maximum(-poles.real, np.finfo(float).eps * np.abs(poles).max())
    step, power = dt, F
    if not dt:  # the Pade approximant of order 2
        lattice = time or unit
        step = lattice * min(float(power_of_two(FIRST / np.abs(poles).max() / lattice)), 1 / FEWEST)
        even = identity + step**2 / 12 * F @ F
        power = inverse(even - step / 2 * F) @ (even + step / 2 * F)
    start = B / (dt or 1) + 0 * F[..., :1] if impulse else inverse(F - bool(dt) * identity) @ B
    states, times, values, span = start, np.zeros(1), [C @ start], step
    everything = [times]
    while span < max(LAST / rates.min(), 2 * len(identity) * dt, 4 * (time or 0)):
        radians = np.abs(poles.imag) * span * np.exp(-rates * span / FADING)
        while len(times) > min(max(PER_RADIAN * radians.max(), FEWEST), MOST):
            times, states = times[::2], states[..., ::2]
        moved = power @ states
        everything.append(times + span)
        values.append(C @ moved)
        times, states = np.append(times, everything[-1]), np.concatenate([states, moved], axis=-1)
        power, span = power @ power, 2 * span
    times, y = np.concatenate([*everything, [span]]), np.concatenate([*values, 0 * values[0]], -1)
    if not impulse:
        y = y + D - C @ start
    elif dt:
        times, y = np.append(0, times + dt), np.concatenate([D / dt + 0 * values[0], y], axis=-1)
    return Samples(times, y[..., 0, :], dt, unit)
