"""Starting gains for tuning, and the continuation that makes a start stabilizing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..numerics.linalg import EPS, weighted_sum
from ..numerics.spectrum import eigenvalues
from ..problem.cost import Cost, is_singular
from ..problem.stack import is_shared
from ..riccati import choice
from ..riccati.equation import Problem
from ..riccati.member_lqr import own_lqr
from .descent import descend
from .objective import MemberCosts, Objective
from .structure import Structure

#: Members whose own gains are tried.
OWN_GAINS = 16
#: Extended states up to which the ensemble gain is cheap enough to try.
CHEAP_STATES = 60
#: Stages of one continuation.
STAGES = 60
#: Iterations per stage, and their tolerance: a stage only has to move away from the boundary.
STAGE_ITERATIONS, STAGE_TOLERANCE = 20, 1e-3
#: The part of the room won in a stage that is kept for the next one.
ROOM_KEPT = 0.2
#: The continuation has stalled when its room is this small a part of the way still to go.
STALLED = 2e-4
#: A closed loop counts as stabilized when it clears the target by this part of its poles' size.
CLEARANCE = 1e-9


def candidates(costs: MemberCosts, structure: Structure, rate: float) -> list[np.ndarray]:
    """Return cheap gains: the mean plant's, the mean gain, the ensemble's, members' own, more."""
    stack, cost = costs.stack.discounted(-2 * rate), costs.cost
    gains = [own_lqr(stack.mean(), cost, thorough=False)[0][0]]
    own = own_lqr(stack, cost, thorough=False)[0]
    if len(stack) > 1:
        gains.append(weighted_sum(stack.weights, own))
    if len(stack) > 1 and len(stack) * stack.n <= CHEAP_STATES:
        problem = Problem.balanced(stack.merged()[0], cost)
        if solution := choice.first_of(problem, ["sb02md"])[0]:
            gains.append(solution.K * problem.units.gain)
    gains.extend(own[:: -(-len(own) // OWN_GAINS)])
    if is_singular(cost.joint):  # the optimum of such a cost may leave a mode on the boundary
        full = Cost(cost.Q + np.eye(stack.n), cost.R, cost.N)
        gains.append(own_lqr(stack.mean(), full, thorough=False)[0][0])
    if not is_shared(stack.B):  # the gain that makes the closed loops most alike
        A, B = ((M - M.mean(axis=0)).reshape(-1, M.shape[2]) for M in (stack.A, stack.B))
        gains.append(np.linalg.lstsq(B, A)[0])
    gains = [structure.impose(K) for K in measured(costs, [*gains, np.zeros(gains[0].shape)])]
    return list({K.tobytes(): K for K in gains if np.isfinite(K).all()}.values())


def measured(costs: MemberCosts, gains: list[np.ndarray]) -> list[np.ndarray]:
    """Return the gains on the measured signals that come nearest to some gains on the states."""
    if not costs.output:
        return gains
    to_outputs = np.linalg.pinv(costs.stack.mean().C[0])
    return [K @ to_outputs for K in gains]


def random_gains(around: list[np.ndarray], structure: Structure) -> Iterator[np.ndarray]:
    """Yield a fixed sequence of gains, scattered ever more widely, on the scale of ``around``."""
    random = np.random.default_rng(0)
    typical = np.median(np.abs(around), axis=0)
    scale = typical + (typical.mean() or 1.0)
    while True:
        for spread in (1.0, 0.3, 3.0, 10.0):
            yield structure.impose(spread * scale * random.standard_normal(scale.shape))


def slowest_rates(costs: MemberCosts, K: np.ndarray) -> np.ndarray:
    """Return each member's slowest decay rate under K."""
    return costs.stack.decay_rates(eigenvalues(costs.loops(K)[0])).min(axis=1)


def stabilize(
    costs: MemberCosts, K: np.ndarray, structure: Structure, target: float
) -> tuple[np.ndarray, float, int]:
    """Raise the slowest decay rate towards ``target`` by tuning on ever less shifted members.

    Any gain is stabilizing for members shifted far enough. Tuning on them pushes the poles away
    from the shifted boundary, which makes room to move the boundary after them. Return the best
    gain, by how much its rate exceeds what is needed, and the evaluations used.
    """
    stack = costs.stack
    speeds = np.abs(stack.poles - stack.discrete).max() / stack.period
    scale = max(speeds, abs(target)) or 1.0
    needed = target + CLEARANCE * scale
    rate = slowest_rates(costs, K).min()
    best, room, evaluations = (K, rate), max(0.5 * (needed - rate), 0.01 * scale), 0
    for _ in range(STAGES):
        if rate > needed or room < STALLED * (needed - rate) + EPS * scale:
            break
        boundary = min(rate - room, target)
        shifted = Objective(costs.shifted(boundary))
        descent = descend(shifted, K, structure, STAGE_ITERATIONS, STAGE_TOLERANCE)
        K, evaluations = descent.K, evaluations + descent.evaluations
        rate = slowest_rates(costs, K).min()
        room = ROOM_KEPT * (rate - boundary)
        best = max(best, (K, rate), key=lambda pair: pair[1])
    return best[0], best[1] - needed, evaluations
