"""Where a line of closed loops ``F(t)`` stops being stable, by an eigenvalue problem.

Starting from a stable F(0), stability ends exactly where the Lyapunov operator of F(t) first
turns singular: there two poles add to 0, or in discrete time multiply to 1. That operator is a
polynomial in t, so all such t are the eigenvalues of one companion matrix.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.linalg
import scipy.optimize

from ..linalg import EPS, balancing, frobenius
from ..spectrum import ROUNDING, eigenvalues, margin, surely_stable

#: Most states. The eigenvalue problem has about n^2 / 2 rows, twice that in discrete time.
MAX_STATES = 40
#: A root this near the real axis may be a multiple real one, so it is examined.
NEARLY_REAL = 1e-3
#: A closed loop this near the boundary, relative to its size, at such a root touches it.
TOUCHING = 1e-11
#: Relative steps past a root at which to look for the instability that it announces.
STEPS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)


def stable_interval(coefficients: list[np.ndarray], discrete: bool) -> tuple[float, float]:
    """Return the largest open interval around 0 on which ``sum t^k coefficients[k]`` is stable."""
    n = len(coefficients[0])
    if n > MAX_STATES:
        raise ValueError(
            f"stability_range takes at most {MAX_STATES} states, not {n}; "
            "evaluate the gain on plants along the line instead"
        )
    d = balancing(sum(map(np.abs, coefficients), np.zeros((n, n))))
    F = np.array(coefficients) * (d / d[:, None])
    if not surely_stable(F[:1], eigenvalues(F[:1]), discrete)[0]:
        raise ValueError(
            "plant0 is not stable under K, so there is no stable range around t = 0; "
            "start from a plant that K stabilizes"
        )
    inverses = _inverse_roots(_lyapunov_operator(F, discrete))
    roots = 1 / inverses[np.abs(inverses.imag) <= NEARLY_REAL * np.abs(inverses)].real
    low = _first_loss(F, -np.unique(-roots[roots < 0]), discrete)
    high = _first_loss(F, np.unique(roots[roots > 0]), discrete)
    return -math.inf if low is None else low, math.inf if high is None else high


def _lyapunov_operator(F: np.ndarray, discrete: bool) -> list[np.ndarray]:
    """Return the coefficients of ``P -> F P + P F'``, or ``F P F' - P``, on symmetric P."""
    identity = np.eye(F.shape[1])
    i, j = np.triu_indices(len(identity))

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        direct = left[np.ix_(i, i)] * right[np.ix_(j, j)]
        return direct + (i != j) * left[np.ix_(i, j)] * right[np.ix_(j, i)]

    if not discrete:
        return [product(M, identity) + product(identity, M) for M in F]
    terms = [-np.eye(len(i))] + [np.zeros((len(i), len(i)))] * (2 * len(F) - 2)
    for a, b in itertools.product(range(len(F)), repeat=2):
        terms[a + b] = terms[a + b] + product(F[a], F[b])
    return terms


def _inverse_roots(terms: list[np.ndarray]) -> np.ndarray:
    """Return the nonzero 1 / t at which the matrix polynomial is singular."""
    size = len(terms[0])
    M = np.eye(size * (len(terms) - 1), k=-size)
    M[:size] = -np.linalg.solve(terms[0], np.hstack(terms[1:]))
    M = scipy.linalg.matrix_balance(M, permute=False)[0]
    # Remove the roots at infinity first: rounding would scatter them to large finite values.
    zero = ROUNDING * frobenius(M)
    while M.size:
        _, values, right = np.linalg.svd(M)
        if values[-1] > zero:
            break
        M = right[values > zero] @ M @ right[values > zero].T
    return np.linalg.eigvals(M)


def _first_loss(F: np.ndarray, roots: np.ndarray, discrete: bool) -> float | None:
    """Return the first root at which the poles confirm the loss of stability, polished."""

    def distance(t: float) -> float:
        M = np.polynomial.polynomial.polyval(t, F)
        return float(margin(np.linalg.eigvals(M), discrete).min() / (frobenius(M) or 1.0))

    safe = 0.0
    for root, following in itertools.zip_longest(roots, roots[1:]):
        beyond = 2 * root if following is None else (root + following) / 2
        trials = [t for step in STEPS if abs(t := root * (1 + step)) < abs(beyond)]
        for t in [*trials, beyond]:
            if distance(t) < 0:
                return float(
                    scipy.optimize.brentq(
                        distance, safe, t, xtol=1e-300, rtol=4 * EPS, maxiter=2000
                    )
                )
        if distance(root) <= TOUCHING * min(1.0, distance(safe) / NEARLY_REAL):
            return float(root)
        safe = beyond
    return None
