"""The members in a block diagram: the closed loop, and the path of each goal.

All are generalized plants for the same system matrix K. The domain of the search is where the
closed loop is stable, and so is every path on which a loop is opened.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..blocks.block import DIFFERENCE, Block
from ..numerics.frequency_response import continuous
from ..numerics.linalg import EPS, inverse
from ..numerics.sweep import merged
from ..optimize.bfgs import Inverse
from ..problem.generalized_plant import Closed
from ..problem.signal_units import characteristic_frequency
from ..problem.stack import Stack
from .closed_loops import ClosedLoops, Terms
from .peak_gains import with_gradients
from .state_space import StateSpaceLoops, StateSpacePlants
from .time_responses import Samples, simulated

#: Samples in a decade, and the factor by which they pass the poles.
PER_DECADE, BEYOND = 8, 1e3

#: Some of the loops at the admissible points, which are numbered by point and then by member.
Rows = np.ndarray | slice


@dataclass(frozen=True, eq=False, kw_only=True)
class PathPlants(StateSpacePlants):
    """The members from a goal's inputs w to its outputs z, which are in the user's units."""

    #: The same members before they were scaled, which knows their unused states.
    unscaled: Stack
    #: The members to which the goal applies.
    chosen: np.ndarray
    opened: bool
    has_barrier: bool = False

    @property
    def frequency(self) -> float:
        """The typical frequency of the closed loop, per unit of time."""
        return 1 / (self.step * (self.plant.dt or 1))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of the path's outputs and inputs."""
        return self.plant.D11.shape[1], self.plant.D11.shape[2]

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        some = super().take(members, weights)
        return replace(some, unscaled=self.unscaled.take(members), chosen=self.chosen[members])

    @cached_property
    def applicable(self) -> Self:
        """The chosen members."""
        return self if self.chosen.all() else self.take(np.flatnonzero(self.chosen))

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> PathLoops:
        return PathLoops(self, block, x, rates)

    def spread(self, terms: Terms) -> Terms:
        """Return the terms of the chosen members as those of all, with zero for the others."""
        if self.chosen.all():
            return terms
        places = np.maximum(self.chosen.cumsum() - 1, 0)
        values = np.where(self.chosen[:, None], terms.values[:, places], 0)
        gradients = np.where(self.chosen[:, None, None], terms.gradients[:, places], 0)
        return terms._replace(values=values, gradients=gradients, hessian=None)


class PathLoops(StateSpaceLoops):
    """The loops along a goal's path."""

    plants: PathPlants
    #: The edges of the bands whose peaks are separate pieces, in units of the loop's frequency.
    edges = np.array([0, *10 ** (np.arange(-8, 9) / 2), np.inf])

    @cached_property
    def closed(self) -> Closed:
        """The matrices from the path's inputs to its outputs, by point and member."""
        return self.plants.plant.closed(self.K[:, None])

    @cached_property
    def _rows(self) -> list[np.ndarray]:
        """The matrices F, B, C and D of each of the `Rows`."""
        F, ok = self.closed.F, self.admissible
        return [(M + 0 * F[..., :1, :1])[ok].reshape(-1, *M.shape[-2:]) for M in self.closed[:4]]

    def frequencies(self, corners: np.ndarray, band: tuple[float, float]) -> np.ndarray:
        """Return a row for each loop: a fixed logarithmic grid, and more across every resonance."""
        dt, unit = self.plants.plant.dt, self.plants.frequency
        poles = self.poles[self.admissible].reshape(-1, self.plants.plant.n)
        poles = continuous(poles, dt) if dt else poles
        poles = np.hstack([poles, np.tile(corners, (len(poles), 1))])
        speeds, top = np.abs(poles), min(band[1], math.pi / dt if dt else math.inf)
        speeds = np.maximum(speeds, EPS * unit)
        low = np.maximum(np.minimum(speeds.min(axis=1, keepdims=True), top) / BEYOND, band[0])
        high = np.minimum(np.maximum(speeds.max(axis=1, keepdims=True), band[0]) * BEYOND, top)
        high = np.full_like(high, top) if dt else high
        first, last = np.floor(PER_DECADE * np.log10(np.array([low.min(), high.max()]) / unit))
        grid = np.tile(unit * 10 ** (np.arange(first, last + 1) / PER_DECADE), (len(poles), 1))
        ringing = np.abs(poles.imag) > -poles.real
        widths = np.where(ringing, np.sign(poles.imag) * poles.real, np.nan)
        across = [np.abs(poles.imag) + widths * part for part in (1 / 3, 1, 3)]
        ends = low, low * (1 + 1 / BEYOND), high / (1 + 1 / BEYOND), high
        omega = np.hstack([grid, *across, *ends])
        return merged(np.where((omega >= low) & (omega <= high), omega, np.nan))

    def responses(self, rows: Rows, omega: np.ndarray) -> np.ndarray:
        """Return the responses of some loops, each at its own row of frequencies."""
        (F, B, C, D), dt = (M[rows, None] for M in self._rows), self.plants.plant.dt
        points = (np.expm1(1j * omega * dt) if dt else 1j * omega)[..., None, None]
        identity = np.eye(F.shape[-1])
        return C @ inverse(points * identity - (F - bool(dt) * identity)) @ B + D

    def peaks(
        self, values: np.ndarray, omega: np.ndarray, gradient: Callable[[np.ndarray], np.ndarray]
    ) -> Terms:
        """Add their gradients to sizes of the responses at omega, by piece, point and member."""
        plant = self.plants.plant
        found = with_gradients(plant, self.closed, values, omega * (plant.dt or 1), gradient)
        return self.terms(found[0], np.nan_to_num(found[1]))

    def simulated(self, *, impulse: bool, time: float | None) -> Samples:
        """Return the responses at the times that suit the first point. ``time`` is one of them."""
        dt, unit = self.plants.plant.dt, 1 / self.plants.frequency
        return simulated(self.closed, dt, unit, impulse=impulse, time=time)

    def of_poles(self, ratios: Callable[[np.ndarray], np.ndarray]) -> Terms:
        """Return a function of each pole, in increasing order. It gets NaN for unused states.

        With left and right eigenvectors w and v, a pole moves by ``-w' B2 dK C2 v``.
        """
        plant, ok, loop = self.plants.plant, self.admissible, self.closed
        poles, V = np.linalg.eig(np.where(ok[:, None, None, None], loop.F, 0))
        poles = np.where(list(map(self.plants.unscaled.are_unused, poles)), np.nan, poles + 0j)
        values, step = ratios(poles), DIFFERENCE * np.abs(poles - bool(plant.dt))
        along, across = (
            (ratios(poles + step * d) - ratios(poles - step * d)) / (2 * step) for d in (1, 1j)
        )
        left = (along - 1j * across)[..., None] * (inverse(V) @ loop.B2)
        slopes = -np.einsum("pmki,pmjk->kpmij", left, plant.C2 @ V).real
        values, slopes = np.nan_to_num(values), np.nan_to_num(loop.gradient_in_K(slopes))
        found, order = self.terms(np.moveaxis(values, 2, 0), slopes), values.argsort(axis=2)
        values = np.where(ok[:, None, None], np.sort(values), np.inf)
        return Terms(values, np.take_along_axis(found.gradients, order[..., None], 2), None, False)

    def terms(self, values: np.ndarray, slopes: np.ndarray) -> Terms:
        """Convert values and their gradients in K, which have the pieces as their first axis."""
        values, slopes = np.moveaxis(values, 0, 2), np.moveaxis(slopes, 0, 2)
        slopes = self.block.chain_rule(self.x, slopes.reshape(len(slopes), -1, *slopes.shape[3:]))
        return Terms(values, slopes.reshape(*values.shape, -1))


