"""How the tuner holds a block's scheduled parameters: by their values on some of the members.

Those members are the nodes of an interpolation in the basis, one for each term. Pivoted QR chooses
them, so that the values elsewhere stay of the same size (Sommariva and Vianello, 2009). Bounds then
hold at the nodes as for any parameter, and between them by clipping.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ...problem.schedules.schedule_basis import make_scheduling
from ...problem.schedules.scheduling import Scheduling
from ..parameter import Parameter


@dataclass(frozen=True, eq=False)
class Nodes:
    """A basis, and the row of p of each member."""

    scheduling: Scheduling
    points: np.ndarray

    @classmethod
    def of(cls, parameters: Sequence[object] | None, *choice: object) -> Nodes:
        """Validate ``on``, ``degree`` and ``basis`` for the members with these parameters."""
        scheduling = make_scheduling(parameters, *choice)
        return cls(scheduling, scheduling.points(parameters))

    @cached_property
    def members(self) -> np.ndarray:
        """The members that are nodes."""
        terms = self.scheduling.terms(self.points)
        orthogonal = np.linalg.qr(terms / np.abs(terms).max(axis=0)).Q
        pivots = scipy.linalg.qr(orthogonal.T, mode="r", pivoting=True)[1]
        return np.sort(pivots[: terms.shape[1]])

    @cached_property
    def to_coefficients(self) -> np.ndarray:
        """The matrix from the values at the nodes to the coefficients of the basis."""
        return np.linalg.inv(self.scheduling.terms(self.points[self.members]))

    @cached_property
    def weights(self) -> np.ndarray:
        """The matrix from the values at the nodes to those on the members."""
        return self.scheduling.terms(self.points) @ self.to_coefficients

    def repeated(self, parameter: Parameter) -> Parameter:
        """Return a parameter with the nodes as a first axis."""
        arrays = {key: getattr(parameter, key) for key in ("value", "free", "low", "high")}
        count = len(self.members)
        return replace(parameter, **{k: np.stack([M] * count) for k, M in arrays.items()})


def interpolated(parameter: Parameter, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a parameter for each row of weights, from values whose second axis is the nodes'."""
    found = parameter.centre + np.einsum("mj,rj...->rm...", weights, values - parameter.centre)
    return np.where(parameter.free, np.clip(found, parameter.low, parameter.high), parameter.value)
