"""Tune on a set of members small enough to try several starts."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..analysis.hautus import Mode, faulty_modes, undiscounted
from ..numerics.linalg import inner
from ..problem.cost import is_singular
from ..riccati.member_lqr import own_lqr
from .descent import STATIONARY, Descent, Pairs, descend
from .initial_gains import random_gains, slowest_rates, stabilize
from .objective import MemberCosts, Objective
from .structure import Structure

#: Falling barrier strengths, relative to the cost. The last bounds the cost given away.
BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5)
#: Tolerance of a barrier stage, relative to its strength.
BARRIER_TOLERANCE = 1e-3
#: A gain is drawn to the barrier if weakening it shrinks the margin to this fraction.
DRAWN = 0.1
#: Tolerance of descents whose result only starts another, or ranks a start.
ROUGH = 1e-6
#: Iterations of a descent that ranks a start.
ROUGH_ITERATIONS = 150
#: Costs this close, relatively, belong to one local minimum.
SAME_MINIMUM = 1e-4
#: Starts that must reach the best minimum, with no other seen, to end the restarts early.
#: Few do if the cost is within NEAR_BOUND of the members' own optima: the members are then alike,
#: and the cost is much like one plant's, which has a single minimum.
FEW_STARTS, MANY_STARTS, NEAR_BOUND = 3, 12, 1.05
#: Most successful starts.
MAX_STARTS = 20
#: Most failed continuations, while no start has succeeded and once one has.
MAX_FAILURES, MAX_LATER_FAILURES = 40, 6
#: Failed continuations after which a mode that no gain can move ends the search.
HOPELESS_FAILURES = 3
#: Work allowed for restarts and for finding stability, in evaluations of a tiny ensemble. Counting
#: work instead of time keeps the result deterministic.
RESTART_WORK, STABILITY_WORK = 4000, 20_000


@dataclass(frozen=True)
class Task:
    """What to minimize, over which gains, and the decay rate that every member must exceed."""

    costs: MemberCosts
    worst: bool
    structure: Structure
    rate: float
    maxiter: int

    def take(self, indices: np.ndarray, weights: np.ndarray | None = None) -> Task:
        """Restrict to some members."""
        return replace(self, costs=self.costs.take(indices, weights))

    @property
    def objective(self) -> Objective:
        """The objective, with a barrier if the cost alone does not keep the poles in place."""
        costs = self.costs
        unseen = costs.covariance.ndim == 3 or is_singular(costs.covariance)
        unguarded = self.rate > 0 or unseen or is_singular(costs.cost.joint)
        return Objective(costs, self.worst, costs.shifted(self.rate) if unguarded else None)

    @cached_property
    def unreachable(self) -> list[Mode]:
        """The modes that are too slow, and that no gain can move."""
        stack, discount = self.costs.stack, -2 * self.rate
        modes = faulty_modes(stack.discounted(discount), "unstable")
        return undiscounted([mode for mode in modes if not mode.shared], stack, discount)

    @property
    def effort(self) -> float:
        """The time of one evaluation, relative to that for a tiny ensemble."""
        members, n = len(self.costs.stack), self.costs.stack.n
        return 1 + members * (n**3 + 40 * n**2) / 200_000


def minimize(
    task: Task, K: np.ndarray, *, tolerance: float = STATIONARY, pairs: Pairs | None = None
) -> tuple[Descent, bool]:
    """Descend from an admissible gain. Also tell whether it was drawn to the barrier."""
    objective, structure = task.objective, task.structure
    rough = tolerance >= ROUGH
    iterations = min(task.maxiter, ROUGH_ITERATIONS) if rough else task.maxiter
    if objective.barrier is None:
        return descend(objective, K, structure, iterations, tolerance, pairs), False

    size, evaluations, rates = objective.value(K), 0, []
    for strength in BARRIERS[:2] if rough else BARRIERS:
        # A poor start overstates the size of the cost, and so the barrier's strength.
        for _ in range(len(BARRIERS)):
            walled = replace(objective, strength=strength * size)
            descent = descend(walled, K, structure, iterations, BARRIER_TOLERANCE * strength, pairs)
            K, pairs, evaluations = descent.K, descent.pairs, evaluations + descent.evaluations
            size, before = descent.value, size
            if size > before / 10:
                break
        rates.append(slowest_rates(task.costs, K).min() - task.rate)
    if not rough:
        free_run = descend(objective, K, structure, min(iterations, 20), tolerance, pairs)
        wall = objective.barrier.values
        if free_run.converged and wall(free_run.K).sum() <= 1.1 * wall(K).sum():
            return free_run, False
    return replace(descent, evaluations=evaluations), rates[-1] < DRAWN * rates[0]


def best_start(task: Task, gains: list[np.ndarray]) -> tuple[np.ndarray, bool]:
    """Descend roughly from several starts and return the best gain, and whether it is admissible.

    If none is, the gain is the one that came nearest.
    """
    objective, structure = task.objective, task.structure
    values = [objective.value(K) for K in gains]
    rates = [slowest_rates(task.costs, K).min() for K in gains]
    ranked = [gains[index] for index in np.lexsort(np.array([np.negative(rates), values]))]
    # After the best start, alternate between the other candidates and fresh random ground.
    scattered = random_gains(gains, task.structure)
    starts = itertools.chain(itertools.chain(*zip(ranked, scattered)), scattered)

    bound = _lower_bound(task)
    found: list[Descent] = []
    nearest, shortfall, failures, work = ranked[0], -np.inf, 0, 0.0
    for K in starts:
        if np.isinf(objective.value(K)):
            K, excess, evaluations = stabilize(task.costs, K, structure, task.rate)
            work += (evaluations + 1) * task.effort
            if excess > shortfall:
                nearest, shortfall = K, excess
        if np.isfinite(objective.value(K)):
            found.append(minimize(task, K, tolerance=ROUGH)[0])
            work += found[-1].evaluations * task.effort
        else:
            failures += 1
            if not found and failures == HOPELESS_FAILURES and task.unreachable:
                break
        if _enough([descent.value for descent in found], failures, work, bound):
            break
    if not found:
        return nearest, False
    return min(found, key=lambda descent: descent.value).K, True


def _lower_bound(task: Task) -> float:
    """Return the objective if each member could have its own gain, or NaN if that is unknown."""
    costs = task.costs
    values = inner(own_lqr(costs.stack, costs.cost, thorough=False)[1], costs.covariance)
    return float(values.max() if task.worst else costs.stack.weights @ values)


def _enough(values: list[float], failures: int, work: float, bound: float) -> bool:
    if not values:
        return failures >= MAX_FAILURES or work > STABILITY_WORK
    best = min(values)
    if best == 0 or best <= (1 + SAME_MINIMUM) * bound:
        return True
    needed = FEW_STARTS if best <= NEAR_BOUND * bound else MANY_STARTS
    agreed = len(values) >= needed and max(values) <= (1 + SAME_MINIMUM) * best
    return (
        agreed or len(values) >= MAX_STARTS or failures >= MAX_LATER_FAILURES or work > RESTART_WORK
    )
