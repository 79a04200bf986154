"""The classical figures of every member's loop, each computed on first use."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...errors import AccuracyWarning, warn
from ...numerics.frequency_response import well_scaled
from ...numerics.linalg import blocks
from ...numerics.settings import own_settings
from ...problem.law import Law
from ...problem.stack import repeated
from ...support.progress import tick
from ...support.text import name_members
from ..frequency.sensitivity import COMPLEMENTARY, DISK, SENSITIVITY, Measure, Sensitivities
from ..stability.loops import Loops
from ..time.steps import Transient

T = TypeVar("T")

#: States times inputs that are swept at once. The work arrays are some hundred times as large.
BATCH = 1024
#: A dead time in which the loop moves by less than this would only add rounding to a simulation.
INSTANT = 1e-8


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

    @cached_property
    def _set_points(self) -> tuple[np.ndarray, list[int]]:
        return self.law.set_points(self.K.shape[-1] - self.law.order, self.reference)

    @cached_property
    def _last_batch(self) -> dict[bytes, tuple[np.ndarray, ...]]:
        return {}

    def _opened(self, batch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `_open`, which every figure needs anew unless the members are one batch."""
        if (found := self._last_batch.get(key := batch.tobytes())) is None:
            self._last_batch.clear()
            found = self._last_batch[key] = self._open(batch)
        return found

    def _open(self, members: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the matrices of `Transient` as stacks, in states that suit each closed loop."""
        plants, law, own = self.loops.plants.take(members), self.law, self.law.order
        (count, n, m), C, D, gains = plants.B.shape, plants.C, plants.D, self.loops.gains
        K = self.K[members] if law.scheduled else repeated(self.K, count)
        if law.feedback == "state":
            C, D = repeated(np.eye(n), count), np.zeros(plants.B.shape)
        rows, places = self._set_points
        E, G = np.zeros((n, len(rows))), np.zeros((count, m, len(rows)))
        if law.tracked_states is not None:
            Cy, Dy = repeated(np.pad(rows, ((0, 0), (0, own))), count), G.mT
        else:
            sensors = rows.shape[1]
            Cy, Dy = rows @ C[:, :sensors], rows @ D[:, :sensors]
            G[..., :sensors] = K[..., :sensors]
            if law.integral is not None:
                E[-own:, :sensors] = -law.integral
        if self.set_point_paths is not None:
            E[n - own :], G[:] = np.split(self.set_point_paths, [own])
        for integrator, place in enumerate(places):
            assert law.integral is not None
            factor = law.integral[integrator] @ rows[place] / (rows[place] @ rows[place])
            E[:, place], G[..., place] = -factor * np.eye(n)[n - own + integrator], 0
        F = plants.A - plants.B @ (gains[members] if len(gains) > 1 else gains)
        A, B, C = well_scaled(
            plants.A, blocks([[plants.B, E]]), blocks([[K @ C], [Cy]]), F, plants.discrete
        )
        return A, B[..., :m], C[:, :m], K @ D, B[..., m:], G, C[:, m:], Dy

    def _batches(self, members: np.ndarray) -> list[np.ndarray]:
        size = max(1, BATCH // (self.loops.plants.n * self.loops.plants.m))
        return [members[first : first + size] for first in range(0, len(members), size)]

    def swept(
        self, members: np.ndarray, figure: Callable[[Sensitivities], np.ndarray]
    ) -> np.ndarray:
        """Return a figure of some members, which comes with the members first."""
        found = []
        for batch in self._batches(members):
            tick(f"member {batch[0]} of {len(self.delay)}")
            A, B, C, D, *_ = self._opened(batch)
            with np.errstate(all="ignore"):
                found.append(figure(Sensitivities.of(A, B, C, D, self.dt, self.delay[batch])))
        return np.concatenate(found)

    def simulated(self, members: np.ndarray, figure: Callable[[Transient], T]) -> list[T]:
        """Return a figure of each of some members."""
        found, coarse = [], []
        for batch in self._batches(members):
            for member, A, B, C, D, E, G, Cy, Dy in zip(batch, *self._opened(batch)):
                tick(f"member {member} of {len(self.delay)}")
                delay = float(self.delay[member])
                felt = self.dt or D.any() or delay * np.abs(A - B @ C).max() > INSTANT
                matrices, tracked = (A, B, C, D, E, G, Cy, Dy), self._set_points[1]
                loop = Transient(*matrices, self.dt, delay if felt else 0.0, tracked)
                with np.errstate(all="ignore"):
                    found.append(figure(loop))
                coarse += [member] * (not loop.map.resolved)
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
    def unstable(self) -> np.ndarray:
        """The indices of the members that are unstable, or marginal to within rounding."""
        if not (delayed := np.flatnonzero(self.delay)).size:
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
    def _set_point(self) -> np.ndarray:
        def figure(loop: Transient) -> np.ndarray:
            steps = [
                (step.overshoot, step.settling_time) for step in map(loop.set_point, loop.followers)
            ]
            return np.max(steps, axis=0) if steps else np.full(2, np.nan)

        return self.of_stable(figure, 2).T.copy()

    @property
    def overshoot(self) -> np.ndarray:
        """The largest overshoot in percent, among the sensors that follow their set points."""
        return self._set_point[0]

    @property
    def settling_time(self) -> np.ndarray:
        """Their longest settling time."""
        return self._set_point[1]
