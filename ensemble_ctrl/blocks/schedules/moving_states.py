"""States for a scheduled block in which a change of p does not move an output that is at rest.

Systems with the same transfer function at each constant p differ while p moves. An integrator holds
the steady part of the output, so no scheduled gain may follow it: it must integrate ``ki(p) e``
(Kaminer, Pascoal, Khargonekar and Coleman, 1995).
"""

import numpy as np
import scipy.linalg

#: Relative sizes below this are rounding.
ZERO = 1e-11


def gains_before_integrators(M: np.ndarray, order: int, discrete: bool, who: str) -> np.ndarray:
    """Return the matrices ``[[A, B], [C, D]]``, one for each p, with constant gains after those."""
    if not order:
        return M
    identity = np.pad(discrete * np.eye(order), [(0, size - order) for size in M.shape[1:]])
    M = _with_pure_integrators(M - identity, order, discrete)
    pure = np.flatnonzero(~M[:, :order, :order].any(axis=(0, 1)))
    if np.ptp(gains := M[:, order:, pure], axis=0).any():
        units = np.abs(gains).max(axis=(0, 2))[:, None]
        scaled = gains / np.where(units > 0, units, 1)
        best = np.linalg.svd(scaled, compute_uv=False).prod(axis=1).argmax()
        change = np.linalg.pinv(scaled[best]) @ scaled
        if np.abs(scaled[best] @ change - scaled).max() > ZERO**0.5:
            raise ValueError(
                f"the integrators of {who} drive its outputs in ratios that change with the "
                "schedule, so the outputs would jump. Give it an integrator for each output"
            )
        unseen = np.eye(len(pure)) - np.linalg.pinv(scaled[best]) @ scaled[best]
        M[:, pure], M[:, order:, pure] = (change + unseen) @ M[:, pure], gains[best]
    return M + identity


def _with_pure_integrators(M: np.ndarray, order: int, discrete: bool) -> np.ndarray:
    """Make each steady motion a state on which no state depends, unless it is one already."""
    rates = M[:, :order, :order]
    speeds = np.abs(np.linalg.eigvals(rates))
    steady = (
        (speeds <= ZERO * np.maximum(speeds.max(axis=1, keepdims=True), discrete)).sum(axis=1).min()
    )
    null = np.linalg.svd(rates).Vh[:, order - steady :].mT
    pure = ~rates.any(axis=(0, 1))
    if pure.any() or not steady or np.abs(rates @ null).max() > ZERO * np.abs(rates).max():
        return M
    pivots = scipy.linalg.qr(null[0].T, mode="r", pivoting=True)[1][:steady]
    T = np.tile(np.eye(order), (len(M), 1, 1))
    T[..., pivots] = null @ np.linalg.inv(null[:, pivots])
    M[..., :order] = M[..., :order] @ T
    M[:, :order] = np.linalg.solve(T, M[:, :order])
    M[:, :order, pivots] = 0
    return M
