"""The members in a block diagram: the closed loop, and the path of each goal.

All are generalized plants for the same system matrix K. The domain of the search is where the
closed loop is stable, and so is every path on which a loop is opened.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..blocks.block import DIFFERENCE, Block
from ..numerics.linalg import inverse
from ..optimize.bfgs import Inverse
from ..problem.signal_units import characteristic_frequency
from ..problem.stack import Stack
from .closed_loops import ClosedLoops, Terms
from .loop_responses import LoopResponses
from .state_space import StateSpaceLoops, StateSpacePlants
from .time_responses import Samples, simulated


@dataclass(frozen=True, eq=False, kw_only=True)
class NumberedPlants(StateSpacePlants):
    """Members with their numbers among all, by which a schedule or a limit tells them apart."""

    members: np.ndarray

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        return replace(super().take(members, weights), members=self.members[members])


@dataclass(frozen=True, eq=False, kw_only=True)
class PathPlants(NumberedPlants):
    """The members from a goal's inputs w to its outputs z, which are in the user's units."""

    #: The same members before they were scaled, which knows their unused states.
    unscaled: Stack
    #: The members to which the goal applies.
    chosen: np.ndarray
    opened: bool
    has_barrier: bool = False

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        some = super().take(members, weights)
        return replace(some, unscaled=self.unscaled.take(members), chosen=self.chosen[members])

    @cached_property
    def applicable(self) -> Self:
        """The chosen members."""
        return self if self.chosen.all() else self.take(np.flatnonzero(self.chosen))

    @cached_property
    def _parts(self) -> dict[bytes, Self]:
        return {}

    def only(self, chosen: np.ndarray) -> Self:
        """Return the path with fewer members chosen."""
        if (key := chosen.tobytes()) not in self._parts:
            self._parts[key] = (
                self if (chosen == self.chosen).all() else replace(self, chosen=chosen)
            )
        return self._parts[key]

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> PathLoops:
        return PathLoops(self, block.on(self.members), x, rates)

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

    @cached_property
    def responses(self) -> LoopResponses:
        """The same over frequency."""
        return LoopResponses(self, self.plants.plant, self.K, self.plants.frequency)

    def simulated(self, *, impulse: bool, time: float | None) -> Samples:
        """Return the responses at the times that suit the first point. ``time`` is one of them."""
        dt, unit = self.plants.plant.dt, 1 / self.plants.frequency
        if (key := (impulse, time)) not in self._simulated:
            self._simulated[key] = simulated(self.closed, dt, unit, impulse=impulse, time=time)
        return self._simulated[key]

    @cached_property
    def _simulated(self) -> dict[tuple[bool, float | None], Samples]:
        return {}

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
        gradients, order = self.chain_rule(np.moveaxis(slopes, 0, 2)), values.argsort(axis=2)
        values = np.where(ok[:, None, None], np.sort(values), np.inf)
        return Terms(values, np.take_along_axis(gradients, order[..., None], 2), None, False)


@dataclass(frozen=True, eq=False)
class DiagramPlants(NumberedPlants):
    """The closed loop, and the path of each goal."""

    paths: tuple[PathPlants, ...] = field(kw_only=True)

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        taken = {path: path.take(members) for path in set(self.paths)}
        paths = tuple(taken[path] for path in self.paths)
        return replace(super().take(members, weights), paths=paths)

    def loop_response(self, member: int, omega: float) -> np.ndarray:
        """Return a member's response from the tunable blocks' outputs to their inputs."""
        return response_at(self.loop.take(np.array([member])), omega)

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> ClosedLoops:
        return DiagramLoops(self, block.on(self.members), x, rates)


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
        if (loops := self._along.get(path)) is None:
            loops = self._along[path] = path.applicable.close(self.block, self.x)
            loops.admissible = self.admissible
        return loops

    @cached_property
    def _along(self) -> dict[PathPlants, PathLoops]:
        return {}

    @cached_property
    def _opened(self) -> list[tuple[PathPlants, PathLoops]]:
        found = []
        for path in dict.fromkeys(self.plants.paths):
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
