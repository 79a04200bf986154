"""From a point of the domain to a local minimum, by the barrier method where there is a barrier.

Each stage starts at the minimum of the last, with a tenth of its weight mu (Nocedal and Wright,
Numerical Optimization, section 19.6). The weights are relative to the cost.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .bfgs import Curvature
from .descent import WINDOW, WORTHWHILE, Descent, Stopping, descend
from .objective import Escape, Objective, Point, Problem, Search

#: Converged: the decrease that is predicted for the next step is below this part of the cost.
STATIONARY = 1e-13
#: Or, unless the metric is accurate, the progress is.
STALLED = 1e-4
#: The weights of the stages. Each is about the part of the cost that its minimum gives away.
WEIGHTS = (1e-3, 1e-4, 1e-5)
#: The weight far from a minimum. A larger one pushes a good start out of its basin.
FAR_WEIGHT = 1e-2
#: The part of the cost that is given up to stop short of an `Escape`.
CONCEDED = 3e-3
#: Curvature is forgotten once the cost has fallen by this factor. In the directions that no step
#: has taken it is too high by as much, and the descent would seem to have converged.
STALE = 100.0
#: A point has not moved towards the edge of the domain if the barrier changes by less.
UNMOVED = 0.1
#: And it is still near where it was if by less than this.
NEAR = 0.5


class Minimum(NamedTuple):
    """A last descent, and where the cost would go on falling.

    The ``safer`` descents ended under ever stronger barriers, and so further inside the domain.
    """

    descent: Descent
    escape: Escape | None = None
    safer: tuple[Descent, ...] = ()


def stage(
    objective: Objective,
    x: np.ndarray,
    cost: float,
    weight: float,
    stopping: Stopping,
    curvature: Curvature | None = None,
) -> Search[Descent]:
    """Descend under ``mu = weight * cost``, and again with the new cost if that is far lower."""
    problem, evaluations, learnt_at = objective.problem, 0, cost
    while True:
        weighted = objective._replace(barrier_weight=weight * cost)
        pause = cost / 10 * problem.has_barrier * (stopping.evaluations == math.inf)
        end = yield from descend(weighted, x, stopping._replace(pause=pause), curvature)
        evaluations += end.evaluations
        fallen = problem.has_barrier and problem.floor < end.cost < cost / 2
        if not fallen or evaluations > stopping.evaluations:
            return replace(end, evaluations=evaluations)
        x, cost, curvature = end.x, end.cost, end.curvature
        if STALE * cost < learnt_at:
            curvature, learnt_at = None, cost


def minimize(
    objective: Objective, x: np.ndarray, curvature: Curvature | None = None
) -> Search[Minimum]:
    """Descend from a point of the domain to the end."""
    stopping = _stopping(objective.problem, STATIONARY)
    if not objective.problem.has_barrier or (point := (yield objective, x)) is None:
        return Minimum((yield from descend(objective, x, stopping, curvature)))
    found = yield from _path(objective, x, point, stopping, curvature)
    first, left = found.safer[-1] if found.safer else found.descent, stopping.iterations
    # If the cost fell by far more than the barrier explains, a stage had stalled at an edge, and
    # the last may have too. A strong barrier moves the point off it, and more patience helps.
    while not point.smooth and first.cost > (1 + 5 * FAR_WEIGHT) * found.descent.cost:
        first, left = found.descent, left - sum(s.iterations for s in (found.descent, *found.safer))
        if left < WINDOW:
            break
        rest = stopping._replace(iterations=left, window=2 * WINDOW)
        far = rest._replace(iterations=left // 4)
        x = (yield from stage(objective, _beside(first), first.cost, FAR_WEIGHT, far)).x
        again = yield from _path(objective, x, point._replace(cost=first.cost), rest, None)
        if again.descent.cost < first.cost:
            descent = replace(again.descent, converged=first.converged or again.descent.converged)
            found = Minimum(descent, again.escape or found.escape, again.safer)
    return found


def _beside(end: Descent) -> np.ndarray:
    """A nonsmooth descent tends to stall where rounding understates the cost, so leave that x."""
    return end.x + 1e-9 * end.step


def _path(
    objective: Objective,
    x: np.ndarray,
    point: Point,
    stopping: Stopping,
    curvature: Curvature | None,
) -> Search[Minimum]:
    """Follow the minima as the barrier is weakened."""
    problem, cost, stages = objective.problem, point.cost, list[Descent]()
    for weight in WEIGHTS:
        partial = stopping._replace(decrease=WEIGHTS[0] * weight)
        if not point.smooth:
            # Along an edge a stage may never end, so they share their iterations. And the curvature
            # that was learnt at earlier edges stalls the descent, so each forgets it.
            left = stopping.iterations - sum(each.iterations for each in stages)
            partial = stopping._replace(iterations=math.ceil(left / (len(WEIGHTS) - len(stages))))
            curvature = None
        stages.append(last := (yield from stage(objective, x, cost, weight, partial, curvature)))
        x, cost, curvature = last.x if point.smooth else _beside(last), last.cost, last.curvature
        if len(stages) > 1 and not point.smooth and _settled(*stages[-2:]):
            break
    if stages[-2].converged and last.iterations < partial.iterations:
        # The weakest barrier may be lost in its own rounding, and its next step with it.
        step = min(last.step, last.x - stages[-2].x, key=lambda step: step @ step)
        last = replace(last, converged=True, step=step)
    if cost <= problem.floor:
        return Minimum(last)

    escape, safer = problem.escape(stages[0].x, x), tuple(reversed(stages[:-1]))
    if not escape and point.smooth:
        brief = stopping._replace(iterations=min(problem.maxiter, WINDOW))
        unbarred = yield from descend(objective, x, brief, curvature)
        if unbarred.converged and unbarred.barrier <= last.barrier + UNMOVED:
            return Minimum(unbarred)
    if escape is Escape.CONSTRAINT:
        return Minimum(last, None, safer)
    if escape and not problem.coercive:
        usable = next(each for each in stages if each.cost <= (1 + CONCEDED) * last.cost)
        # A cost that falls towards zero has no level to come near.
        usable = stages[0] if stages[0].cost > 3 * last.cost else usable
        last = replace(usable, converged=True)
    return Minimum(last, escape, safer)


def _settled(before: Descent, after: Descent) -> bool:
    """Tell whether a weaker barrier left the minimum where it was."""
    moved = abs(after.barrier - before.barrier) > UNMOVED
    return after.converged and not moved and after.cost > (1 - WORTHWHILE) * before.cost


def resume(objective: Objective, found: Minimum) -> Search[Minimum]:
    """Go on from the minimum of a slightly different problem, in as few evaluations as will do."""
    problem, last = objective.problem, found.descent
    if found.escape or (problem.coercive and problem.has_barrier):
        return (yield from minimize(objective, last.x, last.curvature))
    stopping = _stopping(problem, 100 * STATIONARY if problem.coercive else WEIGHTS[-1] / 10)
    end = yield from stage(objective, last.x, last.cost, WEIGHTS[-1], stopping, last.curvature)
    return Minimum(end)


def continued(objective: Objective, x: np.ndarray) -> Search[Minimum]:
    """Go on from an earlier minimum that had no `Escape`, quickly if the new one is near it."""
    problem = objective.problem
    if not problem.accurate_metric and (point := (yield objective, x)) is not None:
        found = yield from resume(objective, Minimum(Descent(x, 0 * x, cost=point.cost)))
        end = found.descent
        near = end.barrier < point.barrier + NEAR and end.cost > point.cost / 2
        if end.converged and near and not problem.escape(x, end.x):
            return found
    return (yield from minimize(objective, x))


def _stopping(problem: Problem, decrease: float) -> Stopping:
    return Stopping(problem.maxiter, decrease, 0.0 if problem.accurate_metric else STALLED)
