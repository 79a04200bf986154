"""Members with one input, one output and dead time, known by their frequency responses.

Stability follows from Nyquist's criterion, for a controller that has one integrator and otherwise
stable poles.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..analysis.frequency.winding import polynomial_phase, wrapped
from ..numerics.frequency_response import Responses, continuous, well_scaled
from ..numerics.linalg import power_of_two
from ..numerics.sweep import BEYOND, beside, split, sweep, unresolved
from ..problem.response import HIGHEST
from ..problem.signal_units import INTEGRATING
from ..problem.stack import Stack

#: Without a dead time or sampling, the gains may have no bound, so a sweep goes this much further.
HEADROOM = 1e3
#: The sweep starts this far below its lowest frequency but zero, where an integrator is finite.
NEARLY_ZERO = 1e-6


@dataclass(frozen=True)
class SingleLoops:
    """The members, their dead times, and any time constant that is fixed in the controller."""

    stack: Stack
    delay: np.ndarray
    filter_time: float = 0.0

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> SingleLoops:
        """Return some members."""
        return SingleLoops(self.stack.take(members, weights), self.delay[members], self.filter_time)

    @property
    def dt(self) -> float:
        """The sampling time, or zero."""
        return self.stack.sampling_time

    @cached_property
    def _scaled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        stack = self.stack
        return well_scaled(stack.A, stack.B, stack.C, stack.A, stack.discrete)

    @cached_property
    def responses(self) -> Responses:
        """The members without their dead times."""
        return Responses.of(*self._scaled, self.stack.D, self.dt)

    def at(self, s: np.ndarray) -> np.ndarray:
        """Return the responses without dead time, for one row of s or one per member."""
        return self.responses.at(s)[..., 0, 0]

    def lag(self, s: np.ndarray) -> np.ndarray:
        """Return the dead times' responses."""
        return np.exp(-s * self.delay[:, None])

    @cached_property
    def roots(self) -> np.ndarray:
        """Each member's poles and zeros as values of s; NaN for those at zero or infinity."""
        dt, poles = self.dt, self.responses.poles
        zeros = np.array([_zeros(*member, bool(dt)) for member in zip(*self._scaled, self.stack.D)])
        both = np.hstack([poles, continuous(zeros + 1, dt) if dt else zeros])
        size = np.abs(self.responses.T).max(axis=(1, 2))[:, None] / (dt or 1)
        return np.where(np.abs(both) > INTEGRATING**2 * size, both, np.nan)

    @cached_property
    def band(self) -> tuple[float, float]:
        """The lowest and the highest crossover that are worth trying."""
        times = np.append(self.delay, [self.dt, self.filter_time])
        rates = np.maximum(np.abs(self.roots.real), INTEGRATING * np.abs(self.roots))
        speeds = np.concatenate([rates.ravel(), np.abs(self.roots).ravel(), 1 / times[times > 0]])
        speeds = speeds[speeds > 0] if (speeds > 0).any() else np.ones(1)
        shortest = self.delay.min() + self.dt
        return speeds.min() / BEYOND, HIGHEST / shortest if shortest else BEYOND * speeds.max()

    def swept(self, pieces: int) -> Swept:
        """Return the responses on a sweep whose steps are split into so many pieces."""
        low, high = self.band
        ends = -np.array([low, high * (1 if self.delay.min() else HEADROOM)], dtype=complex)
        poles = np.where(np.isnan(self.roots), ends[0], self.roots)
        omega = sweep(np.hstack([poles, np.tile(ends, (len(poles), 1))]), self.dt, self.delay)
        omega = split(omega, np.where(unresolved(omega, self.delay), 1, pieces))
        omega[:, 0] = NEARLY_ZERO * omega[:, 1]
        s, roots = 1j * omega, np.pad(self.responses.roots, ((0, 0), (0, 1)))  # and the integrator
        phase, known = polynomial_phase(self.responses.point(s), roots)
        response = self.at(s) * self.lag(s)
        wanted = roots.shape[1] * (math.pi if self.dt else math.pi / 2) - known.sum(axis=1)
        # A zero at the origin cancels the integrator, which then stays on the boundary.
        blocking = np.abs(response[:, 0]) <= NEARLY_ZERO**0.5 * np.abs(response[:, 1])
        fast, jumps = beside(unresolved(omega, self.delay)), np.diff(phase) - known
        return Swept(omega, response, fast, jumps, np.where(blocking, np.inf, wanted))


@dataclass(frozen=True)
class Swept:
    """Responses with their dead times, taken at the worst phase where that turns ``fast``.

    A loop is stable if the phase of ``1 + L``, with the open loop's ``jumps``, rises by ``wanted``.
    """

    omega: np.ndarray
    response: np.ndarray
    fast: np.ndarray
    jumps: np.ndarray
    wanted: np.ndarray

    def loops(self, controllers: np.ndarray) -> np.ndarray:
        """Return L for each of the controllers' responses."""
        L = controllers * self.response
        L[:, self.fast] = -np.abs(L[:, self.fast])
        return L

    def stable(self, L: np.ndarray) -> np.ndarray:
        """Tell which of those loops are stable."""
        rise = wrapped(np.diff(np.angle(1 + L)) + self.jumps).sum(axis=-1)
        encircling = (self.fast & (L.real <= -1)).any(axis=-1)
        return (np.abs(rise - self.wanted) < math.pi / 2) & ~encircling


def _zeros(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, discrete: bool
) -> np.ndarray:
    """Return the zeros, less one if discrete. Those that rounding brought from infinity are NaN."""
    rates = A - discrete * np.eye(len(A))
    speed, into, out = (power_of_two(np.abs(M).max()) for M in (rates, B, C))
    system = np.block([[rates / speed, B / into], [C / out, D * speed / into / out]])
    values, weights = scipy.linalg.eigvals(
        system, np.diag([1.0] * len(A) + [0.0]), homogeneous_eigvals=True
    )
    finite = np.abs(weights) > INTEGRATING * np.abs(values)
    return np.where(finite, speed * values / np.where(finite, weights, 1), np.nan)
