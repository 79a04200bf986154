"""Matrices in multiple precision, on python-flint.

Only the midpoints of Arb's balls are used: their radii overestimate wildly in an iteration that
corrects itself. Accuracy is established by solving again with more bits instead.
"""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from flint import arb_mat

#: Most states. Time grows with their cube; at this size a Riccati solve can take minutes.
MAX_STATES = 200

_lock = threading.RLock()  # python-flint has one precision for the whole process
_saved: list[int] = []


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """Compute with this many bits inside the block."""
    from flint import ctx

    with _lock:
        _saved.append(ctx.prec)
        try:
            ctx.prec = bits
            yield
        finally:
            ctx.prec = _saved.pop()


def _after_fork() -> None:
    """The thread that was computing does not live on in a child, so end its block for it."""
    global _lock
    if _lock.acquire(blocking=False):
        _lock.release()
        return
    _lock = threading.RLock()
    while _saved:
        sys.modules["flint"].ctx.prec = _saved.pop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def exact(M: np.ndarray) -> arb_mat:
    """Convert to Arb, without rounding."""
    from flint import arb_mat

    return arb_mat(M.tolist())


def rounded(M: arb_mat) -> np.ndarray:
    """Convert to double precision."""
    return np.array(list(map(float, M.entries()))).reshape(M.nrows(), M.ncols())


def product(first: arb_mat, *others: arb_mat) -> arb_mat:
    """Multiply from left to right."""
    for other in others:
        first = first.mid() * other.mid()
    return first.mid()


def divide(M: arb_mat, right: arb_mat) -> arb_mat:
    """Return ``M^-1 right``; a singular M raises ZeroDivisionError."""
    return M.mid().solve(right.mid(), algorithm="approx")
