"""Which matrices a block may take: entries that are held, and linear equality constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..analysis.stability.conserved import Conserved
from ..numerics.linalg import balanced, frobenius, inner, power_of_two, weighted_sum
from ..numerics.spectrum import ROUNDING
from ..problem.arrays import matrix, real_array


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

    def leading(self, states: int, order: int) -> Structure:
        """Return it for the first states of a controller of some order, which has no pins."""
        kept = np.ix_(*(np.r_[:states, order:size] for size in self.free.shape))
        none = np.zeros((0, *self.free[kept].shape))
        return Structure(self.free[kept], self.held[kept], none, none)

    @cached_property
    def plain(self) -> bool:
        """Whether every gain is allowed."""
        return bool(self.free.all()) and not len(self.pinned)

    @cached_property
    def null_space(self) -> np.ndarray | None:
        """A basis of the changes of the free entries that keep the pins, if there are any pins."""
        if not len(self.pinned):
            return None
        return scipy.linalg.null_space(self.pinned[:, self.free] / frobenius(self.pinned)[:, None])

    @cached_property
    def fixed(self) -> np.ndarray:
        """The matrices with which a change has no inner product: held entries, and the pins."""
        rows, columns = np.nonzero(~self.free)
        entries = np.zeros((len(rows), *self.free.shape))
        entries[np.arange(len(rows)), rows, columns] = 1
        return np.concatenate([entries, self.pinned])

    def pinning(self, conserved: Conserved, output: bool) -> Structure:
        """Pin the combinations that measure nothing but modes which are left out.

        The cost does not depend on them, yet they decide where the loop settles. They get the
        values that make it settle at the cheapest motion, on a typical member.
        """
        rest, counts, tolerance = conserved.rest, conserved.counts, conserved.tolerance
        typical = np.lexsort(np.array([frobenius(rest - rest.mean(axis=0)), counts]))[0]
        plants, r = conserved.plants, counts[typical]
        W, U, G = conserved.W[typical, :r], conserved.U[typical, :, :r], conserved.G[typical, :, :r]
        C, d = plants.C[typical] if output else np.eye(plants.n), balanced(plants.A)[1]
        D = plants.D[typical] if output else np.zeros((plants.n, plants.m))
        sizes, read = power_of_two(np.abs(C * d).max(axis=1)), C @ U + D @ G
        unseen = np.hstack([C * d @ scipy.linalg.null_space(W * d), D]) / sizes[:, None]
        pins, held = [], self.held.copy()
        for row, free in enumerate(self.free):
            left, singular, _ = np.linalg.svd(unseen[free])
            idle = np.zeros((free.sum() - np.count_nonzero(singular > tolerance), len(C)))
            idle[:, free] = left[:, len(left) - len(idle) :].T / sizes[free]
            # Sensors that merely repeat each other cancel on those modes too.
            mixing, reach, modes = np.linalg.svd(idle @ read, full_matrices=False)
            for k in np.flatnonzero(reach > tolerance * frobenius(U / d[:, None])):
                pin = np.zeros((2, *held.shape))
                pin[:, row] = read @ modes[k], mixing[:, k] @ idle / reach[k]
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


def joined(parts: list[Structure]) -> Structure:
    """Return the structure of a row of gains, which have these."""
    places = np.eye(len(parts))
    pinned, idle = (
        np.concatenate([np.kron(place, getattr(part, name)) for place, part in zip(places, parts)])
        for name in ("pinned", "idle")
    )
    free, held = np.hstack([part.free for part in parts]), np.hstack([part.held for part in parts])
    return Structure(free, held, pinned, idle)


def controller_structure(
    free: object, K0: np.ndarray | None, order: int, shape: tuple[int, int]
) -> Structure:
    """Validate a mask of ``[[A, B], [C, D]]``, or one of ``shape``: controls by measurements."""
    m, p = shape
    full = order + m, order + p
    if free is None:
        return make_structure(None, None, full)
    if order and real_array(free, "free").size == m * p:
        return make_structure(
            _decentralized(make_structure(free, None, shape).free, order), None, full
        )
    if K0 is not None and K0.shape != full:
        raise ValueError(f"with a mask of [[A, B], [C, D]], K0 must have order {order} too")
    meaning = f"[[A, B], [C, D]] of order {order}; or {m}-by-{p}" if order else "the shape of K"
    return make_structure(matrix(free, "free", full, meaning), K0, full)


def _decentralized(paths: np.ndarray, order: int) -> np.ndarray:
    """Return a mask under which each control depends only on the measurements of its row.

    Controls that read the same ones form a group, and the groups take the states in turn.
    """
    patterns, groups = np.unique(paths, axis=0, return_inverse=True)
    reading = [group for group in dict.fromkeys(groups.ravel()) if patterns[group].any()]
    owners = np.resize(reading, order)
    return np.block(
        [[owners[:, None] == owners, patterns[owners]], [groups.reshape(-1, 1) == owners, paths]]
    )
