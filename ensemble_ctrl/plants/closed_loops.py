"""What goals and the tuner may ask of any plants, and of their loops under a block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from ..analysis.frequency.sensitivity import Measure
from ..blocks.block import DIFFERENCE, Block
from ..optimize.bfgs import Inverse
from ..optimize.objective import Pieces
from ..problem.stack import Stack

Kind = TypeVar("Kind", bound="ClosedLoops")

#: Keeps a sum of weights positive.
TINY = float(np.finfo(float).tiny)


class Hessian(NamedTuple):
    """An estimate ``dK -> R dK L`` in the scaled system matrix K, for each point and member."""

    R: np.ndarray
    L: np.ndarray

    def summed(self, weights: np.ndarray) -> Hessian:
        """Return one of the same form for a weighted sum of the members."""
        shares = weights * np.einsum("pmii->pm", self.L) + TINY
        R = np.einsum("pm,pmij->pij", shares / shares.sum(axis=1, keepdims=True), self.R)
        return Hessian(R[:, None], np.einsum("m,pmij->pij", weights, self.L)[:, None])


class Terms(NamedTuple):
    """Values as (points, members, pieces), and gradients with the parameters as a last axis.

    A member's figure is the largest of its pieces. `Evaluation` explains the last three fields.
    """

    values: np.ndarray
    gradients: np.ndarray
    hessian: Hessian | None = None
    smooth: bool = True
    accuracy: float = 0.0
    margin: float = 0.0

    def times(self, factors: float | np.ndarray) -> Terms:
        """Multiply by a factor, or by one for each member."""
        column = np.reshape(factors, (-1, 1))
        return Terms(self.values * column, self.gradients * column[..., None], None, *self[3:])

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> Terms:
        """Apply a smooth function to the values."""
        values, step = function(self.values), DIFFERENCE * np.maximum(np.abs(self.values), 1)
        slopes = np.nan_to_num((function(self.values + step) - values) / step)
        return Terms(values, self.gradients * slopes[..., None], None, *self[3:])

    def mean(self, weights: np.ndarray) -> Terms:
        """Combine the members into one."""
        values, gradients, hessian, smooth, *errors = self
        if values.shape[1] == 1:
            return self
        if values.shape[2] > 1:
            largest, smooth = values.argmax(axis=2, keepdims=True), False
            values = np.take_along_axis(values, largest, 2)
            gradients = np.take_along_axis(gradients, largest[..., None], 2)
        gradients = np.einsum("m,pmkx->pkx", weights, gradients)[:, None]
        hessian = hessian and hessian.summed(weights)
        return Terms((weights @ values)[:, None], gradients, hessian, smooth, *errors)

    @property
    def pieces(self) -> Pieces:
        """All members' pieces in one row for each point."""
        values = self.values.reshape(len(self.values), -1)
        return Pieces(values, self.gradients.reshape(*values.shape, -1))


