"""Which gains tuning may choose from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..analysis.conserved import Conserved
from ..analysis.hautus import CANCELLED
from ..numerics.linalg import balanced, frobenius, inner, power_of_two, weighted_sum
from ..numerics.spectrum import ROUNDING
from ..support.arrays import matrix


@dataclass(frozen=True)
class Structure:
    """Which entries of the gain are ``free``, and the values at which the others are ``held``.

    A gain also agrees with ``held`` in its inner product with each of the matrices ``pinned``. It
    is brought there along the ``idle`` matrix of the same index, which changes no other.
    """

    free: np.ndarray
    held: np.ndarray
    pinned: np.ndarray
    idle: np.ndarray

    def impose(self, K: np.ndarray) -> np.ndarray:
        """Reset the entries that are not free, and the combinations that are pinned."""
        K = np.where(self.free, K, self.held)
        moved = K - weighted_sum(inner(self.pinned, K - self.held), self.idle)
        return np.where(np.abs(moved) <= ROUNDING * np.abs(K), 0.0, moved)

    def pinning(self, conserved: Conserved, output: bool) -> Structure:
        """Pin the combinations that measure nothing but modes which are left out.

        The cost does not depend on them, yet they decide where the loop settles. They get the
        values that make it settle at the cheapest motion, on a typical member.
        """
        rest, counts = conserved.rest, conserved.counts
        typical = np.lexsort(np.array([frobenius(rest - rest.mean(axis=0)), counts]))[0]
        plants, r = conserved.plants, counts[typical]
        W, U, G = conserved.W[typical, :r], conserved.U[typical, :, :r], conserved.G[typical, :, :r]
        C, d = plants.C[typical] if output else np.eye(plants.n), balanced(plants.A)[1]
        sizes = power_of_two(np.abs(C * d).max(axis=1))
        unseen = C * d / sizes[:, None] @ scipy.linalg.null_space(W * d)
        pins, held = [], self.held.copy()
        for row, free in enumerate(self.free):
            left, singular, _ = np.linalg.svd(unseen[free])
            idle = np.zeros((free.sum() - np.count_nonzero(singular > CANCELLED), len(C)))
            idle[:, free] = left[:, len(left) - len(idle) :].T / sizes[free]
            # Sensors that merely repeat each other cancel on those modes too.
            mixing, reach, modes = np.linalg.svd(idle @ C @ U, full_matrices=False)
            for k in np.flatnonzero(reach > CANCELLED * frobenius(U / d[:, None])):
                pin = np.zeros((2, *held.shape))
                pin[:, row] = C @ U @ modes[k], mixing[:, k] @ idle / reach[k]
                held -= (inner(pin[0], held) + G[row] @ modes[k]) * pin[1]
                pins.append(pin)
        pinned, idle = np.reshape(pins, (-1, 2, *held.shape)).swapaxes(0, 1)
        return replace(self, held=held, pinned=pinned, idle=idle)


def make_structure(free: object, K0: np.ndarray | None, shape: tuple[int, int]) -> Structure:
    """Validate the mask of the entries to tune. The others stay at K0, or at zero."""
    mask = np.ones(shape) if free is None else matrix(free, "free", shape, "the shape of K")
    if not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("free must be a mask of True and False with at least one True")
    held, none = np.where(mask, 0.0, 0.0 if K0 is None else K0), np.zeros((0, *shape))
    return Structure(mask.astype(bool), held, none, none)
