"""A model with a dead time for each entry: ``G(s) * exp(-s L)``, entry by entry."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ...numerics.frequency_response import Responses, well_scaled
from ...numerics.spectrum import ROUNDING, margin
from ...numerics.sweep import TURN, bisected
from ...problem.dead_time import PADE_ORDER, in_steps, name_dead_time, sampled_late, with_dead_time
from ...problem.response import HIGHEST, LEAST_DAMPING, PlantResponse, frequencies_around
from ...problem.signal_units import INTEGRATING
from ...problem.stack import Stack
from ...support.storage import Stored
from ..minimal import connected_states, minimal
from ..signal_names import Names

#: Crossovers are plausible this far past the poles.
PAST = 30.0


@dataclass(frozen=True, eq=False, repr=False)
class Delayed(Stored, PlantResponse):
    """One ``system``, and a ``delay`` of outputs by inputs; in discrete time of whole steps."""

    system: Stack
    delay: np.ndarray
    names: Names
    #: The member as it was given, if states of the system hold parts of a step.
    given: Delayed | None = None

    @classmethod
    def of(cls, system: Stack, delay: np.ndarray, names: Names, dt: float) -> Delayed:
        """Return it, with a sampling time behind a hold. Parts of a step become states."""
        given = None
        if dt:
            whole, rest = in_steps(delay, dt)
            given, delay = cls(system, delay, names) if rest.any() else None, whole
            if rest.any() or not system.discrete:
                system = _by_entry(system, rest, lambda one, row: sampled_late(one, dt, row[None]))
                names = Names.make(system, inputs=names.inputs, outputs=names.outputs)
        return cls(system, delay, names, given)

    def __repr__(self) -> str:
        sizes = self.system.describe().partition("each with ")[2]
        return f"<model with {sizes}{name_dead_time(self.delay + self.fraction)}>"

    @property
    def fraction(self) -> np.ndarray:
        return (self.given or self).delay - self.delay

    @cached_property
    def model(self) -> Stack:
        """The system with Pade approximants."""
        return _by_entry(self.system, self.delay, _with_pade) if self.delay.any() else self.system

    @property
    def order(self) -> int:
        return self.system.n - (0 if self.system.unused is None else int(self.system.unused[0]))

    @property
    def rational(self) -> bool:
        return bool(self.delay.max() <= (PADE_ORDER + 0.5) * self.system.sampling_time)

    @cached_property
    def _responses(self) -> Responses:
        one = self.system
        A, B, C = well_scaled(one.A, one.B, one.C, one.A, one.discrete)
        return Responses.of(A, B, C, one.D, one.sampling_time)

    @cached_property
    def _corners(self) -> np.ndarray:
        """The poles that are no integrators, and the inverse dead times, as values of s."""
        poles, dt = self._responses.poles, self.system.sampling_time
        times = np.append(self.delay, dt)
        corners = np.append(poles, -1 / times[times > 0])
        moving = np.abs(corners) > INTEGRATING * np.abs(poles).max()
        return corners[moving] if moving.any() else -np.ones(1)

    @cached_property
    def band(self) -> tuple[float, float]:
        speeds, shortest = np.abs(self._corners), self.delay.min() + self.system.sampling_time
        high = HIGHEST / shortest if shortest else PAST * speeds.max()
        return min(speeds.min(), high) / PAST, high

    @cached_property
    def omega(self) -> np.ndarray:
        """A sweep of the poles, with more near the zeros of the entries and of the determinant."""

        def entries(omega: np.ndarray) -> np.ndarray:
            G, noise = (
                self._responses.at(1j * omega)[0],
                self._responses.rounding(1j * omega[None])[0],
            )
            found = (G * (np.abs(G) > noise[:, None, None])).reshape(len(G), -1)
            if not self.system.m == self.system.p > 1:
                return found
            regular = np.linalg.svd(G, compute_uv=False)[:, -1] > noise
            return np.c_[found, np.linalg.slogdet(G)[0] * regular]

        def coarse(omega: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.abs(np.angle(values[1:] * values[:-1].conj() + 0.0)).max(axis=1) > 2 * TURN

        omega = frequencies_around(self._corners, self.system.sampling_time)
        return bisected(omega, entries, coarse, LEAST_DAMPING)[0]

    def at(self, s: np.ndarray) -> np.ndarray:
        G = self._responses.at(s.ravel())[0].reshape(*s.shape, *self.delay.shape)
        return G * np.exp(-s[..., None, None] * self.delay)

    def delayed(self, delay: np.ndarray) -> Delayed:
        """Add dead times."""
        given = self.given or self
        return self.of(given.system, given.delay + delay, given.names, self.system.sampling_time)

    def sampled(self, dt: float) -> Delayed:
        return self.of(self.system, self.delay, self.names, dt)


def _with_pade(system: Stack, delays: np.ndarray) -> Stack:
    for input in np.flatnonzero(delays).tolist():
        steps = round(delays[input] / system.period) if system.discrete else PADE_ORDER
        system = with_dead_time(system, delays[[input]], min(steps, PADE_ORDER), input)
    return system


def _by_entry(
    system: Stack, delay: np.ndarray, at_inputs: Callable[[Stack, np.ndarray], Stack]
) -> Stack:
    """Realize a delay of outputs by inputs, given a function that puts one before each input.

    Outputs whose delays differ need copies of the system. Copies of a mode that is not stable are
    merged as far as the response allows, since no controller could stabilize them.
    """
    rows, group = np.unique(delay, axis=0, return_inverse=True)
    if len(rows) == 1:
        return at_inputs(system, rows[0])
    if len(np.unique(delay.T, axis=0)) < len(rows):
        return _transposed(_by_entry(_transposed(system), delay.T, at_inputs))
    copies = [at_inputs(system, row) for row in rows]
    own, bare = np.eye(len(rows))[group.ravel()].T[..., None], at_inputs(system, 0 * rows[0])
    A = scipy.linalg.block_diag(*(copy.A[0] for copy in copies))
    B = np.vstack([copy.B[0] for copy in copies])
    C = np.hstack([copy.C[0] * outputs for copy, outputs in zip(copies, own)])
    D = sum(copy.D * outputs for copy, outputs in zip(copies, own))
    discrete, identity = bare.discrete, np.eye(len(A))
    if needed := _not_stable(bare.A[0], discrete):
        speeds = np.abs(np.linalg.eigvals(A - discrete * identity))
        probes = np.geomspace(speeds[speeds > INTEGRATING * speeds.max()].min(), speeds.max(), 5)
        A, B, C = minimal(A - discrete * identity, B, C, probes)
        A = A + discrete * np.eye(len(A))
    else:
        kept = connected_states(A, B, C)
        A, B, C = A[kept][:, kept], B[kept], C[:, kept]
    if not len(A) or _not_stable(A, discrete) < needed:  # the system itself hides such a mode
        A = scipy.linalg.block_diag(A, bare.A[0])
        B, C = np.pad(B, ((0, bare.n), (0, 0))), np.pad(C, ((0, 0), (0, bare.n)))
    return Stack(A[None], B[None], C[None], np.asarray(D), np.ones(1), bare.dt)


def _transposed(system: Stack) -> Stack:
    return replace(system, A=system.A.mT, B=system.C.mT, C=system.B.mT, D=system.D.mT)


def _not_stable(A: np.ndarray, discrete: bool) -> int:
    """Count the modes that are unstable, or integrators as rounding scatters them."""
    poles = np.linalg.eigvals(A)
    size = np.abs(poles - discrete).max(initial=0)
    scattered = np.abs(poles - discrete) <= ROUNDING ** (1 / 3) * size
    return int((scattered | (margin(poles, discrete) <= INTEGRATING * size)).sum())
