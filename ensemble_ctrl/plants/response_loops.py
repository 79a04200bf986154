"""The closed loop of a diagram around members with dead time or data, and its domain."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..blocks.block import CURVATURE, DIFFERENCE, Block
from ..numerics.linalg import inverse
from ..numerics.parallel import CHUNK_ENTRIES
from ..optimize.bfgs import Inverse
from ..optimize.objective import Pieces
from .closed_loops import TINY, ClosedLoops, Terms
from .diagram_loops import DiagramLoops, DiagramPlants, response_at
from .response_paths import ResponsePath, ResponsePathLoops

#: The frequencies, in the loop's unit, at which a change of the parameters is measured.
PROBED = np.geomspace(1e-2, 1e2, 9)


@dataclass(frozen=True, eq=False)
class ResponsePlants(DiagramPlants):
    """The goals' paths, and the ``whole`` closed loop."""

    shiftable = False

    whole: ResponsePath = field(kw_only=True)
    #: The sizes of the plants' inputs.
    inputs: np.ndarray = field(kw_only=True)

    @property
    def entries(self) -> int:
        return 100 + sum(table.response.size for table in self.whole.tables) // 20

    @property
    def batch(self) -> int:
        return max(1, CHUNK_ENTRIES // self.whole.sweeps.G.size)

    @cached_property
    def models(self) -> DiagramPlants | None:
        """The Pade approximants of any members that are not measured."""
        known = np.flatnonzero([each.opened.plant.end == math.inf for each in self.whole.tables])
        models = DiagramPlants(
            self.plant, self.R, self.step, self.ceiling, paths=self.paths, members=self.members
        )
        return models.take(known) if known.size else None

    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        return replace(super().take(members, weights), whole=self.whole.take(members))

    def loop_response(self, member: int, omega: float) -> np.ndarray:
        G = self.whole.tables[member].opened.plant.at(np.array([1j * omega]))[0]
        R, (p, m) = response_at(self.whole.take(np.array([member])).rest.joined, omega), G.shape
        return R[m:, p:] + R[m:, :p] @ G @ inverse(np.eye(m) - R[:m, :p] @ G) @ R[:m, p:]

    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> ClosedLoops:
        return ResponseLoops(self, block.on(self.members), x, None)


class ResponseLoops(DiagramLoops):
    """The closed loops, whose stability includes that of the opened paths."""

    plants: ResponsePlants

    @cached_property
    def _judged(self) -> list[tuple[np.ndarray, ResponsePathLoops]]:
        """The whole loop and each opened one, with the members that they have."""
        paths = [self.plants.whole, *(path for path, _ in self._opened)]
        loops = (path.applicable.close(self.block, self.x) for path in paths)
        return [(path.chosen, each.require(ResponsePathLoops)) for path, each in zip(paths, loops)]

    @cached_property
    def stable(self) -> np.ndarray:
        stable = np.ones((len(self.x), len(self.plants.weights)), dtype=bool)
        for chosen, loops in self._judged:
            stable[:, chosen] &= loops.inside
        for _, loops in self._judged:
            loops.admissible = np.asarray(stable.all(axis=1))
        return stable

    def barrier(self) -> Pieces:
        (term, on_gain), _ = self._gain_barrier, self.stable
        values, gradients = zip(*(loops.edge_barrier() for _, loops in self._judged))
        return Pieces(sum(values, term), sum(gradients, on_gain))

    @property
    def frequency(self) -> float:
        """Where the product of the sensitivity and its complement is largest, on average."""
        omega, G = (loops := self._judged[0][1]).plants.faded
        T = -np.einsum("mwij,mwji->mwi", G, loops.around(loops.plants.faded).loop[0])
        sizes = np.minimum(np.nan_to_num(np.abs(T * (1 - T))).sum(axis=2), 1)
        weights = sizes[:, 1:] ** 2 * np.diff(logs := np.log(omega)) + TINY
        return float(np.exp((weights * logs[:, 1:]).sum() / weights.sum()))

    def metric(self, point: int, cost: Terms, weights: np.ndarray, mu: float) -> Inverse:
        """Use the Gauss-Newton Hessian of the relative change of the loop, scaled to the cost."""
        (near, steps), whole = self._judged[0][1]._neighbours[point], self.plants.whole
        top = math.pi / whole.plant.dt if whole.plant.dt else math.inf
        members, units = np.arange(len(whole.tables)), self.plants.inputs
        omega = np.tile(np.minimum(whole.frequency * PROBED, top), (len(members), 1))
        sweeps = whole.at(members, omega)
        T = near.around(sweeps).loop @ sweeps.G * units / units[:, None]
        J = np.zeros((len(steps), T[0].size), dtype=complex)
        J[steps > 0] = (T[1:] - T[0]).reshape(len(T) - 1, -1) / DIFFERENCE
        H = np.nan_to_num(J @ J.conj().T).real / len(members) + CURVATURE * np.eye(len(J))
        sizes, size = steps / DIFFERENCE, weights.sum() * cost.values[point].max() or 1.0
        return (np.outer(sizes, sizes) * np.linalg.pinv(H, hermitian=True) / size).__rmatmul__
