"""The sizes of small complex matrices, many at a time: singular values, and bounds on mu.

For full complex blocks, ``mu(M) <= min |D M D^-1|`` over diagonal D with one scale for each block
(Doyle, 1982). Osborne's iteration (1960) minimizes the Frobenius norm instead, and SLICOT's AB13MD
the 2-norm. A ``structure`` has the blocks' sizes; without one, each channel is a block.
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
#: The orders of the Schatten norms that Newton's method minimizes in turn, with one step each.
ORDERS = (4, 8, 16, 32, 64, 128, *[256] * 12)
#: The longest step in the logarithm of a scale, which halves whenever a step turns back.
LONGEST = 1.0


def largest_gain(M: np.ndarray) -> np.ndarray:
    """Return each matrix's largest singular value."""
    if M.shape[-2:] == (1, 1):
        return np.abs(M[..., 0, 0])
    finite = np.isfinite(M).all(axis=(-2, -1))
    if M.shape[-2:] == (2, 2):  # from the eigenvalues of M M', ten times as fast
        rows, product = np.vecdot(M, M).real / 2, np.abs(np.vecdot(M[..., 0, :], M[..., 1, :]))
        squares = rows[..., 0] + rows[..., 1] + np.hypot(rows[..., 0] - rows[..., 1], product)
        return np.where(finite, np.sqrt(squares), np.inf)
    gains = np.linalg.svd(np.where(finite[..., None, None], M, 0), compute_uv=False)[..., 0]
    return np.where(finite, gains, np.inf)


def osborne(M: np.ndarray, structure: tuple[int, ...] = ()) -> np.ndarray:
    """Return scales d that minimize the Frobenius norm of ``d[:, None] * M / d``."""
    sizes = np.nan_to_num(np.abs(M))
    squares = (sizes / np.maximum(sizes.max(axis=(-2, -1), keepdims=True), FLOOR) + FLOOR) ** 2
    if structure:
        in_block = np.eye(len(structure)).repeat(structure, axis=1)
        squares = in_block @ squares @ in_block.T
    m, d = squares.shape[-1], np.ones(squares.shape[:-1])
    squares *= 1 - np.eye(m)
    for i in range(1, m) if m <= 2 else SWEEPS * list(range(m)):
        d[..., i] = np.sqrt(np.vecdot(squares[..., i], d) / np.vecdot(squares[..., i, :], 1 / d))
    return np.sqrt(d).repeat(structure or 1, axis=-1)


def rough_mu(M: np.ndarray, structure: tuple[int, ...] = ()) -> np.ndarray:
    """Return a quick upper bound on each mu."""
    if M.shape[-1] == 1:
        return largest_gain(M)
    d = osborne(M, structure)
    return largest_gain(d[..., None] * M / d[..., None, :])


def smooth_mu(M: np.ndarray, structure: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Return a bound within 1% of the best, and G such that it changes by ``Re trace(G dM)``.

    The Schatten norm ``(sum sigma^p)^(1/p)`` is smooth where singular values meet, and its
    logarithm is convex in those of the scales. At its minimum they have no effect on the gradient.
    """
    structure, M = structure or (1,) * M.shape[-1], np.nan_to_num(M, posinf=0, neginf=0)
    in_block, d = np.eye(len(structure)).repeat(structure, axis=1)[1:], osborne(M, structure)
    longest, last = np.full((*M.shape[:-2], 1), LONGEST), np.zeros(len(in_block))
    for p in ORDERS:
        U, sigma, Vh = np.linalg.svd((ratios := d[..., None] / d[..., None, :]) * M)
        sizes = np.maximum(sigma / np.maximum(sigma[..., :1], FLOOR), FLOOR / 2) + FLOOR
        total = (powers := (sizes / sizes[..., :1]) ** p).sum(axis=-1, keepdims=True)
        P, Q = (
            np.einsum("...ik,bi,...il->...bkl", W.conj(), in_block, W) for W in (U, Vh.conj().mT)
        )
        step, decrease = _newton_step(P, Q, sizes, powers / total, p)
        if p == ORDERS[-1] and (decrease < TIGHT).all():
            break
        longest = np.where(np.vecdot(step, last)[..., None] < 0, longest / 2, longest)
        last = step / np.maximum(1, np.linalg.norm(step, axis=-1, keepdims=True) / longest)
        d = d * np.exp(last @ in_block)
    norm, weights = sigma[..., :1] * total ** (1 / p), powers / sizes * total ** (1 / p - 1)
    return norm[..., 0], (ratios * ((U * weights[..., None, :]) @ Vh).conj()).mT


def _newton_step(
    P: np.ndarray, Q: np.ndarray, sigma: np.ndarray, weights: np.ndarray, p: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step, and the relative decrease that it predicts.

    P and Q project on each block, in the bases of the left and the right singular vectors.
    """
    slopes = (P - Q).diagonal(axis1=-2, axis2=-1).real
    gradient = np.vecdot(slopes, weights[..., None, :])
    centred = slopes - gradient[..., None]
    hessian = p * (centred * weights[..., None, :]) @ centred.mT
    k, j, w = sigma[..., None], sigma[..., None, :], weights[..., None]
    apart = np.abs(k - j) > TIGHT * k
    pairs = np.where(apart, (w - w.mT) / np.where(apart, k**2 - j**2, 1), p * w / (2 * k**2))
    pairs = (pairs * (1 - np.eye(sigma.shape[-1])))[..., None, :, :]
    change = P * j[..., None, :, :] - Q * k[..., None, :, :]
    hessian += 2 * np.einsum("...akl,...bkl->...ab", pairs * change, change.conj()).real
    step = -np.linalg.solve(hessian + TIGHT * np.eye(P.shape[-3]), gradient[..., None])[..., 0]
    return step, -np.vecdot(step, gradient)


def mu(M: np.ndarray, structure: tuple[int, ...] = ()) -> np.ndarray:
    """Return AB13MD's bound on mu for rows of matrices, or `rough_mu` far below a row's highest."""
    bounds, structure = rough_mu(M, structure), structure or (1,) * M.shape[-1]
    if M.shape[-1] <= 2 or len(structure) == 1:
        return bounds
    least = np.abs(M.diagonal(axis1=-2, axis2=-1)).max(axis=-1)
    for row, matrices, diagonal in zip(bounds, M, least):
        best = diagonal.max()
        for k in np.argsort(-row):
            if CANDIDATE * row[k] >= best and (1 + TIGHT) * diagonal[k] < row[k] < np.inf:
                d = osborne(matrices[k], structure)
                row[k] = min(row[k], structured_norm(d[:, None] * matrices[k] / d, structure))
            best = max(best, row[k])
    return bounds