@dataclass(frozen=True, eq=False)
class DiagramPlants(StateSpacePlants):
    """The closed loop, and the path of each goal."""

    paths: tuple[PathPlants, ...] = field(kw_only=True)

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        paths = tuple(path.take(members) for path in self.paths)
        return replace(super().take(members, weights), paths=paths)

    def loop_response(self, member: int, omega: float) -> np.ndarray:
        """Return a member's response from the tunable blocks' outputs to their inputs."""
        return response_at(self.loop.take(np.array([member])), omega)

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> ClosedLoops:
        return DiagramLoops(self, block, x, rates)


def response_at(one: Stack, omega: float) -> np.ndarray:
    """Return the response of a stack of one."""
    point = np.exp(1j * omega * one.period) if one.discrete else 1j * omega
    return (one.C @ inverse(point * np.eye(one.n) - one.A) @ one.B + one.D)[0]


class DiagramLoops(StateSpaceLoops):
    """The closed loops, whose stability and poles include those of the opened paths."""

    source = "a block diagram"
    plants: DiagramPlants

    def along(self, path: PathPlants) -> PathLoops:
        """Return the loops of a path's chosen members, at the same points."""
        loops = path.applicable.close(self.block, self.x)
        loops.admissible = self.admissible
        return loops

    @cached_property
    def _opened(self) -> list[tuple[PathPlants, PathLoops]]:
        found = []
        for path in self.plants.paths:
            if path.opened and path.chosen.any():
                rates = None if self.rates is None else self.rates[:, path.chosen]
                found.append((path, path.applicable.close(self.block, self.x, rates)))
        return found

    @cached_property
    def regulation_cost(self) -> Terms:
        own = self._solved(self.rates, self.plants.R)[0]
        for path, loops in self._opened:
            values, gradients, *_ = path.spread(loops.regulation_cost)
            own = own._replace(values=own.values + values, gradients=own.gradients + gradients)
        return own

    @property
    def stable(self) -> np.ndarray:
        return np.isfinite(self.regulation_cost.values[..., 0])

    @cached_property
    def poles(self) -> np.ndarray:
        found = [StateSpaceLoops(self.plants, self.block, self.x, None).poles]
        for path, loops in self._opened:
            found.append(found[0][..., :1].repeat(loops.poles.shape[2], axis=2))
            found[-1][:, path.chosen] = loops.poles
        return np.concatenate(found, axis=2)

    @property
    def frequency(self) -> float:
        """The typical frequency of the loops at the first point, per unit of time."""
        loop = self.plants.loop
        return characteristic_frequency(self.poles[0], loop.discrete) / loop.period

    def metric(self, point: int, cost: Terms, weights: np.ndarray, mu: float) -> Inverse:
        """Use the Gauss-Newton Hessian of the barrier, scaled to the cost."""
        J, _, hessian, *_ = self.mean_regulation_cost
        assert hessian
        R, L = hessian.R[point, 0], hessian.L[point, 0] / J[point, 0, 0]
        relative = self.block.metric(self.x[point], R, L)
        size = weights.sum() * cost.values[point].max() or 1.0
        return lambda rows: relative(rows) / size
