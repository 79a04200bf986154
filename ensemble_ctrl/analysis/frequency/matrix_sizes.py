"""The sizes of small complex matrices, many at a time: singular values, and bounds on mu.

For one complex factor per channel, ``mu(M) <= min |D M D^-1|`` over diagonal D (Doyle, 1982).
Osborne's iteration (1960) minimizes the Frobenius norm instead, and SLICOT's AB13MD the 2-norm.
"""

import numpy as np

from ...numerics.sweep import CANDIDATE
from ...riccati.slicot import structured_norm

#: Sweeps of Osborne's balancing. For two channels the first gives mu itself.
SWEEPS = 3
#: The share of the largest entry that every entry is taken to have, so that scales stay finite.
FLOOR = 1e-30
#: A bound this close to a diagonal entry is mu.
TIGHT = 1e-8


def largest_gain(M: np.ndarray) -> np.ndarray:
    """Return each matrix's largest singular value."""
    if M.shape[-2:] == (1, 1):
        return np.abs(M[..., 0, 0])
    finite = np.isfinite(M).all(axis=(-2, -1))
    gains = np.linalg.svd(np.where(finite[..., None, None], M, 0), compute_uv=False)[..., 0]
    return np.where(finite, gains, np.inf)


def osborne(M: np.ndarray) -> np.ndarray:
    """Return scales d that minimize the Frobenius norm of ``d[:, None] * M / d``."""
    m, sizes, d = M.shape[-1], np.nan_to_num(np.abs(M)), np.ones(M.shape[:-1])
    sizes = sizes / np.maximum(sizes.max(axis=(-2, -1), keepdims=True), FLOOR)
    squares = (sizes + FLOOR) ** 2 * (1 - np.eye(m))
    for i in range(1, m) if m <= 2 else SWEEPS * list(range(m)):
        d[..., i] = np.sqrt(np.vecdot(squares[..., i], d) / np.vecdot(squares[..., i, :], 1 / d))
    return np.sqrt(d)


def rough_mu(M: np.ndarray) -> np.ndarray:
    """Return a quick upper bound on each mu, for one complex factor per channel."""
    if M.shape[-1] == 1:
        return largest_gain(M)
    d = osborne(M)
    return largest_gain(d[..., None] * M / d[..., None, :])


def mu(M: np.ndarray) -> np.ndarray:
    """Return AB13MD's bound on mu for rows of matrices, or `rough_mu` far below a row's highest."""
    bounds = rough_mu(M)
    if M.shape[-1] <= 2:
        return bounds
    least = np.abs(M.diagonal(axis1=-2, axis2=-1)).max(axis=-1)
    for row, matrices, diagonal in zip(bounds, M, least):
        best = diagonal.max()
        for k in np.argsort(-row):
            if CANDIDATE * row[k] >= best and (1 + TIGHT) * diagonal[k] < row[k] < np.inf:
                d = osborne(matrices[k])
                row[k] = min(row[k], structured_norm(d[:, None] * matrices[k] / d))
            best = max(best, row[k])
    return bounds
