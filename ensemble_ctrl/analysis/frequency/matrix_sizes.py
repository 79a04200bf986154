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
#: It is as small as its fourth power allows, since units alone can set entries far apart.
FLOOR = 1e-75
#: A bound this close to a diagonal entry is mu.
TIGHT = 1e-8
#: The orders of the Schatten norms that Newton's method minimizes in turn, with one step each.
ORDERS = (4, 8, 16, 32, 64, 128, *[256] * 12)
#: The longest step in the logarithm of a scale, which halves whenever a step turns back.
LONGEST = 1.0
#: The relative step of a difference quotient.
DIFFERENCE = 1e-7


def largest_gain(M: np.ndarray) -> np.ndarray:
    """Return each matrix's largest singular value."""
    if M.shape[-2:] == (1, 1):
        return np.abs(M[..., 0, 0])
    M = M if M.shape[-2] <= M.shape[-1] else M.mT
    if M.shape[-2] <= 2:  # from the eigenvalues of M M' in closed form, ten times as fast
        rows = (M.real**2 + M.imag**2).sum(axis=-1) / 2
        first, last = rows[..., 0], rows[..., -1]
        if M.shape[-2] == 2:
            product = np.abs((M[..., 0, :] * M[..., 1, :].conj()).sum(axis=-1))
            last = last + np.sqrt((first - last) ** 2 + product**2)
        return np.sqrt(np.where(np.isnan(last), np.inf, first + last))
    finite = np.isfinite(gram := M @ M.conj().mT).all(axis=(-2, -1))
    gram[~finite] = 0
    return np.where(finite, np.sqrt(np.linalg.eigvalsh(gram)[..., -1]), np.inf)


def linearized_gain(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return it for finite matrices, and G such that it changes by ``Re trace(G dM)``."""
    if min(M.shape[-2:]) == 1:
        gains = largest_gain(M)
        return gains, M.conj().mT / np.where(gains > 0, gains, 1)[..., None, None]
    left, values, right = np.linalg.svd(M, False)
    return values[..., 0], (left[..., :1] * right[..., :1, :]).conj().mT


def osborne(M: np.ndarray, structure: tuple[int, ...] = ()) -> np.ndarray:
    """Return scales d that minimize the Frobenius norm of ``d[:, None] * M / d``."""
    shape, sizes = M.shape[:-1], np.abs(M).reshape(-1, *M.shape[-2:])
    sizes = np.ascontiguousarray(sizes.transpose(1, 2, 0))  # for long loops over the matrices
    squares = (np.fmax(sizes / np.fmax(sizes.max(axis=(0, 1)), FLOOR), 0) + FLOOR) ** 2
    if structure and max(structure) > 1:
        first = np.cumsum([0, *structure[:-1]])
        squares = np.add.reduceat(np.add.reduceat(squares, first, 0), first, 1)
    m, d = len(squares), np.ones(squares.shape[1:])
    squares[range(m), range(m)] = 0
    for i in range(1, m) if m <= 2 else SWEEPS * list(range(m)):
        d[i] = np.sqrt((squares[:, i] * d).sum(axis=0) / (squares[i] / d).sum(axis=0))
    return np.sqrt(d).repeat(structure or 1, axis=0).T.reshape(shape)


def rough_mu(M: np.ndarray, structure: tuple[int, ...] = ()) -> np.ndarray:
    """Return a quick upper bound on each mu."""
    if M.shape[-1] == 1:
        return largest_gain(M)
    d = osborne(M, structure)
    return largest_gain(d[..., None] * M / d[..., None, :])


def linearized_rough_mu(
    M: np.ndarray, structure: tuple[int, ...] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Return `rough_mu`, and its G. How the scales follow each entry's size is differenced."""
    m = M.shape[-1]
    factors = 1 + DIFFERENCE * np.eye(m * m + 1, m * m, -1).reshape(-1, m, m)
    scales = osborne(np.abs(M)[..., None, :, :] * factors, structure)
    d, follow = scales[..., 0, :], (scales[..., 1:, :] / scales[..., :1, :] - 1) / DIFFERENCE
    gains, G = linearized_gain((ratios := d[..., None] / d[..., None, :]) * M)
    shares = (G.mT * ratios * M).real
    slopes = (follow @ (shares.sum(axis=-1) - shares.sum(axis=-2))[..., None]).reshape(M.shape)
    return gains, (G.mT * ratios + slopes / np.where(M == 0, np.inf, M)).mT


def smooth_mu(M: np.ndarray, structure: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Return a bound within 1% of the best, and G such that it changes by ``Re trace(G dM)``.

    The Schatten norm ``(sum sigma^p)^(1/p)`` is smooth where singular values meet, and its
    logarithm is convex in those of the scales. At its minimum they have no effect on the gradient.
    """
    structure, shape = structure or (1,) * M.shape[-1], M.shape
    M = np.nan_to_num(M, posinf=0, neginf=0).reshape(-1, *shape[-2:])
    in_block, d = np.eye(len(structure)).repeat(structure, axis=1)[1:], osborne(M, structure)
    longest, last = np.full((len(M), 1), LONGEST), np.zeros((len(M), len(in_block)))
    norms, G, left = np.zeros(len(M)), np.zeros(M.shape, complex), np.arange(len(M))
    for p in ORDERS:
        U, sigma, Vh = np.linalg.svd((ratios := d[..., None] / d[..., None, :]) * M[left])
        sizes = np.maximum(sigma / np.maximum(sigma[..., :1], FLOOR), FLOOR / 2) + FLOOR
        total = (powers := (sizes / sizes[..., :1]) ** p).sum(axis=-1, keepdims=True)
        P, Q = (_projectors(W, in_block) for W in (U, Vh.conj().mT))
        step, decrease = _newton_step(P, Q, sizes, powers / total, p)
        longest = np.where(np.vecdot(step, last)[..., None] < 0, longest / 2, longest)
        last = step / np.maximum(1, np.linalg.norm(step, axis=-1, keepdims=True) / longest)
        d = d * np.exp(last @ in_block)
        if p == ORDERS[-1]:
            weights = powers / sizes * total ** (1 / p - 1)
            norms[left] = (sigma[..., :1] * total ** (1 / p))[..., 0]
            G[left] = (ratios * ((U * weights[..., None, :]) @ Vh).conj()).mT
            going = decrease >= TIGHT
            left, d, last, longest = left[going], d[going], last[going], longest[going]
        if not left.size:
            break
    return norms.reshape(shape[:-2]), G.reshape(shape)


def _projectors(W: np.ndarray, in_block: np.ndarray) -> np.ndarray:
    """Return ``W' diag(row) W`` for each row of ``in_block``."""
    products = (W.conj()[..., None] * W[..., None, :]).reshape(*W.shape[:-1], -1)
    return (in_block @ products).reshape(*W.shape[:-2], len(in_block), *W.shape[-2:])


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
    flat = (*change.shape[:-2], -1)
    hessian += 2 * ((pairs * change).reshape(flat) @ change.conj().reshape(flat).mT).real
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
