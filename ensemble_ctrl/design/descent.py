"""A quasi-Newton descent on the largest of several smooth pieces.

SciPy's minimizers do not fit: the objective is infinite past the stability boundary, which their
line searches cannot back away from, and they cannot take the cost's own metric as a
preconditioner. That metric makes the first step Kleinman's, and the path independent of units.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.optimize

from ..linalg import EPS
from ..progress import tick
from .objective import Objective, Terms

#: Curvature pairs remembered.
MEMORY = 40
#: Converged: the next step promises less than this fraction of the cost.
STATIONARY = 1e-13
#: A step that promises less than this, and does not deliver, is lost in the cost's rounding.
NOISE = 1e-7
#: The fraction of its promise that a step must deliver.
ARMIJO = 1e-4
#: Step reductions before the line search gives up.
BACKTRACKS = 30
#: Keeps the metric invertible where some direction of the gain has no effect.
RIDGE = 1e-12
#: The pieces that a minimax step considers, from the largest down.
ACTIVE_PIECES = 200

Pairs = deque[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Descent:
    """Where a descent ended. ``step`` is the move it would have tried next."""

    K: np.ndarray
    value: float
    converged: bool
    step: np.ndarray
    evaluations: int
    pairs: Pairs = field(default_factory=deque)


def descend(
    objective: Objective,
    K: np.ndarray,
    free: np.ndarray,
    iterations: int,
    tolerance: float = STATIONARY,
    pairs: Pairs | None = None,
) -> Descent:
    """Move the free entries of K downhill, starting with the curvature ``pairs`` if given."""
    pairs, evaluations = deque(pairs or (), maxlen=MEMORY), 1
    step, converged = np.zeros(K.shape), False
    if (point := objective(K)) is None:
        return Descent(K, np.inf, False, step, evaluations)
    terms, size = point
    weights = 1.0 * (terms.values == terms.values.max())
    weights /= weights.sum()
    for iteration in range(iterations + 1):
        tick(f"cost {size:.6g}")
        gradients = terms.gradients[:, free]
        metric = _metric(terms.mean(weights), free)
        weights, move = _direction(terms.values, gradients, size, metric, pairs)
        step = np.zeros(K.shape)
        step[free] = move
        promise = terms.values.max() - (terms.values + gradients @ move).max()
        converged = abs(promise) <= tolerance * size
        if converged or iteration == iterations:
            break

        length, trials, point = _line_search(objective, K, step, terms.values.max(), promise, size)
        evaluations += trials
        if point is None:
            converged = abs(promise) <= NOISE * size
            if converged or not pairs:
                break
            pairs.clear()
            continue
        K, (terms, size) = K + length * step, point
        moved, bent = length * move, weights @ (terms.gradients[:, free] - gradients)
        if moved @ bent > EPS * np.abs(moved) @ np.abs(bent):
            pairs.append((moved, bent))
    return Descent(K, size, converged, step, evaluations, pairs)


def _line_search(
    objective: Objective, K: np.ndarray, step: np.ndarray, value: float, promise: float, size: float
) -> tuple[float, int, tuple[Terms, float] | None]:
    """Return an acceptable step length, the evaluations used, and the objective there."""
    length, trials = 1.0, 0
    while trials < BACKTRACKS and length * promise > 4 * EPS * size:
        point, trials = objective(K + length * step), trials + 1
        if point is None:
            length /= 4
            continue
        drop = value - point[0].values.max()
        if drop >= ARMIJO * length * promise:
            return length, trials, point
        # The minimum of the parabola through what we know, kept within reason.
        length *= np.clip(length * promise / (2 * (length * promise - drop)), 0.1, 0.5)
    return 0.0, trials, None


def _metric(terms: Terms, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the inverse of ``dK -> R dK L`` on the free entries, for rows of such entries."""
    R, L = terms.input_weight[0], terms.excitation[0]
    diagonal = L.diagonal()
    L = L + np.diag(RIDGE * diagonal + (EPS**2 * diagonal.max() or 1.0))
    if free.all():
        left, right = np.linalg.inv(R), np.linalg.inv(L)
        return lambda rows: (left @ rows.reshape(-1, *free.shape) @ right).reshape(rows.shape)
    i, j = np.nonzero(free)
    inverse = np.linalg.inv(R[np.ix_(i, i)] * L[np.ix_(j, j)])
    return lambda rows: rows @ inverse


def _inverse_hessian(
    rows: np.ndarray, metric: Callable[[np.ndarray], np.ndarray], pairs: Pairs
) -> np.ndarray:
    """Apply the limited-memory BFGS inverse, which starts from the metric, to each row."""
    if not pairs:
        return metric(rows)
    S, Y = (np.array(part) for part in zip(*pairs))
    curvature = S @ Y.T
    scale = curvature[-1, -1] / (Y[-1] @ metric(Y[-1:])[0])
    # The two-loop recursion, as two triangular solves.
    triangle = np.triu(curvature)
    a = scipy.linalg.solve_triangular(triangle, S @ rows.T, check_finite=False)
    rows = scale * metric(rows - a.T @ Y)
    b = curvature.diagonal()[:, None] * a - Y @ rows.T
    return rows + scipy.linalg.solve_triangular(triangle, b, trans="T", check_finite=False).T @ S


def _direction(
    values: np.ndarray,
    gradients: np.ndarray,
    size: float,
    metric: Callable[[np.ndarray], np.ndarray],
    pairs: Pairs,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimize the largest linearized piece plus the quadratic model of the curvature.

    Return the pieces' multipliers, which sum to about 1, and the step.
    """
    active = np.argsort(-values, kind="stable")[:ACTIVE_PIECES]
    moves = -_inverse_hessian(gradients[active], metric, pairs)
    weights = np.zeros(len(values))
    weights[active] = 1.0
    if len(active) > 1:
        gaps = (values.max() - values[active]) / (size or 1.0)
        weights[active] = _multipliers(-gradients[active] @ moves.T / (size or 1.0), gaps)
    return weights, weights[active] @ moves


def _multipliers(gram: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Minimize ``w' gram w / 2 + gaps' w`` over w >= 0 with sum 1.

    Charging a little for the drop of the maximum, too, turns the step into a least-distance
    problem, which nonnegative least squares solves exactly. It shortens the step by up to 10%.
    """
    values, vectors = np.linalg.eigh(gram)
    offset = 10 * max(gram[0, 0], EPS)
    root = np.sqrt(np.maximum(values, 0) / offset)[:, None] * vectors.T
    matrix = np.vstack([root, np.ones(len(gaps)), 1 - gaps / offset])
    norms = np.linalg.norm(matrix, axis=0)
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    weights = scipy.optimize.nnls(matrix / norms, target, maxiter=50 * len(gaps))[0] / norms
    return weights / (1 - matrix[-1] @ weights)
