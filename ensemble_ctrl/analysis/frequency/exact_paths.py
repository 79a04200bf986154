"""The loops of several members with dead time or data, for code that takes rational ones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...numerics.frequency_response import Responses
from ...numerics.sweep import merged, padded
from ...problem.stack import Stack
from .interconnection import Interconnection


@dataclass(frozen=True)
class Interconnections:
    """Some loops, with the methods of `Responses`. Only frequencies on the axis are taken."""

    members: tuple[Interconnection, ...]

    def __len__(self) -> int:
        return len(self.members)

    @property
    def dt(self) -> float:
        """The sampling time, or zero."""
        return self.members[0].rest.sampling_time

    @property
    def D(self) -> np.ndarray:
        """Zeros of the responses' shape."""
        return np.zeros((len(self), len(self.members[0].rows), len(self.members[0].columns)))

    @property
    def poles(self) -> np.ndarray:
        """Values of s that span the loops' motion, in place of their poles."""
        return -np.array([each.plant.band for each in self.members]) + 0j

    def take(self, members: np.ndarray | slice) -> Interconnections:
        """Return some members."""
        return Interconnections(tuple(self.members[k] for k in np.arange(len(self))[members]))

    def diagonal(self, index: int) -> Interconnections:
        """Return them from one input to the output of the same number."""
        one = slice(index, index + 1)
        return Interconnections(tuple(each.part(one, one) for each in self.members))

    def frequencies(self, corners: np.ndarray | tuple[()] = (), pieces: int = 1) -> np.ndarray:
        """Return each loop's sweep, which needs no more pieces, and one around some corners."""
        rows = [each.omega for each in self.members]
        if len(corners):
            more = [
                each.plant.frequencies(np.append(corners, each.corners)) for each in self.members
            ]
            rows = list(map(np.union1d, rows, more))
        return merged(np.maximum(padded(rows), [each.swept_omega[:1] for each in self.members]))

    def _by_member(self, method: str, s: np.ndarray) -> np.ndarray:
        rows, found = np.broadcast_to(s.imag, (len(self), s.shape[-1])), dict[int, np.ndarray]()
        for member in {id(each): each for each in self.members}.values():
            own = [k for k, each in enumerate(self.members) if each is member]
            omega = np.where(rows[own] > 0, rows[own], member.lowest)
            found |= dict(zip(own, getattr(member, method)(omega)))
        return np.array([found[k] for k in range(len(self))])

    def at(self, s: np.ndarray) -> np.ndarray:
        """Return (members, frequencies, outputs, inputs), for one row of s or one per member."""
        return self._by_member("at", s)

    def rounding(self, s: np.ndarray) -> np.ndarray:
        """Return the size below which `at` may be rounding."""
        return self._by_member("rounding", s)


AnyResponses = Responses | Interconnections


def doubts_of(members: np.ndarray, loops: Iterable[Interconnection]) -> dict[int, str]:
    """Return a message for each of some members whose data do not decide its loop."""
    return {
        int(member): f"the data of member {member} {why}{loop.plant.caveat}"
        for member, loop in zip(members, loops)
        if (why := loop.doubt)
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExactPaths(Stack):
    """Members along a path, which the matrices only approximate and the ``loops`` describe."""

    loops: Interconnections

    def take(self, indices: np.ndarray, weights: np.ndarray | None = None) -> ExactPaths:
        return self.of(super().take(indices, weights), self.loops.take(indices))

    @classmethod
    def of(cls, models: Stack, loops: Interconnections) -> ExactPaths:
        """Join the two."""
        parts = models.A, models.B, models.C, models.D, models.weights, models.dt, models.unused
        return cls(*parts, loops=loops)
