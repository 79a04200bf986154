"""Closed loops over frequency, for the search: where to look, what is there, and how it changes.

With the resolvent ``Z = (sI - F)^-1``, a change of the gain changes the response M by::

    dM = -(C Z B2 + D12) dK (C2 Z B + D21)

(Apkarian and Noll, Nonsmooth H-infinity synthesis, 2006).
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..numerics.frequency_response import Responses
from ..numerics.linalg import EPS
from ..numerics.sweep import merged
from ..problem.generalized_plant import GeneralizedPlant
from .closed_loops import ClosedLoops

#: Samples in a decade, and the factor by which they pass the poles.
PER_DECADE, BEYOND = 8, 1e3
#: Further samples on either side of a resonance, in units of its half-width.
ACROSS = np.array([1 / 3, 1, 3])

#: Some of the loops at the admissible points, which are numbered by point and then by member.
Rows = np.ndarray


class LoopResponses:
    """The responses of a plant from w to z, under the gains K of some loops.

    ``unit`` is their typical frequency, per unit of time.
    """

    #: The edges of the bands whose peaks are separate pieces, in that unit.
    edges = 10 ** (np.arange(-8, 9) / 2)
    #: Whether the sweep is so coarse that a lesser singular value may peak between its samples.
    coarse = True
    #: The responses that each closed loop has.
    copies = 1

    def __init__(
        self, loops: ClosedLoops, plant: GeneralizedPlant, K: np.ndarray, unit: float
    ) -> None:
        self.loops, self.plant, self.unit = loops, plant, unit
        self.closed, self.shape = plant.closed(K[loops.admissible]), plant.D11.shape[1:]

    def _matrices(self) -> list[np.ndarray]:
        """Return each loop with the controls as further inputs, and the measurements as outputs."""
        plant, (F, B, C, D, *_), (z, w) = self.plant, self.closed, self.plant.D11.shape[1:]
        n, (m, p) = plant.n, plant.gain_shape
        M = np.zeros((*F.shape[:2], n + z + p, n + w + m))
        M[..., :n, :n], M[..., :n, n:-m], M[..., :n, -m:] = F, B, self.closed.B2
        M[..., n:-p, :n], M[..., n:-p, n:-m], M[..., n:-p, -m:] = C, D, plant.D12
        M[..., -p:, :n], M[..., -p:, n:-m] = plant.C2, plant.D21
        M = M.reshape(-1, *M.shape[2:])
        return [M[:, :n, :n], M[:, :n, n:], M[:, n:, :n], M[:, n:, n:]]

    @cached_property
    def _joined(self) -> Responses:
        A, B, C, D = self._matrices()
        return Responses.modal(A, B, C, D, self.plant.dt)

    @cached_property
    def _path(self) -> Responses:
        joined, (z, w) = self._joined, self.plant.D11.shape[1:]
        return replace(joined, B=joined.B[..., :w], C=joined.C[:, :z], D=joined.D[:, :z, :w])

    def swept(
        self, corners: np.ndarray, band: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a row of frequencies for each loop, and the responses there.

        They are a fixed logarithmic grid, and more across every resonance.
        """
        dt, unit, poles = self.plant.dt, self.unit, self._joined.poles
        if len(corners):
            poles = np.hstack([poles, np.tile(corners, (len(poles), 1))])
        speeds = np.maximum(np.abs(poles), EPS * unit)
        top = min(band[1], math.pi / dt if dt else math.inf)
        low = np.maximum(np.minimum(speeds.min(axis=1, keepdims=True), top) / BEYOND, band[0])
        high = np.minimum(np.maximum(speeds.max(axis=1, keepdims=True), band[0]) * BEYOND, top)
        high = np.full_like(high, top) if dt else high
        first, last = (PER_DECADE * math.log10(end / unit) // 1 for end in (low.min(), high.max()))
        grid = unit * 10 ** (np.arange(first, last + 1) / PER_DECADE) + 0 * low
        centres = np.abs(poles.imag)
        widths = np.where(centres > -poles.real, np.sign(poles.imag) * poles.real, np.nan)
        across = (centres[..., None] + widths[..., None] * ACROSS).reshape(len(poles), -1)
        ends = low, low * (1 + 1 / BEYOND), high / (1 + 1 / BEYOND), high
        omega = np.hstack([grid, across, *ends])
        omega = merged(np.where((omega >= low) & (omega <= high), omega, np.nan))
        return omega, self._path.at(1j * omega)

    def at(self, rows: Rows, omega: np.ndarray) -> np.ndarray:
        """Return the responses of some loops, each at its own row of frequencies."""
        return self._path.take(rows).at(1j * omega)

    def linearized(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return M at a row of frequencies for each loop, and the factors left and right of dK."""
        return self._split(self._joined.at(1j * omega))

    def _split(self, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (z, w), joined = self.plant.D11.shape[1:], np.ascontiguousarray(joined)
        return joined[..., :z, :w], joined[..., :z, w:], joined[..., z:, :w]


class DiagonalResponses(LoopResponses):
    """``factor (M_kk - centre)`` for each factor and each k, as scalar responses of their own.

    They share one sweep of the square responses M.
    """

    def __init__(self, whole: LoopResponses, centre: float, factors: np.ndarray) -> None:
        self.loops, self.plant, self.closed = whole.loops, whole.plant, whole.closed
        self.unit, self.edges, self.shape = whole.unit, whole.edges, (1, 1)
        self.whole, self.centre, self.copies = whole, centre, len(factors) * whole.shape[0]
        self.factors = factors.repeat(whole.shape[0])
        self.entries = np.tile(np.arange(whole.shape[0]), len(factors))

    def swept(
        self, corners: np.ndarray, band: tuple[float, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        omega, M = self.whole.swept(corners, band)
        found = self.factors * (M[..., self.entries, self.entries] - self.centre)
        return omega.repeat(self.copies, axis=0), found.mT.reshape(-1, omega.shape[1], 1, 1)

    def at(self, rows: Rows, omega: np.ndarray) -> np.ndarray:
        loops, copies = np.divmod(rows, self.copies)
        k = self.entries[copies]
        found = self.whole.at(loops, omega)[np.arange(len(k)), :, k, k]
        return (self.factors[copies, None] * (found - self.centre))[..., None, None]

    def linearized(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = self.whole.linearized(omega.reshape(-1, self.copies * omega.shape[1]))
        M, left, right = (each.reshape(*omega.shape, *each.shape[2:]) for each in parts)
        copies = (rows := np.arange(len(omega))) % self.copies
        k, factors = self.entries[copies], self.factors[copies, None, None, None]
        return (
            factors * (M[rows, :, k, k] - self.centre)[..., None, None],
            factors * left[rows, :, k][..., None, :],
            right[rows, :, :, k][..., None],
        )
