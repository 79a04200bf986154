"""A quasi-Newton descent on the largest of several pieces.

SciPy's minimizers do not fit: the objective is infinite past the stability boundary, which their
line searches cannot back away from, and they cannot take the cost's own metric as a
preconditioner. A piece may have kinks, as a peak gain does: BFGS with a weak Wolfe search learns
them as very high curvature (Lewis and Overton, 2013).
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..numerics.linalg import EPS
from ..riccati.slicot import PEAK_TOLERANCE
from ..support.progress import tick
from .curvature import Curvature, Inverse, metric
from .objective import Objective, Point, Search
from .structure import Structure

#: A step that promises less than this, and does not deliver, is lost in the cost's rounding.
NOISE = 1e-7
#: A computed peak gain jumps by its tolerance where two peaks tie. A step may rise by this part
#: of it, or the descent would never cross such a kink, and never learn of it.
JUMP = 2 * PEAK_TOLERANCE
#: The fraction of its promise that a step must deliver.
ARMIJO = 1e-4
#: A step is too short if another like it promises this fraction of what it did. Among kinks,
#: longer steps are worth their extra trials.
WOLFE, KINKED_WOLFE = 0.9, 0.5
#: Trials before the line search gives up.
TRIALS = 30
#: The pieces that a minimax step considers, from the largest down, and the limits.
ACTIVE_PIECES, ACTIVE_PENALTIES = 200, 40
#: Iterations over which progress is measured.
WINDOW = 20


class Stopping(NamedTuple):
    """When a descent ends. It has converged by either fraction of the cost."""

    iterations: int
    #: What the next step promises.
    promise: float
    #: What the last `WINDOW` iterations have won: along a kink, no promise need be small.
    progress: float = 0.0
    #: A cost that is low enough.
    floor: float = 0.0
    #: The evaluations after which no iteration begins.
    evaluations: float = math.inf
    #: The part of the cost below which a step is not worth trying.
    rounding: float = 4 * EPS


@dataclass(frozen=True)
class Descent:
    """Where a descent ended. ``step`` is the move it would have tried next."""

    K: np.ndarray
    value: float
    wall: float
    converged: bool
    step: np.ndarray
    iterations: int
    evaluations: int
    curvature: Curvature


def descend(
    objective: Objective,
    K: np.ndarray,
    structure: Structure,
    stopping: Stopping,
    curvature: Curvature,
) -> Search[Descent]:
    """Move the free entries of K downhill."""
    evaluations, converged = 1, False
    if (point := (yield objective, K)) is None:
        return Descent(K, math.inf, math.inf, False, 0 * K, 0, evaluations, curvature)
    own = point.values[: len(point.values) - point.penalties]
    weights = 1.0 * (np.arange(len(point.values)) == own.argmax())
    heights = []
    for iteration in range(stopping.iterations + 1):
        tick(f"cost {point.size:.6g}")
        first = functools.partial(metric, point, weights, structure, objective.costs.floor)
        inverse = curvature.inverse(first)
        model = _Model(point, structure, inverse)
        weights, step = model.minimum(point.values)
        promise = float(weights @ (model.tops - point.values - model.gradients @ step))
        heights.append(model.top)
        won = heights[-1 - WINDOW] - model.top if iteration >= WINDOW else math.inf
        converged = (
            abs(promise) <= stopping.promise * point.size
            or won < stopping.progress * point.size
            or point.size < stopping.floor
        )
        if converged or iteration == stopping.iterations or evaluations > stopping.evaluations:
            break
        found, trials = yield from _line_search(
            objective, K, structure, model, step, promise, stopping.rounding
        )
        evaluations += trials
        if found is None:
            # Under a fresh metric, only a kink keeps a step from delivering more than noise.
            converged = abs(promise) <= NOISE * point.size or (
                stopping.progress > 0 and not curvature
            )
            if converged or not curvature:
                break
            curvature = type(curvature)()
            continue
        move, point = found
        K = K + structure.spread(move)
        bent = weights @ (structure.gathered(point.gradients) - model.gradients)
        if move @ bent > EPS * (np.abs(move) @ np.abs(bent)):
            curvature = curvature.updated(move, bent, inverse)
    return Descent(
        K,
        point.size,
        point.wall,
        converged,
        structure.spread(step),
        iteration,
        evaluations,
        curvature,
    )


class _Model:
    """The objective with its pieces linearized, plus a quadratic model of their curvature."""

    def __init__(self, point: Point, structure: Structure, inverse: Inverse) -> None:
        values = self.values = point.values
        self.gradients, self.size = structure.gathered(point.gradients), point.size or 1.0
        first = self.first = len(values) - point.penalties
        self.active = (-values[:first]).argsort(kind="stable")[:ACTIVE_PIECES]
        self.top = float(values[self.active[0]])
        self.tops: float | np.ndarray = self.top
        if point.penalties:  # the largest of them is zero, and the first stands for no penalty
            worst = 1 + (-values[first + 1 :]).argsort(kind="stable")[:ACTIVE_PENALTIES]
            self.active = np.concatenate([self.active, [first], first + worst])
            self.tops = np.where(np.arange(len(values)) < first, self.top, 0.0)
        self.moves = -inverse(self.gradients[self.active])

    def minimum(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pieces' multipliers, about 1 in all in each group, and the step."""
        if len(values) == 1:
            return np.ones(1), self.moves[0]
        active, weights, values = self.active, np.zeros(len(values)), values[self.active]
        groups = np.array(
            [active < self.first, active >= self.first][: 1 + (active[-1] >= self.first)]
        )
        gaps = np.where(groups, values, -np.inf).max(axis=1) @ groups - values
        gram = -self.gradients[active] @ self.moves.T
        weights[active] = _multipliers(gram / self.size, gaps / self.size, groups)
        return weights, weights[active] @ self.moves


