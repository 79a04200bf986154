"""The continuation that makes a start stabilizing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.linalg import EPS
from .descent import Stopping, descend
from .member_costs import slowest_rates
from .objective import Objective, Search
from .task import Task

#: Stages of one continuation.
STAGES = 60
#: A stage only has to move away from the boundary.
STAGE = Stopping(20, 1e-3, evaluations=30)
#: The barrier's strength, relative to the cost, far from a minimum. It is what makes room. A
#: stronger one pushes a designed start out of its basin.
ROOMY_BARRIER = 1e-2
#: The part of the room won in a stage that is kept for the next one.
ROOM_KEPT = 0.2
#: The continuation has stalled when its room is this small a part of the way still to go.
STALLED = 2e-4
#: A closed loop counts as stabilized when it clears the target by this part of its poles' size.
CLEARANCE = 1e-9


class Attempt(NamedTuple):
    """The best gain of a continuation, and by how much its decay rate exceeds what is needed."""

    K: np.ndarray
    excess: float
    evaluations: int


def pace(task: Task) -> float:
    """Return the rate of the members' fastest motion, or the one that is asked of them."""
    stack = task.channels.loop
    return max(np.abs(stack.poles - stack.discrete).max() / stack.period, task.rate) or 1.0


def stabilize(
    task: Task, K: np.ndarray, scale: float, work: float, *, gently: bool = False
) -> Search[Attempt]:
    """Raise the slowest decay rate to the task's, by tuning on ever less shifted members.

    Any gain is stabilizing for members shifted far enough. Tuning on them pushes the poles away
    from the shifted boundary, which makes room to move the boundary after them. ``scale`` is the
    task's `pace`, and no stage begins once there have been ``work`` evaluations.

    The surest way shifts all members alike and tunes the guard, but it leads from most starts to
    one region of low gain. Going ``gently`` keeps what is good in a designed start: it shifts only
    the members that need it, and tunes the task's own cost.
    """

    def rates_under(K: np.ndarray) -> np.ndarray:
        rates = slowest_rates(task.channels, K)
        return rates if gently else rates.min(keepdims=True)

    needed, rates = task.rate + CLEARANCE * scale, rates_under(K)
    room = np.maximum(0.5 * (needed - rates), 0.01 * scale)
    best, evaluations = (K, rates.min()), 1
    for _ in range(STAGES):
        short = rates <= needed
        stalled = ~(room >= STALLED * (needed - rates) + EPS * scale) | np.isinf(rates)
        if not short.any() or stalled[short].any() or evaluations > work:
            break
        boundary = np.where(short, np.minimum(rates - room, task.rate), task.rate)
        shifted = Objective(task.discounted if gently else task.guards, boundary)
        if gently and (point := (yield shifted, K)):
            shifted = shifted._replace(strength=ROOMY_BARRIER * point.size)
        descent = yield from descend(shifted, K, task.structure, STAGE, task.curvature)
        K, evaluations = descent.K, evaluations + descent.evaluations
        rates = rates_under(K)
        room = ROOM_KEPT * (rates - boundary)
        best = max(best, (K, rates.min()), key=lambda pair: pair[1])
    return Attempt(best[0], best[1] - needed, evaluations)
