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

from ..numerics.linalg import EPS, frobenius
from ..support.progress import tick
from .objective import Objective, Terms
from .structure import Structure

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
Point = tuple[Terms, float]
Metric = Callable[[np.ndarray], np.ndarray]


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
    structure: Structure,
    iterations: int,
    tolerance: float = STATIONARY,
    pairs: Pairs | None = None,
) -> Descent:
    """Move the free entries of K downhill, starting with the curvature ``pairs`` if given."""
    free, pairs, evaluations = structure.free, deque(pairs or (), maxlen=MEMORY), 0

    def moved(move: np.ndarray) -> np.ndarray:
        change = np.zeros(free.shape)
        change[free] = move
        return change

    def evaluate(move: np.ndarray) -> Point | None:
        nonlocal evaluations
        evaluations += 1
        return objective(K + moved(move))

    step, converged = np.zeros(free.sum()), False
    if (point := evaluate(step)) is None:
        return Descent(K, np.inf, False, moved(step), evaluations)
    terms, size = point
    weights = 1.0 * (np.arange(len(terms.values)) == terms.values.argmax())
    for iteration in range(iterations + 1):
        tick(f"cost {size:.6g}")
        model = _Model(
            terms.values,
            terms.gradients[:, free],
            size,
            _metric(terms.mean(weights), structure),
            pairs,
        )
        weights, step = model.minimum(terms.values)
        promise = weights @ (terms.values.max() - terms.values - model.gradients @ step)
        converged = bool(abs(promise) <= tolerance * size)
        if converged or iteration == iterations:
            break
        if (found := _line_search(evaluate, model, step, promise)) is None:
            converged = bool(abs(promise) <= NOISE * size)
            if converged or not pairs:
                break
            pairs.clear()
            continue
        move, (terms, size) = found
        K, bent = K + moved(move), weights @ (terms.gradients[:, free] - model.gradients)
        if move @ bent > EPS * np.abs(move) @ np.abs(bent):
            pairs.append((move, bent))
    return Descent(K, size, converged, moved(step), evaluations, pairs)


class _Model:
    """The largest of the linearized pieces, plus a quadratic model of their curvature."""

    def __init__(
        self, values: np.ndarray, gradients: np.ndarray, size: float, metric: Metric, pairs: Pairs
    ) -> None:
        self.values, self.gradients, self.size = values, gradients, size or 1.0
        self.active = np.argsort(-values, kind="stable")[:ACTIVE_PIECES]
        self.moves = -_inverse_hessian(gradients[self.active], metric, pairs)

    def minimum(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pieces' multipliers, which sum to about 1, and the step, for these values."""
        weights, active = np.ones(1), self.active
        if len(values) > 1:
            gram = -self.gradients[active] @ self.moves.T
            gaps = values[active].max() - values[active]
            weights = np.zeros(len(values))
            weights[active] = _multipliers(gram / self.size, gaps / self.size)
        return weights, weights[active] @ self.moves


def _line_search(
    evaluate: Callable[[np.ndarray], Point | None], model: _Model, step: np.ndarray, promise: float
) -> tuple[np.ndarray, Point] | None:
    """Return a move that delivers part of the step's promise, and the objective there."""
    length, bend = 1.0, np.zeros(len(step))
    for trial in range(BACKTRACKS):
        if not length * promise > 4 * EPS * model.size:
            break
        move = length * step + length**2 * bend
        if (point := evaluate(move)) is None:
            length /= 4
            continue
        drop = model.values.max() - point[0].values.max()
        if drop >= ARMIJO * length * promise:
            return move, point
        if not trial and len(model.values) > 1:
            # A straight step leaves the curved ridge on which the largest pieces tie. Follow it.
            bend = model.minimum(point[0].values - model.gradients @ step)[1] - step
        else:  # the minimum of the parabola through what we know, kept within reason
            length *= np.clip(length * promise / (2 * (length * promise - drop)), 0.1, 0.5)
    return None


def _metric(terms: Terms, structure: Structure) -> Metric:
    """Return the inverse of ``dK -> R dK L`` on the free entries, for rows of such entries."""
    R, L = terms.input_weight[0], terms.excitation[0]
    diagonal = L.diagonal()
    L = L + np.diag(RIDGE * diagonal + (EPS**2 * diagonal.max() or 1.0))
    free = structure.free
    if free.all() and not len(structure.pinned):
        left, right = np.linalg.inv(R), np.linalg.inv(L)
        return lambda rows: (left @ rows.reshape(-1, *free.shape) @ right).reshape(rows.shape)
    i, j = np.nonzero(free)
    metric = R[np.ix_(i, i)] * L[np.ix_(j, j)]
    if len(structure.pinned):
        allowed = scipy.linalg.null_space(
            structure.pinned[:, free] / frobenius(structure.pinned)[:, None]
        )
        inverse = allowed @ np.linalg.solve(allowed.T @ metric @ allowed, allowed.T)
    else:
        inverse = np.linalg.inv(metric)
    return lambda rows: rows @ inverse


def _inverse_hessian(rows: np.ndarray, metric: Metric, pairs: Pairs) -> np.ndarray:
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


def _multipliers(gram: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Minimize ``w' gram w / 2 + gaps' w`` over w >= 0 with sum 1.

    Charging a little for the drop of the maximum, too, turns the step into a least-distance
    problem, which nonnegative least squares solves exactly. It shortens the step by up to 10%.
    """
    values, vectors = np.linalg.eigh(gram)
    offset = 10 * np.clip(gram[0, 0], EPS, 1.0)
    root = np.sqrt(np.maximum(values, 0) / offset)[:, None] * vectors.T
    matrix = np.vstack([root, np.ones(len(gaps)), 1 - gaps / offset])
    norms = np.linalg.norm(matrix, axis=0)
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    weights = scipy.optimize.nnls(matrix / norms, target, maxiter=50 * len(gaps))[0] / norms
    return weights / (1 - matrix[-1] @ weights)
