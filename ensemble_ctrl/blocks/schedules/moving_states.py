"""States for a scheduled block in which a change of p does not move an output that is at rest.

Systems with the same transfer function at each constant p differ while p moves (Kaminer, Pascoal,
Khargonekar and Coleman, 1995). Two changes of states keep a block at rest:

- An integrator holds the steady output, so no scheduled gain may follow it: it takes ``ki(p) e``.
- For constant inputs w, the states may rest at ``T(p) w``. With a further lag x of those inputs,
  the states ``z - T(p) x`` rest at the same values for every p. For a set-point weight this is the
  velocity algorithm.
"""

import numpy as np
import scipy.linalg

from ...numerics.linalg import inverse, largest
from ...problem.signal_units import PROBE

#: Relative sizes below this are rounding; and the same for the solutions of equations.
ZERO, NEGLIGIBLE = 1e-11, 1e-8
#: In continuous time the lag is this many times faster than any integral action, so that an
#: integrator that stops at a limit has by then taken in a set point's change.
QUICK = 30


def in_moving_states(M: np.ndarray, order: int, discrete: bool, who: str) -> np.ndarray:
    """Return the matrices ``[[A, B], [C, D]]``, one for each p, in such states."""
    if not (order and np.isfinite(M).all()):
        return M
    outputs, M = M.shape[1] - order, M.copy()
    M[:, :order, :order] -= discrete * np.eye(order)
    M = _with_pure_integrators(M, order, discrete)
    pure = np.asarray(~M[:, :order, :order].any(axis=(0, 1)))
    M = _with_lags(_with_constant_gains(M, np.flatnonzero(pure), order, who), pure, discrete)
    M[:, :-outputs, : M.shape[1] - outputs] += discrete * np.eye(M.shape[1] - outputs)
    return M


def evenly_scaled(M: np.ndarray, order: int, discrete: bool) -> np.ndarray:
    """Scale each state by its response to the inputs, which undoes any scaling that jumps with p.

    python-control's conversion of a transfer function scales the states by powers of ten.
    """
    if not np.isfinite(M).all():
        return M
    rates = M[:, :order, :order] - discrete * np.eye(order)
    point = PROBE * (np.abs(np.linalg.eigvals(rates)).max(initial=0) or 1)
    sizes = np.linalg.norm(inverse(point * np.eye(order) - rates) @ M[:, :order, order:], axis=2)
    rows, columns = (
        np.pad(sizes, ((0, 0), (0, n - order)), constant_values=1) for n in M.shape[1:]
    )
    return M * columns[:, None] / rows[..., None]


def _with_constant_gains(M: np.ndarray, pure: np.ndarray, order: int, who: str) -> np.ndarray:
    """Move the scheduled gains from after the ``pure`` integrators to before them."""
    if not np.ptp(gains := M[:, order:, pure], axis=0).any():
        return M
    scaled = gains / largest(gains, (0, 2), keepdims=True)
    best = np.linalg.svd(scaled, compute_uv=False).prod(axis=1).argmax()
    pseudoinverse = np.linalg.pinv(scaled[best])
    change = pseudoinverse @ scaled
    if np.abs(scaled[best] @ change - scaled).max() > NEGLIGIBLE:
        raise ValueError(
            f"the integrators of {who} drive its outputs in ratios that change with the schedule, "
            "so the outputs would jump. Give it an integrator for each output"
        )
    unseen = np.eye(len(pure)) - pseudoinverse @ scaled[best]
    M[:, pure], M[:, order:, pure] = (change + unseen) @ M[:, pure], gains[best]
    return M


def _with_lags(M: np.ndarray, pure: np.ndarray, discrete: bool) -> np.ndarray:
    """Add the lags x, for the inputs under which the output can rest but the states would move."""
    q = len(pure)
    A, B, C, D = M[:, :q, :q], M[:, :q, q:], M[:, q:, :q], M[:, q:, q:]
    rows = largest(M[:, :q], (0, 2), keepdims=True)
    columns, T = largest(A / rows, (0, 1), keepdims=True), np.zeros(B.shape)
    T[:, ~pure] = -(np.linalg.pinv(A / rows / columns) @ (B / rows) / columns.mT)[:, ~pure]
    sizes = np.abs(T * columns.mT).max(axis=1, keepdims=True) / columns.mT * ~pure[:, None]
    gains, terms = D + C @ T, np.abs(D) + np.abs(C) @ sizes
    T[:, pure] = -(to_integrators := np.linalg.pinv(C[0][:, pure])) @ gains
    sizes[:, pure] = np.abs(to_integrators) @ terms
    drifts, outputs = A @ T + B, D + C @ T
    conditions = (drifts, np.abs(A) @ sizes + np.abs(B)), (outputs - outputs[0], terms)
    W, read = _null_space(*(np.concatenate(parts, axis=1) for parts in zip(*conditions)))
    moves = np.ptp(T := T @ W, axis=0) > NEGLIGIBLE * (sizes @ np.abs(W)).max(axis=0)
    if not (lagged := moves.any(axis=0)).any():
        return M
    T, read = (T * moves)[..., lagged], np.eye(B.shape[2])[read[lagged]]
    integral = np.abs(C[..., pure] @ drifts[:, pure]).max() / (np.abs(gains).max() or np.inf)
    rate = 1 if discrete else max(np.abs(np.linalg.eigvals(A)).max(), QUICK * integral)
    lags = np.block([np.zeros((len(read), q)), -rate * np.eye(len(read)), rate * read])
    own, outer = np.block([A, A @ T + rate * T, B - rate * T @ read]), np.block([C, C @ T, D])
    return np.concatenate([own, np.broadcast_to(lags, (len(M), *lags.shape)), outer], axis=1)


def _null_space(M: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns W with ``M W = 0`` at every p, and the rows in which W is the identity.

    ``terms`` has the sizes of what was summed in M. Later rows are preferred: the set points.
    """
    units = largest(terms / largest(terms, (0, 2), keepdims=True), (0, 1))
    rows = largest(terms / units, (0, 2), keepdims=True)
    scaled = (M / rows / units).reshape(-1, len(units)) / len(M) ** 0.5
    solved, free, W = list[int](), list[int](), np.eye(len(units))
    for k, column in enumerate(scaled.T):
        factors = np.linalg.lstsq(scaled[:, solved], column)[0]
        if np.linalg.norm(scaled[:, solved] @ factors - column) > NEGLIGIBLE:
            solved.append(k)
        else:
            W[solved, k] = -factors * (np.abs(factors) > NEGLIGIBLE) * units[k] / units[solved]
            free.append(k)
    return W[:, free], np.array(free, dtype=int)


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
