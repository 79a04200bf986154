"""Minimize the members' true cost over one gain, for any number of members."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ..analysis.hautus import ignoring_hint
from ..analysis.report import Report
from ..design.existence import INTEGRATOR_HINT
from ..design.found_gain import FoundGain
from ..errors import NoStabilizingGainError
from ..problem.law import Law
from ..riccati.equation import relative
from ..support.text import name_members
from .baselines import Baselines
from .coordinates import Posed
from .descent import Descent
from .initial_gains import CHEAP_STATES, candidates, measured, slowest_rates
from .multistart import Task, best_start, minimize
from .objective import MemberCosts
from .structure import Structure

#: Up to twice this many members are tuned on directly; of more, this many at first.
SAMPLE = 100
#: Members added to the working set in one round.
ADDED = 20
#: A member must cost this much more than the working set's worst to join it.
VIOLATION = 1e-9
#: Stationarity over many members, where each evaluation is dear: K to about 5 digits.
MANY_MEMBERS_TOLERANCE = 1e-11


def tuned_gain(
    costs: MemberCosts,
    structure: Structure,
    check: Callable[[np.ndarray], Report],
    *,
    worst: bool,
    K0: np.ndarray | None,
    rate: float,
    maxiter: int,
    law: Law,
) -> FoundGain:
    """Tune in suitable states, and raise if no admissible gain turns up.

    ``check`` judges a gain independently. By it, the result is no worse than K0 or a baseline.
    """
    stack = costs.stack
    if costs.output and (direct := np.flatnonzero(stack.D.any(axis=(1, 2)))).size:
        raise ValueError(
            f'feedback="output" needs D = 0, but D is nonzero for {name_members(direct)}; '
            "add a sensor or actuator lag to the model, or use state feedback"
        )
    baselines, given = Baselines(stack, costs.cost), [] if K0 is None else [structure.impose(K0)]
    posed = Posed.of(costs, baselines.cost_to_go, masked=not structure.free.all())
    task = Task(posed.costs, worst, posed.structure(structure), rate, maxiter)

    def price(K: np.ndarray) -> float:
        report = check(K)
        if not report.stable or (rate and report.decay_rate.min() < rate):
            return math.inf
        return report.worst_cost if worst else report.mean_cost

    nearest, descent, walled = _search(task, [posed.from_user(K) for K in given])
    found = None if descent is None else _found(descent, walled and not rate, posed, structure)
    # The search has started from quick versions of the baselines; the careful ones can be dear.
    every = len(stack) * stack.n <= CHEAP_STATES or not (found and found.converged)
    rivals = given + [structure.impose(K) for K in measured(costs, baselines.gains(every=every))]
    rival = min(rivals, key=price, default=None)
    if rival is not None and price(rival) < (price(found.K) if found else math.inf):
        descent, walled = minimize(task, posed.from_user(rival))
        found = _found(descent, walled and not rate, posed, structure)
        if price(rival) < price(found.K):
            found = replace(found, K=rival)
    if found is None:
        raise _failure(task, nearest, posed, law)
    return found


def _found(descent: Descent, walled: bool, posed: Posed, structure: Structure) -> FoundGain:
    K = structure.impose(posed.to_user(descent.K))
    note = (
        "The cost falls further towards the stability boundary, because x0 or Q overlooks a mode; "
        "the gain stops just short of it. Set a decay_rate to keep a margin."
    )
    return FoundGain(
        K=K,
        method="tune_lqr",
        solver="quasi-newton",
        error=relative(posed.to_user(descent.step), K) if descent.value < math.inf else math.nan,
        converged=descent.converged,
        notes=(note,) if walled else (),
    )


def _search(task: Task, given: list[np.ndarray]) -> tuple[np.ndarray, Descent | None, bool]:
    """Tune on a working set, which grows by the members that the gain serves worst.

    Return the gain, its last descent (None if it is not admissible), and whether that was
    drawn to the barrier.
    """
    members, weights = _sample(task.costs.stack.weights)
    everyone = len(members) == len(task.costs.stack)
    part, objective = task.take(members, weights), task.objective
    cheap = given + candidates(part.costs, task.structure, task.rate)
    K, admissible = best_start(part, cheap)
    while admissible:
        descent, walled = minimize(part, K)
        K = descent.K
        if everyone or not (added := _violators(task, K, members)).size:
            break
        members = np.append(members, added)
        weights = np.append(weights, task.costs.stack.weights[added])
        part = task.take(members, weights)
        if np.isinf(part.objective.value(K)):
            K, admissible = best_start(part, [K, *cheap])
    if not admissible:
        return K, None, False
    if not everyone and not task.worst:
        descent, walled = minimize(task, K, pairs=descent.pairs, tolerance=MANY_MEMBERS_TOLERANCE)

    # A barrier or a working set can leave a candidate ahead; then go on from that one.
    rival = _cheapest(part, cheap)
    if objective.value(rival) < descent.value:
        again, held = minimize(task, rival)
        if again.value > objective.value(rival):
            again = replace(again, K=rival, step=again.K - rival)
        descent, walled = again, held
    return descent.K, descent, walled


def _cheapest(task: Task, gains: Iterable[np.ndarray]) -> np.ndarray:
    return min(gains, key=task.objective.value)


def _sample(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all members, or a fixed draw by weight, with the weights they should carry."""
    if len(weights) <= 2 * SAMPLE:
        return np.arange(len(weights)), weights
    strata = (np.arange(SAMPLE) + np.random.default_rng(0).random(SAMPLE)) / SAMPLE
    drawn = np.searchsorted(np.cumsum(weights)[:-1], strata)
    members, counts = np.unique(drawn, return_counts=True)
    return members, counts / SAMPLE


def _violators(task: Task, K: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return members outside the working set that K fails, or that set the worst cost."""
    objective = task.objective
    values = objective.costs.values(K)
    if objective.barrier and task.rate:
        values[np.isinf(objective.barrier.values(K))] = np.inf
    failed = np.setdiff1d(np.flatnonzero(np.isinf(values)), members)
    if failed.size:
        return failed[np.argsort(slowest_rates(task.costs.take(failed), K))[:ADDED]]
    costly = np.flatnonzero(values > (1 + VIOLATION) * values[members].max())
    return costly[np.argsort(-values[costly])[: ADDED * task.worst]]


def _failure(task: Task, K: np.ndarray, posed: Posed, law: Law) -> NoStabilizingGainError:
    rates = slowest_rates(task.costs, K)
    resisting = np.flatnonzero(
        np.isinf(task.costs.shifted(task.rate).values(K)) | (rates == rates.min())
    )
    goal = (
        f"gives every member the decay rate {task.rate:g}"
        if task.rate
        else "stabilizes every member"
    )
    hints = ["pass a K0 of your own", "split the family with select and schedule the gain"]
    if task.rate:
        hints.insert(0, "lower decay_rate")
    if task.costs.output or not task.structure.free.all():
        hints.insert(0, "measure more or free more entries")
    advice = f"The search is local, so such a gain may still exist: {', or '.join(hints)}."
    if modes := task.unreachable:
        advice = f"Note that {modes[0]}: check A and B there." + INTEGRATOR_HINT * bool(
            law.integrators
        )
        if law.unreachable != "ignore":
            advice += ignoring_hint(modes, task.costs.stack.discrete)
    return NoStabilizingGainError(
        f"the search found no gain that {goal}. Under the best one (this error's K) the slowest "
        f"decay rate is {rates.min() + 0.0:.3g}, and it fails on {name_members(resisting)}. "
        + advice,
        posed.to_user(K),
        resisting,
    )
