"""Step and impulse responses of a path, for the search.

They come from repeated squares of one short step's transition matrix. The time step doubles
whenever the time has, so that stiff loops are as cheap as others.

Their derivatives need a response for each parameter. Where those are many, they come from the
eigenvalues instead. With ``F = V diag(s) W``, the change of ``exp(F t)`` is ``V E W`` for::

    E_ij = (W dF V)_ij (exp(s_i t) - exp(s_j t)) / (s_i - s_j)

(Najfeld and Havel, Derivatives of the matrix exponential and their computation, 1995).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics.frequency_response import continuous
from ..numerics.linalg import EPS, inverse, power_of_two, solved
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
#: A mode whose residue is below this part of the largest needs no samples of its own.
HIDDEN = 1e-12
#: From so many parameters times states on, the eigenvalues are the quicker way to derivatives.
MODAL_FROM = 100
#: Eigenvalues count as equal if they differ by this part of their decay rate.
EQUAL = 1e-5
#: The relative error of those derivatives that a simulation may show.
MODAL_ERROR = 1e-3

#: Times, and values by point, member and time.
Motion = tuple[np.ndarray, np.ndarray]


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
        edges = np.unique(np.maximum(self.unit * EDGES, start))
        first = np.minimum(np.searchsorted(times, edges), len(times) - 1)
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


class Modes(NamedTuple):
    """``F = V diag(roots) W`` for each member, and the columns ``(C V)'`` and ``W start``."""

    roots: np.ndarray
    V: np.ndarray
    W: np.ndarray
    seen: np.ndarray
    driven: np.ndarray

    @classmethod
    def of(cls, F: np.ndarray, C: np.ndarray, start: np.ndarray) -> Modes:
        """Decompose stacks."""
        roots, V = np.linalg.eig(F)
        return cls(roots + 0j, V, W := inverse(V), (C @ V).mT, W @ start)

    @property
    def hidden(self) -> np.ndarray:
        """Which modes are absent from the response, as those of another axis of a vehicle are."""
        residues = np.abs(self.seen * self.driven)[..., 0]
        return residues < HIDDEN * residues.max(axis=1, keepdims=True)


def simulated(
    loop: Closed, dt: float, unit: float, *, impulse: bool, time: float | None
) -> Samples:
    """Return the responses of loops whose typical time is the ``unit``.

    They are very near the first, so the others need only be right to first order.
    """
    F, B, C, D, *_ = loop
    identity, C = np.eye(F.shape[-1]), C + 0 * F[..., :1, :]
    start = B / (dt or 1) + 0 * F[..., :1] if impulse else solved(F - bool(dt) * identity, B)
    modes = Modes.of(F[0], C[0], start[0])
    motion = functools.partial(_motion, modes, dt=dt, lattice=time or unit, end=4 * (time or 0))
    many = F[:, 0, 0].size > MODAL_FROM
    found = _to_first_order(modes, motion, dt, F, C, start) if many else None
    times, y = found or motion(F, C, start)
    if not impulse:
        y = y + (D - C @ start)[..., 0]
    elif dt:
        direct = np.broadcast_to(D[..., 0] / dt, (*y.shape[:2], 1))
        times, y = np.append(0, times + dt), np.concatenate([direct, y], axis=-1)
    return Samples(times, y, dt, unit)


def _motion(
    modes: Modes,
    F: np.ndarray,
    C: np.ndarray,
    start: np.ndarray,
    *,
    dt: float,
    lattice: float,
    end: float,
) -> Motion:
    """Return times, among which is the ``lattice``, and ``C exp(F t) start`` with a last zero."""
    identity = np.eye(F.shape[-1])
    poles = continuous(modes.roots, dt) if dt else modes.roots
    swings = np.where(modes.hidden, 0, np.abs(poles.imag))
    rates = np.maximum(-poles.real, np.finfo(float).eps * np.abs(poles).max())
    step, power = dt, F
    if not dt:  # the Pade approximant of order 2
        step = lattice * min(float(power_of_two(FIRST / np.abs(poles).max() / lattice)), 1 / FEWEST)
        even = identity + step**2 / 12 * F @ F
        power = inverse(even - step / 2 * F) @ (even + step / 2 * F)
    states, times, values, span = start, np.zeros(1), [C @ start], step
    everything = [times]
    while span < max(LAST / rates.min(), 2 * len(identity) * dt, end):
        radians = swings * span * np.exp(-rates * span / FADING)
        while len(times) > min(max(PER_RADIAN * radians.max(), FEWEST), MOST):
            times, states = times[::2], states[..., ::2]
        moved = power @ states
        everything.append(times + span)
        values.append(C @ moved)
        times, states = np.append(times, everything[-1]), np.concatenate([states, moved], axis=-1)
        power, span = power @ power, 2 * span
    y = np.concatenate([*values, 0 * values[0]], axis=-1)
    return np.concatenate([*everything, [span]]), y[..., 0, :]


def _to_first_order(
    modes: Modes, motion: Callable[..., Motion], dt: float, *stacks: np.ndarray
) -> Motion | None:
    """Return the ``motion`` of F, C and a start from the eigenvalues, if those are accurate.

    They are not where eigenvectors are nearly parallel. A simulation of all changes at once tells.
    """
    times, (first, summed) = motion(*(np.array([M[0], M[0] + (M - M[0]).sum(0)]) for M in stacks))
    (dF, dC, dx), (roots, V, W, seen, driven) = (M - M[0] for M in stacks), modes
    gaps = roots[:, :, None] - roots[:, None]
    equal = np.abs(gaps) <= EQUAL * np.abs(1 - np.abs(roots) if dt else roots.real)[..., None]
    T = seen * (W @ dF @ V) * driven.mT
    plain = ((T + T.mT) / np.where(equal, np.inf, gaps)).sum(axis=3)
    plain += ((dC @ V).mT * driven + seen * (W @ dx))[..., 0]
    # Of a conjugate pair, one root counts twice.
    factors, changes = 1 + np.sign(roots.imag), np.zeros((len(dF), *first.shape))
    terms, t = factors * np.array([plain, (T * equal).sum(axis=3)]), times / (dt or 1)
    for member, kept in enumerate(factors > 0):
        s, (steady, growing) = roots[member, kept], terms[:, :, member, kept]
        if dt:  # the derivative of z^t is t z^t / z
            s = np.where(s, s, EPS)
            s, growing = np.log(s), growing / s
        powers = np.exp(s[:, None] * t)
        changes[:, member] = (steady @ powers).real + t * (growing @ powers).real
    changes[..., -1] = 0
    errors, sizes = np.abs(first + changes.sum(axis=0) - summed), np.abs(changes).sum(axis=0)
    accurate = errors.max(axis=1) <= MODAL_ERROR * sizes.max(axis=1)
    return (times, first + changes) if accurate.all() else None
