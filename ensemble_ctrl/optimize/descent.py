"""Sequential quadratic programming on the largest of several pieces, with BFGS.

Each step d minimizes ``max (f_i + g_i' d) + d' H^-1 d / 2``, and a line search meets the Armijo and
the weak Wolfe condition (Nocedal and Wright, Numerical Optimization, chapters 3 and 18). After a
short step H is damped, as a trust region would shrink. A piece may be nonsmooth: BFGS then learns
its edges as very high curvature (Lewis and Overton, Nonsmooth optimization via quasi-Newton
methods, 2013).

SciPy's minimizers do not fit: their line searches cannot back away from an infinite objective, and
they take no preconditioner.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..numerics.linalg import EPS
from ..support.progress import tick
from .bfgs import FULL_SIZE, Curvature, FullMemory, Inverse, LimitedMemory
from .objective import Objective, Point, Search

#: A predicted decrease below this, which a step then misses, is lost in the cost's rounding.
NOISE = 1e-7
#: A nonsmooth piece is itself found by a search, and jumps by its tolerance at an edge. A step may
#: rise by this part of the cost, or the descent would never cross an edge and never learn of it.
JUMP = 2e-6
#: Such a search may also miss a peak, and then the piece jumps by up to this part of the cost.
LARGEST_JUMP = 1e-3
#: The fraction of the predicted decrease that the Armijo condition asks for.
ARMIJO = 1e-4
#: The fraction of the slope that may be left after a step. Nonsmooth pieces repay longer steps.
WOLFE, NONSMOOTH_WOLFE = 0.9, 0.5
#: Trials before the line search gives up.
TRIALS = 30
#: The largest pieces of the cost, and likewise of the constraints, that a step considers.
ACTIVE = 40
#: Progress is measured over an iteration for each parameter, up to so many; or over this part of
#: all iterations, since BFGS may spend long on learning an edge and then go on.
WINDOW, PATIENCE = 20, 0.2
#: Along an edge progress never ends. It must then be this part of the cost for each unit of
#: `Problem.effort`, up to a limit.
WORTHWHILE, MOST_WORTHWHILE = 2e-4, 5e-3
#: H is multiplied by a damping factor. That may grow by this much after a full step, up to one.
GROWTH, LEAST_DAMPING = 3.0, 1e-5


class Stopping(NamedTuple):
    """When a descent ends. It has converged by either fraction of the cost."""

    iterations: int
    #: The decrease that is predicted for the next step.
    decrease: float
    #: The decrease in the last `WINDOW` iterations: along an edge, no prediction need be small.
    progress: float = 0.0
    #: The evaluations after which no iteration begins.
    evaluations: float = math.inf
    #: The least window.
    window: int = WINDOW // 2
    #: A smooth cost below which the descent pauses, for its barrier to be weakened.
    pause: float = 0.0


@dataclass(frozen=True)
class Descent:
    """Where a descent ended, with the figures of that `Point`. ``step`` would have come next."""

    x: np.ndarray
    step: np.ndarray
    curvature: Curvature | None = None
    cost: float = math.inf
    barrier: float = math.inf
    violation: float = math.inf
    converged: bool = False
    iterations: int = 0
    evaluations: int = 1
    smooth: bool = True


def descend(
    objective: Objective, x: np.ndarray, stopping: Stopping, curvature: Curvature | None = None
) -> Search[Descent]:
    """Go downhill from x, with the curvature that an earlier descent has learnt."""
    if (point := (yield objective, x)) is None:
        return Descent(x, 0 * x)
    problem = objective.problem
    fresh = LimitedMemory() if problem.accurate_metric or len(x) > FULL_SIZE else FullMemory()
    curvature, evaluations, damping = curvature or fresh, 1, 1.0
    merits, best, stalled = [math.inf], (x, point), stopping.progress
    window = max(min(len(x), WINDOW), stopping.window)
    if stalled and not point.smooth:
        stalled = max(stalled, min(WORTHWHILE * problem.effort, MOST_WORTHWHILE))
    costs = point.values[: len(point.values) - point.penalties]
    multipliers = 1.0 * (np.arange(len(point.values)) == costs.argmax())
    for iteration in range(stopping.iterations + 1):
        tick(f"cost {point.cost:.6g}")
        inverse = curvature.inverse(functools.partial(point.metric, multipliers))
        model = _QuadraticModel(point, inverse, damping)
        multipliers, step = model.minimum(point.values)
        decrease = float(multipliers @ (model.maxima - point.values - point.gradients @ step))
        best = (x, point) if model.merit < merits[-1] else best
        merits.append(min(model.merit, merits[-1]))
        before = merits[max(0, iteration + 1 - max(window, int(PATIENCE * iteration)))]
        converged = (
            abs(decrease) <= damping * max(stopping.decrease, point.accuracy) * point.cost
            or before - merits[-1] < stalled * point.cost
            or point.cost < problem.floor
        )
        spent = iteration == stopping.iterations or evaluations > stopping.evaluations
        if converged or spent or (point.smooth and point.cost < stopping.pause):
            break
        found, trials, length = yield from _line_search(objective, x, model, step, decrease)
        evaluations += trials
        if found is None:
            # Under a fresh metric, only an edge keeps a step from gaining more than noise.
            converged = abs(decrease) <= NOISE * point.cost or (stalled > 0 and not curvature)
            if converged or not curvature:
                break
            curvature, damping = fresh, 1.0
            continue
        s, point = found
        if len(point.values) > 1 or not point.smooth:
            damping = min(1.0, max(GROWTH * length * damping, LEAST_DAMPING))
        x, y = x + s, multipliers @ (point.gradients - model.point.gradients)
        if s @ y > EPS * (np.abs(s) @ np.abs(y)):
            curvature = curvature.updated(s, y, inverse)
    if model.merit > merits[-1] + WINDOW * JUMP * model.scale:  # by crossing a jump
        x, point = best
    figures = point.cost, point.barrier, point.violation
    return Descent(x, step, curvature, *figures, converged, iteration, evaluations, point.smooth)


class _QuadraticModel:
    """The merit function with its pieces linearized, plus the model of their curvature."""

    def __init__(self, point: Point, inverse: Inverse, damping: float) -> None:
        self.point, self.scale, values = point, point.cost or 1.0, point.values
        first = self.first = len(values) - point.penalties
        self.active = (-values[:first]).argsort(kind="stable")[:ACTIVE]
        self.merit = float(values[self.active[0]])
        self.maxima: float | np.ndarray = self.merit
        if point.penalties:  # the largest of them is zero, and the first stands for no penalty
            largest = 1 + (-values[first + 1 :]).argsort(kind="stable")[:ACTIVE]
            self.active = np.concatenate([self.active, [first], first + largest])
            self.maxima = np.where(np.arange(len(values)) < first, self.merit, 0.0)
        self.directions = -damping * inverse(point.gradients[self.active])

    def minimum(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the multipliers, about 1 in all for the costs and for the penalties, and d."""
        if len(values) == 1:
            return np.ones(1), self.directions[0]
        active, multipliers, values = self.active, np.zeros(len(values)), values[self.active]
        groups = np.array(
            [active < self.first, active >= self.first][: 1 + (active[-1] >= self.first)]
        )
        gaps = np.where(groups, values, -np.inf).max(axis=1) @ groups - values
        gram = -self.point.gradients[active] @ self.directions.T
        multipliers[active] = _dual_solution(gram / self.scale, gaps / self.scale, groups)
        return multipliers, multipliers[active] @ self.directions


