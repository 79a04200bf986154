"""A member that is known only by its response at some frequencies.

Between those, the gain and the phase are straight lines in a Bode plot. Below them the response
follows its asymptote. Above them its gain goes on falling, and its phase is unknown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import control as ct
import numpy as np

from ...errors import InsufficientDataError
from ...problem.arrays import real_array
from ...problem.dead_time import in_steps, sampled_late
from ...problem.response import HIGHEST, PlantResponse
from ...problem.stack import Stack, Timebase
from ...support.storage import Stored
from ...support.text import count
from ..signal_names import Names
from .asymptotes import OCTAVE, Asymptote, fitted
from .gaps import ROLLED_OFF, ROUGH, Gaps

#: The fewest and the most frequencies.
FEWEST, MOST = 4, 50_000
#: Above the data, a dead time of so many radians at their end stands for the unknown phase.
UNKNOWN_PHASE = 1e4
#: The steepest roll-off that is assumed there, and the aliases on each side that sampling adds.
STEEPEST, ALIASES = 4, 20
#: Stands in for a gain of zero, relative to the largest.
ZERO = 1e-100


@dataclass(frozen=True, eq=False, repr=False)
class Measured(Stored, PlantResponse):
    """``data`` of frequencies by outputs by inputs. A ``bare`` one is only assumed to be stable."""

    frequencies_given: np.ndarray
    data: np.ndarray
    dt: Timebase
    names: Names
    #: A further dead time of each entry. A fraction of a step is exact only without aliases.
    delay: np.ndarray
    unstable_poles: int = 0
    integrators: int = 0
    bare: bool = False
    #: For each entry, the aliases that sampling left out are at most this times ``|1 - 1/z|``.
    missing_aliases: np.ndarray | float = 0.0

    @classmethod
    def read(
        cls, frd: ct.FrequencyResponseData, who: str, unstable: int, integrators: int, *, bare: bool
    ) -> Measured:
        """Validate data. Frequencies up to zero, or past the Nyquist frequency, are left out."""
        omega = real_array(frd.omega, f"the frequencies of {who}")
        data = np.moveaxis(np.asarray(frd.frdata, complex), 2, 0)
        top = math.pi / frd.dt if frd.dt else math.inf
        kept = np.argsort(omega)[(np.sort(omega) > 0) & (np.sort(omega) <= top * (1 + 1e-9))]
        omega, data = np.minimum(omega[kept], top), data[kept]
        if not FEWEST <= len(omega) <= MOST:
            error = InsufficientDataError if len(omega) < FEWEST else ValueError
            raise error(f"{who} has {len(omega):,} frequencies; it needs {FEWEST} to {MOST:,}")
        for bad, fault in (
            (~np.isfinite(data).all(axis=(1, 2)), "NaN or inf"),
            (np.diff(omega, prepend=0) == 0, "two values"),
        ):
            if bad.any():
                raise ValueError(f"{who} has {fault} at the frequency {omega[bad.argmax()]:.4g}")
        if not data.any():
            raise ValueError(f"{who} is zero at every frequency")
        if 0 < top - omega[-1] <= 1.5 * (omega[-1] - omega[-2]):  # where the response is real
            last = np.copysign(np.abs(data[-1:]), data[-1:].real)
            omega, data = np.append(omega, top), np.vstack([data, last])
        names = Names((), tuple(frd.input_labels), tuple(frd.output_labels))
        delay = np.zeros(data.shape[1:])
        member = cls(omega, data, frd.dt, names, delay, unstable, integrators, bare)
        try:
            _ = member.asymptote
        except InsufficientDataError as error:
            raise InsufficientDataError(f"for {who}: {error}") from None
        return member

    def __repr__(self) -> str:
        span = f"{count(len(self.omega), 'point')} from {self.omega[0]:.4g} to {self.end:.4g}"
        poles = map(count, (self.unstable_poles, self.integrators), ("unstable pole", "integrator"))
        return f"<measured response: {span}; {', '.join(poles)}>"

    @property
    def omega(self) -> np.ndarray:
        return self.frequencies_given

    @property
    def end(self) -> float:
        return float(self.omega[-1])

    @property
    def band(self) -> tuple[float, float]:
        return float(self.omega[0]), min(self.end, HIGHEST / max(self.delay.min(), ZERO))

    @cached_property
    def asymptote(self) -> Asymptote:
        """That of low frequencies."""
        return Asymptote.of(self.omega, self.data, self.integrators)

    @cached_property
    def _last_slopes(self) -> np.ndarray:
        return fitted(self.omega[::-1], self.data[::-1])[0]

    @cached_property
    def _roll_off(self) -> np.ndarray:
        """The power of the frequency by which each entry falls above the data."""
        return np.clip(np.round(-self._last_slopes), 1, STEEPEST)

    @cached_property
    def model(self) -> Stack:
        """The asymptote, with lags that give it the roll-off. It is no fit to the data."""
        model = self.asymptote.realized(int(self._roll_off.min()))
        sampled = sampled_late(model, float(self.dt), np.zeros(1)) if self.dt else model
        return replace(sampled, dt=self.dt)

    @cached_property
    def _logarithms(self) -> np.ndarray:
        gains = np.maximum(np.abs(self.data), ZERO * np.abs(self.data).max())
        return np.log(gains) + 1j * np.unwrap(np.angle(self.data), axis=0)

    def at(self, s: np.ndarray) -> np.ndarray:
        omega, logs = s.imag, self._logarithms
        place = np.interp(np.log(omega), np.log(self.omega), np.arange(len(self.omega)))
        left = np.minimum(place.astype(int), len(self.omega) - 2)
        found = logs[left] + (place - left)[..., None, None] * (logs[left + 1] - logs[left])
        past = np.maximum(omega / self.end, 1)[..., None, None]
        G = np.exp(found - self._roll_off * np.log(past) - 1j * UNKNOWN_PHASE * (past - 1))
        if (below := omega < self.omega[0]).any():
            G[below] = self.asymptote.at(omega[below])
        return G * self.data.any(axis=0) * np.exp(-s[..., None, None] * self.delay)

    def lags(self, omega: np.ndarray) -> np.ndarray:
        lags = np.where(omega > self.end, UNKNOWN_PHASE / self.end, 0)
        return lags[..., None, None] + self.delay

    @cached_property
    def _resolved(self) -> np.ndarray:
        """For each entry, where past its peak the phase is lost to noise or to a long dead time."""
        turns = np.abs(np.diff(self._logarithms.imag, axis=0))
        trios = np.lib.stride_tricks.sliding_window_view(turns, 3, axis=0)
        lost = (trios.min(axis=-1) > ROUGH) & (trios.max(axis=-1) > 2 * ROUGH)
        lost &= np.arange(len(lost))[:, None, None] >= np.abs(self.data).argmax(axis=0)
        return np.where(lost.any(axis=0), self.omega[lost.argmax(axis=0)], self.end)

    def faded(self, omega: np.ndarray, reach: float) -> np.ndarray:
        """It also ends where the data no longer resolve its phase."""
        return super().faded(omega, reach) * (omega[..., None, None] <= self._resolved)

    def delayed(self, delay: np.ndarray) -> Measured:
        """Add dead times."""
        return replace(self, delay=self.delay + delay)

    def sampled(self, dt: float) -> Measured:
        """Sum the aliases of the response behind the hold, and bound those of unknown phase."""
        period, top = 2 * math.pi / dt, min(self.end, math.pi / dt)
        folded = np.abs((self.omega + period / 2) % period - period / 2)
        kept = (self.omega > top) & (self.omega < ALIASES * period) & (folded > self.omega[0])
        omega = np.unique(np.concatenate([self.omega[self.omega < top], folded[kept], [top]]))
        aliases = omega + period * np.arange(-ALIASES, ALIASES + 1)[:, None]
        whole, rest = in_steps(self.delay, dt)
        terms = replace(self, delay=rest).at(1j * np.abs(aliases))
        above, gains = np.abs(aliases) > self.end, np.abs(terms)
        # Past the last alias the gain falls at least as 1 / k, and the hold's as another 1 / k.
        beyond = np.abs(self.data[self.omega > ALIASES * period]).max(axis=0, initial=0)
        tail = np.maximum(beyond, gains[0].max(axis=0)) / math.pi
        missing = ((above / np.abs(aliases * dt))[..., None, None] * gains).sum(axis=0).max(axis=0)
        terms[above] = 0
        terms = np.where(aliases[..., None, None] < 0, terms.conj(), terms)
        hold = -np.expm1(-1j * omega * dt) / (1j * aliases * dt)
        data = (hold[..., None, None] * terms).sum(axis=0)
        sampled = replace(self, frequencies_given=omega, data=data, dt=dt, delay=whole)
        return replace(sampled, missing_aliases=missing + tail)

    @cached_property
    def _aliasing(self) -> np.ndarray:
        """For each entry, the error from unknown aliases is at most this times ``|1 - 1/z|``.

        A fraction of a step turns each alias by another angle, and sampled data hold only their
        sum. They are taken to be as large as the top octave is, falling as 1 / omega, at its end.
        """
        if not (dt := float(self.dt or 0)):
            return np.zeros(self.delay.shape)
        top = self.omega >= self.end / OCTAVE
        gains = (np.abs(self.data[top]) * self.omega[top, None, None]).max(axis=0) * dt / math.pi
        return self.missing_aliases + gains * (in_steps(self.delay, dt)[1] > 0)

    @property
    def caveat(self) -> str:
        return (
            ". Or the cause is aliasing, which the data do not determine: the loop gain must be "
            "low near the Nyquist frequency, so try a shorter dt"
        ) * bool(self._aliasing.any())

    @cached_property
    def _gaps(self) -> Gaps:
        complete = self.end * (self.dt or 0) >= math.pi * (1 - 1e-9)
        return Gaps.of(self.omega, self._logarithms, None if complete else self._last_slopes)

    def doubts(self, omega: np.ndarray, shares: np.ndarray) -> np.ndarray:
        steps = (np.searchsorted(self.omega, omega, side) for side in ("left", "right"))
        doubts = np.maximum(*(self._gaps.doubts(step, shares) for step in steps))
        if not self._aliasing.any():
            return doubts
        gains = np.abs(self.at(1j * omega))
        changes = (np.abs(shares) * self._aliasing / np.where(gains, gains, 1)).sum(axis=(-2, -1))
        return np.maximum(doubts, changes * np.abs(np.expm1(1j * omega * self.dt)) / ROLLED_OFF)
