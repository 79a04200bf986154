"""The algebra of `flow.Flow` in multiple precision, on triples (A, G, Q) of Arb matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..numerics.arb import divide, exact, product, rounded

if TYPE_CHECKING:
    from flint import arb_mat

Triple: TypeAlias = "tuple[arb_mat, arb_mat, arb_mat]"


def uncrossed(A: arb_mat, B: arb_mat, Q: arb_mat, R: arb_mat, N: arb_mat) -> Triple:
    """Return A, ``G = B R^-1 B'`` and Q of the equivalent problem with N = 0."""
    feedthrough = divide(R, N.transpose())
    return A - B * feedthrough, B * divide(R, B.transpose()), Q - N * feedthrough


def cayley(rates: Triple, shift: float) -> Triple:
    """Return the discrete-time equation that has the continuous one's solution."""
    A, G, Q = rates
    identity = exact(np.eye(A.nrows()))
    shifted = A - identity * shift
    resolvent = divide(shifted, identity)
    RG = product(resolvent, G)
    W = divide(shifted + product(RG.transpose(), Q), identity) * (2 * shift)
    return identity + W, product(W, RG.transpose()), product(W.transpose(), Q, resolvent)


def then(first: Triple, later: Triple) -> Triple:
    """Return the flow over one stretch followed by a later one."""
    (A, G, Q), (later_A, later_G, later_Q) = first, later
    WA = A
    if rounded(G).any():
        identity = exact(np.eye(A.nrows()))
        W = divide(identity + product(G, later_Q), identity)
        WA, G = product(W, A), later_G + product(later_A, W, G, later_A.transpose())
    return product(later_A, WA), G, Q + product(A.transpose(), later_Q, WA)
