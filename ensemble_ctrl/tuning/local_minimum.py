"""From one admissible gain to a local minimum, along ever weaker barriers where one is needed."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..numerics.linalg import frobenius
from .curvature import Curvature
from .descent import Descent, Stopping, descend
from .member_costs import closed_poles
from .objective import Search
from .stabilization import CLEARANCE
from .task import Task

#: Converged: the next step promises less than this fraction of the cost.
STATIONARY = 1e-13
#: The same over many members, where each evaluation is dear: K to about 5 digits.
MANY_MEMBERS = 1e-11
#: Falling barrier strengths, relative to the cost. Each is about the part of it given away.
BARRIERS = (1e-3, 1e-4, 1e-5)
#: Tolerance of a barrier stage, relative to its strength.
BARRIER_TOLERANCE = 1e-3
#: Times that a stage starts again because the cost has fallen far below the size that it assumed.
RESIZINGS = 4
#: Progress at which a descent on a valley's floor, or along a kink, has converged.
VALLEY, KINK = 1e-5, 1e-4
#: A gain is drawn to a limit if weakening the barrier moves a pole by this factor.
DRAWN = 3.0
#: The part of the cost that is given up to keep away from such a limit.
USABLE = 3e-3

Limit = Literal["", "boundary", "gain"]


class Minimum(NamedTuple):
    """A last descent, and the limit towards which the cost would go on falling.

    The ``safer`` descents ended under ever stronger barriers, and so further inside the bounds.
    """

    descent: Descent
    limit: Limit = ""
    safer: tuple[Descent, ...] = ()


def staged(
    task: Task,
    K: np.ndarray,
    size: float,
    strength: float,
    stopping: Stopping,
    curvature: Curvature,
) -> Search[Descent]:
    """Descend from a gain that costs ``size``, under a barrier if the task needs one."""
    objective, evaluations = task.objective, 0
    for _ in range(RESIZINGS if task.costs.walled else 1):
        walled = objective._replace(strength=strength * size)
        descent = yield from descend(
            walled, K, task.structure, stopping._replace(floor=task.floor), curvature
        )
        K, curvature, evaluations = descent.K, descent.curvature, evaluations + descent.evaluations
        size, before = descent.value, size
        if size > before / 10 or size <= task.floor or evaluations > stopping.evaluations:
            break
    return replace(descent, evaluations=evaluations)


def minimize(task: Task, K: np.ndarray, curvature: Curvature | None = None) -> Search[Minimum]:
    """Descend from an admissible gain to the end."""
    objective, structure, curvature = task.objective, task.structure, curvature or task.curvature
    stopping = _stopping(task, STATIONARY)
    if not task.costs.walled or (point := (yield objective, K)) is None:
        return Minimum((yield from descend(objective, K, structure, stopping, curvature)))

    size, stages = point.size, list[Descent]()
    for strength in BARRIERS:
        near = stopping._replace(promise=BARRIER_TOLERANCE * strength)
        if not task.smooth:
            # Along a kink a stage may never end, so they share their iterations. And the curvature
            # that was learnt at earlier kinks stalls the descent, so each forgets it.
            left = stopping.iterations - sum(stage.iterations for stage in stages)
            near = stopping._replace(iterations=math.ceil(left / (len(BARRIERS) - len(stages))))
            curvature = task.curvature
        stages.append(last := (yield from staged(task, K, size, strength, near, curvature)))
        K, size, curvature = last.K, last.value, last.curvature
    if stages[-2].converged and last.iterations < near.iterations:
        # The weakest barrier may drown in its own rounding, and its next step with it.
        step = min(last.step, last.K - stages[-2].K, key=lambda step: float(frobenius(step)))
        last = replace(last, converged=True, step=step)
    safer = tuple(reversed(stages[:-1]))
    if size <= task.floor:
        return Minimum(last)
    limit = _limit(task, stages[0].K, K)
    if not limit and task.smooth:
        brief = stopping._replace(iterations=min(task.request.maxiter, 20))
        free_run = yield from descend(objective, K, structure, brief, curvature)
        if free_run.converged and free_run.wall <= last.wall + 0.1:
            return Minimum(free_run)
    if limit == "boundary" and task.rate:  # that is just the constraint at work
        return Minimum(last, "", safer)
    if limit and not task.quadratic:
        usable = next(stage for stage in stages if stage.value <= (1 + USABLE) * last.value)
        # A cost that falls towards zero has no level to come near.
        usable = stages[0] if stages[0].value > DRAWN * last.value else usable
        return Minimum(replace(usable, converged=True), limit, safer)
    return Minimum(last, limit, safer)


def corrected(task: Task, found: Minimum) -> Search[Minimum]:
    """Go on from the minimum of a sample of the members, with as few evaluations as will do."""
    K, size, curvature = found.descent.K, found.descent.value, found.descent.curvature
    if found.limit or (task.quadratic and task.costs.walled):
        return (yield from minimize(task, K, curvature))
    stopping = _stopping(task, MANY_MEMBERS if task.quadratic else VALLEY / 10)
    return Minimum((yield from staged(task, K, size, BARRIERS[-1], stopping, curvature)))


def _stopping(task: Task, promise: float) -> Stopping:
    progress = 0.0 if task.regular else VALLEY if task.smooth else KINK
    return Stopping(task.request.maxiter, promise, progress)


def _limit(task: Task, first: np.ndarray, last: np.ndarray) -> Limit:
    """Tell where the poles went while the barrier was weakened."""
    loop = task.channels.loop
    poles = np.array([closed_poles(task.channels, K) for K in (first, last)])
    speeds = np.abs(poles - loop.discrete).max(axis=(1, 2))
    if speeds[1] > DRAWN * speeds[0] or frobenius(last) > DRAWN * max(1.0, float(frobenius(first))):
        return "gain"
    margins = loop.decay_rates(poles).min(axis=(1, 2)) - task.rate
    reached = margins[1] * loop.period < CLEARANCE * speeds[1]
    return "boundary" if reached or DRAWN * margins[1] < margins[0] else ""
