"""Minimize a `Task` over any number of members, by working on those that matter."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .failure import Failure
from .local_minimum import Minimum, corrected, minimize
from .member_costs import slowest_rates
from .multistart import Race, Starts
from .objective import alone
from .task import Task


class Sampling(NamedTuple):
    """Up to ``direct`` members are tuned on directly. Of more, some are ``drawn`` at first.

    Each round then adds up to ``added`` others to that working set.
    """

    direct: int
    drawn: int
    added: int


#: For a static gain with a quadratic cost, and for the dearer costs of the other designs.
WIDE, NARROW = Sampling(200, 100, 20), Sampling(20, 5, 3)
#: A member must cost this much more than the working set's worst to join it.
VIOLATION = 1e-9


def sample(weights: np.ndarray, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Return all members, or a fixed draw by weight, with the weights they should carry."""
    size = sampling.drawn
    if len(weights) <= sampling.direct:
        return np.arange(len(weights)), weights
    strata = (np.arange(size) + np.random.default_rng(0).random(size)) / size
    drawn = np.searchsorted(np.cumsum(weights)[:-1], strata)
    members, counts = np.unique(drawn, return_counts=True)
    return members, counts / size


def search(
    task: Task, starts: Starts, further: int = 0, patience: float = 1.0
) -> Minimum | Failure:
    """Tune from the best of the starts, and then from the best of some ``further`` ones.

    The starts are compared on a `sample` of the members.
    """
    part, members, weights = _first_set(task)
    race = Race(part, starts, patience)
    winners = [race.winner(), race.further(further) if further else None]
    results = [
        _widened(task, starts, members, weights, alone(minimize(part, best.K, best.curvature)))
        for best in winners
        if best
    ]
    minima = [result for result in results if isinstance(result, Minimum)]
    if minima:
        return min(minima, key=lambda minimum: minimum.descent.value)
    return results[0] if results else Failure(race.nearest)


def search_near(task: Task, starts: Starts, K: np.ndarray) -> Minimum | Failure:
    """Tune from an admissible gain alone."""
    part, members, weights = _first_set(task)
    return _widened(task, starts, members, weights, alone(minimize(part, K)))


def _first_set(task: Task) -> tuple[Task, np.ndarray, np.ndarray]:
    members, weights = sample(task.channels.weights, WIDE if task.quadratic else NARROW)
    if len(members) == len(task.channels):
        return task, members, weights
    watched = np.setdiff1d(np.array(task.watched, dtype=int), members)
    members, weights = (
        np.append(members, watched),
        np.append(weights, task.channels.weights[watched]),
    )
    return task.take(members, weights), members, weights


def _widened(
    task: Task, starts: Starts, members: np.ndarray, weights: np.ndarray, found: Minimum
) -> Minimum | Failure:
    """Go from a minimum on a working set to one on all, adding the members that it serves worst."""
    if len(members) == len(task.channels):
        return found
    most = (WIDE if task.quadratic else NARROW).added
    while (added := _violators(task, found.descent.K, members)[:most]).size:
        members = np.append(members, added)
        weights = np.append(weights, task.channels.weights[added])
        part, last = task.take(members, weights), found.descent
        if np.isinf(part.objective.values([last.K])[0]):
            race = Race(part, replace(starts, gains=[last.K, *starts.gains], bound=0.0))
            if (best := race.winner()) is None:
                return Failure(race.nearest)
            last = best
        found = alone(minimize(part, last.K))
    if task.request.worst:
        return found
    if not task.quadratic and len(task.channels) > WIDE.direct:  # a cheaper step on the way
        found = alone(corrected(task.take(*sample(task.channels.weights, WIDE)), found))
    return alone(corrected(task, found))


def _violators(task: Task, K: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return members outside the working set that K fails, or that set the worst cost."""
    values = task.costs.member_values(K, task.rate)
    failed = np.setdiff1d(np.flatnonzero(np.isinf(values)), members)
    if failed.size:
        return failed[np.argsort(slowest_rates(task.channels.take(failed), K))]
    costly = np.flatnonzero((values > (1 + VIOLATION) * values[members].max()) & task.request.worst)
    return costly[np.argsort(-values[costly])]
