"""The sizes of small complex matrices, many at a time: singular values, and bounds on mu."""

from __future__ import annotations

import numpy as np

from ..numerics.sweep import RIVAL
from ..riccati.slicot import structured_norm

#: Sweeps of Osborne's balancing. For two channels the first gives mu itself.
SWEEPS = 6
#: The share of the largest entry that every entry is taken to have, so that scales stay finite.
FAINT = 1e-30
#: A bound this close to a diagonal entry is mu.
TIGHT = 1e-8


def largest_gain(M: np.ndarray) -> np.ndarray:
    """Return each matrix's largest singular value."""
    if M.shape[-1] == 1:
        return np.abs(M[..., 0, 0])
    finite = np.isfinite(M).all(axis=(-2, -1))
    gains = np.linalg.svd(np.where(finite[..., None, None], M, 0), compute_uv=False)[..., 0]
    return np.where(finite, gains, np.inf)


def _osborne(M: np.ndarray) -> np.ndarray:
    """Return scales d that minimize the Frobenius norm of ``d[:, None] * M / d``."""
    m, sizes, d = M.shape[-1], np.nan_to_num(np.abs(M)), np.ones(M.shape[:-1])
    sizes = sizes / np.maximum(sizes.max(axis=(-2, -1), keepdims=True), FAINT)
    squares = (sizes + FAINT) ** 2 * (1 - np.eye(m))
    for i in list(range(1, m)) if m <= 2 else SWEEPS * list(range(m)):
        column, row = (squares[..., i] * d**2).sum(-1), (squares[..., i, :] / d**2).sum(-1)
        d[..., i] = (column / row) ** 0.25
    return d


def rough_mu(M: np.ndarray) -> np.ndarray:
    """Return a quick upper bound on each mu, for one complex factor per channel."""
    if M.shape[-1] == 1:
        return largest_gain(M)
    d = _osborne(M)
    return largest_gain(d[..., None] * M / d[..., None, :])


def mu_scales(M: np.ndarray) -> np.ndarray:
    """Return the scales d under which the norm of ``d[:, None] * M / d`` is least."""
    d = _osborne(M)
    for at in np.ndindex(M.shape[:-2]) if M.shape[-1] > 2 else ():
        if np.isfinite(M[at]).all():
            d[at] *= structured_norm(d[at][:, None] * M[at] / d[at])[1]
    return d


def mu(M: np.ndarray) -> np.ndarray:
    """Return AB13MD's bound on mu for rows of matrices, or `rough_mu` far below a row's highest."""
    bounds = rough_mu(M)
    if M.shape[-1] <= 2:
        return bounds
    least = np.abs(M.diagonal(axis1=-2, axis2=-1)).max(axis=-1)
    for row, matrices, diagonal in zip(bounds, M, least):
        best = diagonal.max()
        for k in np.argsort(-row):
            if RIVAL * row[k] >= best and (1 + TIGHT) * diagonal[k] < row[k] < np.inf:
                d = mu_scales(matrices[k])
                row[k] = min(row[k], largest_gain(d[:, None] * matrices[k] / d))
            best = max(best, row[k])
    return bounds
