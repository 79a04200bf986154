"""Which gains tuning may choose from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..support.arrays import matrix


@dataclass(frozen=True)
class Structure:
    """Which entries of the gain are ``free``, and the values at which the others are ``held``."""

    free: np.ndarray
    held: np.ndarray

    def impose(self, K: np.ndarray) -> np.ndarray:
        """Reset the entries that are not free."""
        return np.where(self.free, K, self.held)


def make_structure(free: object, K0: np.ndarray | None, shape: tuple[int, int]) -> Structure:
    """Validate the mask of the entries to tune. The others stay at K0, or at zero."""
    mask = np.ones(shape) if free is None else matrix(free, "free", shape, "the shape of K")
    if not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("free must be a mask of True and False with at least one True")
    return Structure(mask.astype(bool), np.zeros(shape) if K0 is None else K0)