def _line_search(
    objective: Objective, x: np.ndarray, model: _QuadraticModel, step: np.ndarray, decrease: float
) -> Search[tuple[tuple[np.ndarray, Point] | None, int, float]]:
    """Return a move that meets the Armijo condition and the point there, the trials and its length.

    If a small rise does not shrink with the step, a piece has jumped, and the move crosses that.
    """
    start, rise = model.point, math.inf
    slack, wolfe = (0.0, WOLFE) if start.smooth else (JUMP * model.scale, NONSMOOTH_WOLFE)
    short, length, long, correction, found = 0.0, 1.0, math.inf, 0 * step, None
    for trial in range(TRIALS):
        # On an edge only a tiny step stays within the slack, but it tells BFGS of that edge.
        accuracy = start.accuracy if start.smooth or found else 0.0
        noise = max(4 * EPS, accuracy) * model.scale + (slack if found else 0.0)
        if not (length - short) * decrease > noise:
            break
        move = length * step + length**2 * correction
        point = yield objective, x + move
        if point is None or point.violation > max(objective.max_violation, start.violation):
            long, length = length, short + (length - short) / 4
            continue
        merit = point.merit(point.values)
        actual, predicted = model.merit - merit, length * decrease
        if actual >= ARMIJO * predicted - slack:
            found = move, point
            if merit - point.merit(point.values + point.gradients @ move) <= wolfe * predicted:
                return found, trial + 1, length
            short, length = length, min(4 * length, (length + long) / 2)
        elif not trial and len(start.values) > 1:
            # The second-order correction: the largest pieces tie along a curve, not a line.
            correction = model.minimum(point.values - start.gradients @ step)[1] - step
        elif short:
            long, length = length, (short + length) / 2
        elif not start.smooth and max(predicted, rise / 2) < -actual < LARGEST_JUMP * model.scale:
            return (move, point), trial + 1, 1.0
        else:  # safeguarded quadratic interpolation
            long, rise = length, -actual
            length *= min(max(predicted / (predicted - actual) / 2, 0.1), 0.5)
    return found, trial + 1, short


def _dual_solution(gram: np.ndarray, gaps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Minimize ``w' gram w / 2 + gaps' w`` over w >= 0 with sum 1 in each group.

    A small quadratic weight on the decrease of each maximum turns the step into a least-distance
    problem, which nonnegative least squares solves exactly (Lawson and Hanson, Solving Least
    Squares Problems, chapter 23). It shortens the step by up to 10%.
    """
    values, vectors = np.linalg.eigh(gram)
    offset = 10 * (np.clip(gram[0, 0], EPS, 1.0) if len(groups) == 1 else 1.0)
    root = np.sqrt(np.maximum(values, 0) / offset)[:, None] * vectors.T
    matrix = np.vstack([root, groups, 1 - gaps / offset])
    norms = np.linalg.norm(matrix, axis=0)
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    weights = scipy.optimize.nnls(matrix / norms, target, maxiter=50 * len(gaps))[0] / norms
    return weights / (1 - matrix[-1] @ weights)
