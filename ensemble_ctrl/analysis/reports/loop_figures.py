"""The classical figures of every member's loop, each computed on first use."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import TypeVar, cast

import numpy as np

from ...errors import AccuracyWarning, InsufficientDataError, warn
from ...numerics.frequency_response import continuous, well_scaled
from ...numerics.linalg import blocks
from ...numerics.settings import own_settings
from ...problem.dead_time import PADE_RANGE
from ...problem.law import Law
from ...problem.stack import Stack, repeated
from ...support.progress import tick
from ...support.text import name_members
from ..frequency.exact_paths import Interconnections, doubts_of
from ..frequency.law_loops import LawLoops
from ..frequency.sensitivity import COMPLEMENTARY, DISK, SENSITIVITY, Measure, Sensitivities
from ..stability.loops import Loops
from ..time.fourier import LoopTransform
from ..time.steps import Transient

T = TypeVar("T")

#: States times inputs that are swept at once. The work arrays are some hundred times as large.
BATCH = 1024
#: A dead time in which the loop moves by less than this would only add rounding to a simulation.
INSTANT = 1e-8
#: The most sensors at which a sensitivity is taken. A state gain has one for each state.
MOST_SENSORS = 50
#: The figures of a set-point step.
STEP_FIGURES = "overshoot", "undershoot", "rise_time", "settling_time"


@dataclass(frozen=True)
class LoopFigures:
    """Loops under a law and its gain K, with a dead time at each member's inputs.

    With ``reference`` a set point enters its integrator alone, and otherwise as in ``C (r - y)``.
    """

    loops: Loops
    law: Law
    K: np.ndarray
    delay: np.ndarray
    reference: bool = False
    #: Or else the controller's B above its D, from the set point of each sensor to u.
    set_point_paths: np.ndarray | None = None

    @property
    def dt(self) -> float:
        """The sampling time, or zero."""
        return self.loops.plants.sampling_time

    @property
    def sensors(self) -> int:
        """The number of signals that the controller reads."""
        return self.K.shape[-1] - self.law.order

    @cached_property
    def _set_points(self) -> tuple[np.ndarray, list[int]]:
        return self.law.set_points(self.sensors, self.reference)

    @cached_property
    def _last_batch(self) -> dict[bytes, tuple[np.ndarray, ...]]:
        return {}

    def _opened(self, batch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `_open`, which every figure needs anew unless the members are one batch."""
        if (found := self._last_batch.get(key := batch.tobytes())) is None:
            self._last_batch.clear()
            found = self._last_batch[key] = self._open(batch)
        return found

    def _gains(self, members: np.ndarray) -> np.ndarray:
        return _of_members(self.K, members)

    def _from_set_points(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how the set points drive the controller's states and u, for some members."""
        (rows, places), law, own = self._set_points, self.law.take(members), self.law.order
        K = self._gains(members)
        E, G = np.zeros((len(K), own, len(rows))), np.zeros((*K.shape[:2], len(rows)))
        if law.tracked_states is None:
            G[..., : rows.shape[1]] = K[..., : rows.shape[1]]
            E[..., : rows.shape[1]] = 0 if law.integral is None else -law.integral
        if self.set_point_paths is not None:
            E[:], G[:] = np.split(_of_members(self.set_point_paths, members), [own], axis=1)
        for integrator, place in enumerate(places):
            assert law.integral is not None
            factor = law.integral[integrator] @ rows[place] / (rows[place] @ rows[place])
            E[..., place], G[..., place] = -factor * np.eye(own)[integrator], 0
        return E, G

    def _as_read(self, members: np.ndarray) -> tuple[Stack, np.ndarray]:
        """Return some members with what the gain reads as their outputs, and their closed loops."""
        plants, gains = self.loops.plants.take(members), self.loops.gains
        if self.law.feedback == "state":
            plants = replace(plants, C=repeated(np.eye(plants.n), len(plants)), D=0 * plants.B)
        return plants, plants.A - plants.B @ (gains[members] if len(gains) > 1 else gains)

    def _open(self, members: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the matrices of `Transient` as stacks, in states that suit each closed loop."""
        (plants, F), K, own = self._as_read(members), self._gains(members), self.law.order
        (E, G), rows, m = self._from_set_points(members), self._set_points[0], plants.m
        if self.law.tracked_states is not None:
            Cy, Dy = repeated(np.pad(rows, ((0, 0), (0, own))), len(members)), 0 * G.mT
        else:
            Cy, Dy = (rows @ M[:, : rows.shape[1]] for M in (plants.C, plants.D))
        B = blocks([[plants.B, np.pad(E, ((0, 0), (plants.n - own, 0), (0, 0)))]])
        A, B, C = well_scaled(plants.A, B, blocks([[K @ plants.C], [Cy]]), F, plants.discrete)
        return A, B[..., :m], C[:, :m], K @ plants.D, B[..., m:], G, C[:, m:], Dy

    def _open_at_sensors(self, members: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the matrices of the loop that is broken where the controller reads it."""
        (plants, F), K, own = self._as_read(members), self._gains(members), self.law.order
        p, integral = plants.p - own, self.law.take(members).integral
        C, D, on_states = plants.C[:, :p], plants.D[:, :p], K[..., p:] @ plants.C[:, p:]
        reads = np.zeros((len(members), plants.n, p))
        reads[:, plants.n - own :] = 0 if integral is None else integral
        B = plants.B - reads @ D
        parts = plants.A - reads @ C - B @ on_states, reads - B @ K[..., :p], D @ on_states - C
        return *well_scaled(*parts, F, plants.discrete), D @ K[..., :p]

    @cached_property
    def _exact_loops(self) -> dict[int, LawLoops]:
        return {}

    def exact(self, member: int) -> LawLoops:
        """Return the loop of a member with dead time or data."""
        if member not in self._exact_loops:
            plant, K = self.loops.plants.responses[member], self._gains(np.array([member]))
            (E, G), rows = self._from_set_points(np.array([member])), self._set_points[0]
            self._exact_loops[member] = LawLoops.of(
                plant, self.law.take(member), K[0], rows, E[0], G[0]
            )
        return self._exact_loops[member]

    def _batches(self, members: np.ndarray, signals: int = 0) -> list[np.ndarray]:
        plants = self.loops.plants
        size = 1 if plants.responses else max(1, BATCH // (plants.n * (signals or plants.m)))
        return [members[first : first + size] for first in range(0, len(members), size)]

    def swept(
        self,
        members: np.ndarray,
        figure: Callable[[Sensitivities], np.ndarray],
        *,
        at_sensors: bool = False,
    ) -> np.ndarray:
        """Return a figure of some members, which comes with the members first."""
        found = []
        for batch in self._batches(members, self.sensors * at_sensors):
            tick(f"member {batch[0]} of {len(self.delay)}")
            with np.errstate(all="ignore"):
                if self.loops.plants.rational[batch[0]]:
                    A, B, C, D, *_ = (self._open_at_sensors if at_sensors else self._opened)(batch)
                    loops = Sensitivities.of(A, B, C, D, self.dt, self.delay[batch])
                else:
                    exact = self.exact(batch[0])
                    one = exact.at_sensors if at_sensors else exact.at_controls
                    loops = Sensitivities(Interconnections((one,)), np.zeros(1))
                found.append(figure(loops))
        return np.concatenate(found)

    def _transients(self, batch: np.ndarray) -> Iterator[Transient | LoopTransform]:
        tracked = self._set_points[1]
        if not self.loops.plants.rational[batch[0]]:
            yield LoopTransform(self.exact(batch[0]).steps, tracked)
            return
        for delay, A, B, C, D, E, G, Cy, Dy in zip(self.delay[batch], *self._opened(batch)):
            felt = self.dt or D.any() or delay * np.abs(A - B @ C).max() > INSTANT
            yield Transient(A, B, C, D, E, G, Cy, Dy, self.dt, float(delay * bool(felt)), tracked)

    def simulated(self, members: np.ndarray, figure: Callable[[Transient], T]) -> list[T]:
        """Return a figure of each of some members. A `LoopTransform` has only the responses."""
        found, coarse = [], []
        for batch in self._batches(members):
            for member, loop in zip(batch, self._transients(batch)):
                tick(f"member {member} of {len(self.delay)}")
                with np.errstate(all="ignore"):
                    found.append(figure(cast(Transient, loop)))
                coarse += [member] * (isinstance(loop, Transient) and not loop.map.resolved)
        if coarse:
            warn(
                f"a resonance of {name_members(coarse)} swings too often within the dead time to "
                "be followed, so step responses and decay rates are rough. Stability and margins "
                "are not affected.",
                AccuracyWarning,
            )
        return found

    @cached_property
    @own_settings()
    def doubts(self) -> dict[int, str]:
        """Why the data of some members do not decide their loops, which count as unstable."""
        members = np.flatnonzero(self.loops.plants.measured)
        return doubts_of(members, (self.exact(member).steps for member in members.tolist()))

    @cached_property
    @own_settings()
    def unstable(self) -> np.ndarray:
        """The indices of the members that are unstable, or marginal to within rounding."""
        if not (delayed := np.flatnonzero((self.delay > 0) | ~self.loops.plants.rational)).size:
            return self.loops.unstable
        failed = delayed[~self.swept(delayed, lambda loops: loops.stable)]
        return np.union1d(failed, np.setdiff1d(self.loops.unstable, delayed))

    @property
    def stable(self) -> np.ndarray:
        """The indices of the others."""
        return np.delete(np.arange(len(self.delay)), self.unstable)

    @own_settings()
    def peak(self, measure: Measure, omega: np.ndarray | None = None) -> np.ndarray:
        """Return a row of peaks and one of their frequencies, found among ``omega`` if given."""

        def figure(loops: Sensitivities) -> np.ndarray:
            if omega is None:
                return np.transpose(loops.peak(measure))
            sizes = measure.size(loops.at(omega) - measure.centre * np.eye(self.loops.plants.m))
            return np.transpose([sizes.max(axis=1), omega[sizes.argmax(axis=1)]])

        peaks = np.tile([np.inf, np.nan], (len(self.delay), 1))
        if self.stable.size:
            peaks[self.stable] = self.swept(self.stable, figure)
        return peaks.T.copy()

    @cached_property
    def max_sensitivity(self) -> np.ndarray:
        """The peak of S's largest singular value."""
        return self.peak(SENSITIVITY)[0]

    @cached_property
    def max_complementary(self) -> np.ndarray:
        """The peak of T's."""
        return self.peak(COMPLEMENTARY)[0]

    @cached_property
    def disk_margin(self) -> np.ndarray:
        """The least ``1 / mu(S - I/2)``."""
        with np.errstate(divide="ignore"):
            return 1 / self.peak(DISK)[0]

    @cached_property
    @own_settings()
    def crossover(self) -> np.ndarray:
        """The highest frequency at which the loop's gain falls through one."""
        return self.swept(np.arange(len(self.delay)), Sensitivities.crossover)

    @own_settings()
    def of_stable(self, figure: Callable[[Transient], object], *shape: int) -> np.ndarray:
        """Return a figure of that shape for each member, which is inf if it is unstable."""
        values = np.full((len(self.delay), *shape), np.inf)
        values[self.stable] = np.reshape(
            np.array(self.simulated(self.stable, figure)), (-1, *shape)
        )
        return values

    @cached_property
    @own_settings()
    def output_sensitivity(self) -> np.ndarray:
        """The peak of S at the sensors; NaN if they are many, or the integrators read others."""
        law, peaks = self.law, np.full(len(self.delay), np.inf)
        if self.sensors == self.loops.plants.m == 1:
            return self.max_sensitivity
        apart = law.order and law.feedback == "output" and not law.integrates_outputs
        if apart or self.sensors > MOST_SENSORS:
            return np.nan * peaks
        if self.stable.size:
            found = self.swept(self.stable, lambda S: S.peak(SENSITIVITY)[0], at_sensors=True)
            peaks[self.stable] = found
        return peaks

    @cached_property
    @own_settings()
    def margins(self) -> np.ndarray:
        """By member and input: the least and the largest gain, the phase and the delay margin."""

        def figure(loops: Sensitivities) -> np.ndarray:
            found = map(loops.crossings, range(self.loops.plants.m))
            parts = [np.c_[each.gain_range, each.phase_margin, each.delay_margin] for each in found]
            return np.stack(parts, axis=1)

        margins = np.tile([1.0, 1.0, 0.0, 0.0], (len(self.delay), self.loops.plants.m, 1))
        if self.stable.size:
            margins[self.stable] = self.swept(self.stable, figure)
        return margins

    @own_settings()
    def known_poles(self, poles: np.ndarray) -> np.ndarray:
        """Correct the poles of the members' matrices for any dead time. NaN fills each row."""
        plants = self.loops.plants
        poles = np.where(plants.are_unused(poles), np.nan, poles)
        for k in np.flatnonzero(~plants.rational):
            speeds = np.abs(continuous(poles[k], self.dt) if self.dt else poles[k])
            lag = plants.responses[k].delay.max()
            poles[k, plants.measured[k] | (speeds * lag > PADE_RANGE)] = np.nan
        poles = np.sort(poles, axis=1) if np.isnan(poles).any() else poles
        if (delayed := np.flatnonzero(self.delay)).size:
            poles[delayed] = self.simulated(delayed, Transient.slowest_poles)
        return poles

    @cached_property
    def damping(self) -> np.ndarray:
        """The least damping ratio: under dead time of the slowest poles, one for each state."""
        poles, plants = self.known_poles(self.loops.poles), self.loops.plants
        s = continuous(poles, self.dt) if self.dt else poles
        counts = np.full(len(s), plants.n) - (0 if plants.unused is None else plants.unused)
        for k in np.flatnonzero(~plants.rational):
            counts[k] = plants.responses[k].order + self.law.order
        s[np.argsort(-s.real).argsort() >= counts[:, None]] = np.nan
        ratios = np.fmin.reduce(-s.real / np.where(s == 0, 1, np.abs(s)), axis=1)
        ratios[self.unstable] = np.minimum(ratios[self.unstable], 0)
        return ratios + 0.0

    @cached_property
    def steps(self) -> np.ndarray:
        """The `STEP_FIGURES` by member and set point; NaN if it is not followed, or data lack."""
        shape = len(self._set_points[0]), len(STEP_FIGURES)

        def figure(loop: Transient) -> np.ndarray:
            found = np.full(shape, np.nan)
            for sensor in loop.followers:
                with contextlib.suppress(InsufficientDataError):
                    found[sensor] = attrgetter(*STEP_FIGURES)(loop.set_point(sensor))
            return found

        return self.of_stable(figure, *shape)

    @property
    def overshoot(self) -> np.ndarray:
        """The largest overshoot in percent, among the sensors that follow their set points."""
        return np.fmax.reduce(self.steps[..., 0], axis=1)


def _of_members(M: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return a stack for some members, of one matrix for all or of one for each."""
    return M[members] if M.ndim == 3 else repeated(M, len(members))