def _line_search(
    objective: Objective,
    K: np.ndarray,
    structure: Structure,
    model: _Model,
    step: np.ndarray,
    promise: float,
    rounding: float,
) -> Search[tuple[tuple[np.ndarray, Point] | None, int]]:
    """Return a move that delivers part of the step's promise, the point there, and the trials."""
    kinked = objective.costs.kinked
    slack, wolfe = (JUMP * model.size, KINKED_WOLFE) if kinked else (0.0, WOLFE)
    short, length, long, bend, found = 0.0, 1.0, math.inf, 0 * step, None
    for trial in range(TRIALS):
        if not (length - short) * promise > rounding * model.size:
            break
        move = length * step + length**2 * bend
        if (point := (yield objective, K + structure.spread(move))) is None:
            long, length = length, short + (length - short) / 4
            continue
        top = point.height(point.values)
        drop, due = model.top - top, length * promise
        if drop >= ARMIJO * due - slack:
            found = move, point
            if (
                top - point.height(point.values + structure.gathered(point.gradients) @ move)
                <= wolfe * due
            ):
                return found, trial + 1
            short, length = length, min(4 * length, (length + long) / 2)
        elif not trial and len(model.values) > 1:
            # A straight step leaves the curved ridge on which the largest pieces tie. Follow it.
            bend = model.minimum(point.values - model.gradients @ step)[1] - step
        elif short:
            long, length = length, (short + length) / 2
        else:  # the minimum of the parabola through what we know, kept within reason
            long, length = length, length * min(max(due / (2 * (due - drop)), 0.1), 0.5)
    return found, trial + 1


def _multipliers(gram: np.ndarray, gaps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Minimize ``w' gram w / 2 + gaps' w`` over w >= 0 with sum 1 in each group.

    Charging a little for the drop of each maximum, too, turns the step into a least-distance
    problem, which nonnegative least squares solves exactly. It shortens the step by up to 10%.
    """
    values, vectors = np.linalg.eigh(gram)
    offset = 10 * (np.clip(gram[0, 0], EPS, 1.0) if len(groups) == 1 else 1.0)
    root = np.sqrt(np.maximum(values, 0) / offset)[:, None] * vectors.T
    matrix = np.vstack([root, groups, 1 - gaps / offset])
    norms = np.linalg.norm(matrix, axis=0)
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    weights = scipy.optimize.nnls(matrix / norms, target, maxiter=50 * len(gaps))[0] / norms
    return weights / (1 - matrix[-1] @ weights)