class Plants(ABC):
    """Some members, prepared so that many loops around them are quick to evaluate."""

    #: Whether their loops have a `ClosedLoops.barrier`.
    has_barrier: bool
    #: Whether `close` takes decay rates, by which an unstable start can be made stabilizing.
    shiftable: ClassVar[bool]

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """The members' weights, which sum to one."""

    @property
    @abstractmethod
    def loop(self) -> Stack:
        """The members from the controls to the measurements."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """The numbers in the matrices of one evaluation, as a measure of its work."""

    @abstractmethod
    def take(self, members: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """Return some members."""

    @abstractmethod
    def close(self, block: Block, x: np.ndarray, rates: np.ndarray | None = None) -> ClosedLoops:
        """Return the loops at each row of x. ``rates`` must be exceeded, by point and member."""

    @property
    def batch(self) -> int:
        """The most points that are evaluated at once."""
        return 1

    @property
    def models(self) -> Plants | None:
        """Return `shiftable` plants on which a start can be made stabilizing, if there are any."""
        return self if self.shiftable else None

    def with_barrier(self) -> Self:
        """Return the members with a barrier, if they can have one."""
        return self


class ClosedLoops(ABC):
    """Each member under a block, at some points x. Every figure has the points first."""

    #: What the plants must be to have this kind of loop, for messages.
    source: ClassVar[str]
    plants: Plants
    block: Block
    x: np.ndarray

    @property
    @abstractmethod
    def stable(self) -> np.ndarray:
        """Which loops are stable, and faster than any rates."""

    @property
    @abstractmethod
    def poles(self) -> np.ndarray:
        """Each loop's poles, which are infinite if it is ill-posed."""

    @abstractmethod
    def sensitivity_peaks(self, measure: Measure, *, swept: bool) -> Terms:
        """Return the peaks over frequency at the plant input; if ``swept``, by a slower search."""

    @abstractmethod
    def metric(self, point: int, cost: Terms, weights: np.ndarray, mu: float) -> Inverse:
        """Estimate the inverse Hessian of a weighted sum of the pieces and the barrier."""

    def barrier(self) -> Pieces | None:
        """Return what grows without bound as a loop nears instability, if the plants have that."""
        return None

    @cached_property
    def admissible(self) -> np.ndarray:
        """The points at which every loop is stable. At the others a figure need not be right."""
        return np.asarray(self.stable.all(axis=1))

    @property
    def decay_rates(self) -> np.ndarray:
        """The decay rate of each of the `poles`, per unit of time."""
        return self.plants.loop.decay_rates(self.poles)

    def on(self, plants: Plants) -> ClosedLoops:
        """Return the loops at the same points around some of our members."""
        if plants is self.plants:
            return self
        loops = plants.close(self.block, self.x)
        loops.admissible = self.admissible
        return loops

    def require(self, kind: type[Kind]) -> Kind:
        """Refuse a goal that needs another kind of plants."""
        if not isinstance(self, kind):
            raise TypeError(f"this goal needs {kind.source}, but the plants are {self.source}")
        return self

    def chain_rule(self, in_gain: np.ndarray) -> np.ndarray:
        """Convert gradients in the block's gain, by point, member and piece, to gradients in x."""
        flat = in_gain.reshape(len(in_gain), -1, *in_gain.shape[3:])
        return self.block.chain_rule(self.x, flat).reshape(*in_gain.shape[:3], -1)

    def differentiate(self, figure: Callable[[Self], np.ndarray], *, smooth: bool = False) -> Terms:
        """Return a figure of shape (points, members, pieces), with its forward differences.

        It is called on the loops at one admissible point, which comes first, and very near that.
        """
        return Terms(
            *self._differenced(lambda near, _: figure(near)), None, smooth, DIFFERENCE / 10
        )

    def _differenced(
        self, figure: Callable[[Self, int], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the gradients of such a figure, which is also told the point."""
        found = {point: figure(near, point) for point, (near, _) in self._neighbours.items()}
        shape = next((each.shape[1:] for each in found.values()), (len(self.plants.weights), 1))
        values = np.full((len(self.x), *shape), np.inf)
        gradients = np.zeros((*values.shape, self.x.shape[1]))
        for point, each in found.items():
            moved = np.flatnonzero(steps := self._neighbours[point][1])
            values[point] = each[0]
            gradients[point][..., moved] = np.moveaxis(each[1:] - each[0], 0, -1) / steps[moved]
        return values, gradients

    @cached_property
    def _neighbours(self) -> dict[int, tuple[Self, np.ndarray]]:
        found = {}
        for point in np.flatnonzero(self.admissible).tolist():
            steps = DIFFERENCE * self.block.sizes(x := self.x[point]) * self.block.tuned
            found[point] = self.near(point, np.vstack([x, x + np.diag(steps)[steps > 0]])), steps
        return found

    def near(self, point: int, x: np.ndarray) -> Self:
        """Return the loops at rows of x that are very near one of our points."""
        return self.plants.close(self.block, x).require(type(self))
