"""The one tuner: minimize a `Task` over any number of members, and check the result."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import NoStabilizingGainError
from ..riccati.equation import relative
from ..support.text import name_eigenvalue, name_members
from .descent import Descent
from .local_minimum import Limit, Minimum, corrected, minimize
from .member_costs import slowest_rates
from .multistart import Race, Starts
from .objective import Objective, alone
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


class Coordinates(Protocol):
    """The way between the gains that are tuned and those that the user gets."""

    def to_user(self, K: np.ndarray) -> np.ndarray: ...
    def from_user(self, K: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Tuned:
    """A tuned gain in the user's terms. ``error`` is the relative size of the next step."""

    K: np.ndarray
    error: float
    converged: bool
    limit: Limit


@dataclass(frozen=True)
class Failure:
    """The gain that came nearest to being admissible."""

    K: np.ndarray

    def error(
        self, task: Task, coordinates: Coordinates, what: str, hints: list[str], further: str = ""
    ) -> NoStabilizingGainError:
        """Explain it, with ``hints``, or with ``further`` advice if a mode is out of reach."""
        rates = slowest_rates(task.channels, self.K)
        walls = Objective(task.guards, task.rate).member_values(self.K)
        resisting = np.flatnonzero(np.isinf(walls) | (rates == rates.min()))
        goal, hints = "stabilizes every member", [*hints, "pass a K0 of your own or more starts"]
        if task.rate:
            goal = f"gives every member the decay rate {task.rate:g}"
            hints.insert(min(1, len(hints) - 2), "lower decay_rate")
        advice = f"The search is local, so one may still exist: {', or '.join(hints)}."
        if task.unreachable:
            advice = f"Note that {task.unreachable[0]}: check A and B there.{further}"
        elif task.unseen:
            value, members = name_eigenvalue(task.unseen[0].eigenvalue), task.unseen[0].members
            advice = f"Note that no sensor sees the eigenvalue {value} of {name_members(members)}."
        return NoStabilizingGainError(
            f"the search found no {what} that {goal}. Under the best one (this error's K) the "
            f"slowest decay rate is {rates.min() + 0.0:.3g}, and it fails on "
            f"{name_members(resisting)}. {advice}",
            coordinates.to_user(self.K),
            resisting,
        )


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
    members, weights = sample(task.channels.weights, WIDE if task.quadratic else NARROW)
    part = task if len(members) == len(task.channels) else task.take(members, weights)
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
    values = task.objective.member_values(K)
    failed = np.setdiff1d(np.flatnonzero(np.isinf(values)), members)
    if failed.size:
        return failed[np.argsort(slowest_rates(task.channels.take(failed), K))]
    costly = np.flatnonzero((values > (1 + VIOLATION) * values[members].max()) & task.request.worst)
    return costly[np.argsort(-values[costly])]


def checked(
    task: Task,
    found: Minimum | Failure,
    coordinates: Coordinates,
    rivals: list[np.ndarray],
    price: Callable[[np.ndarray], float],
) -> Tuned | Failure:
    """Return a result in the user's terms that costs no more than any rival.

    The rivals are the user's gains, and ``price`` is an independent check of such a gain.
    """

    def confirmed(minimum: Minimum) -> Tuned:
        """Step back from a bound that the rounding of the user's gain would cross."""
        descents = minimum.descent, *minimum.safer
        results = [_in_user_terms(descent, minimum.limit, coordinates) for descent in descents]
        return next((result for result in results if price(result.K) < math.inf), results[0])

    result = found if isinstance(found, Failure) else confirmed(found)
    own = math.inf if isinstance(result, Failure) else price(result.K)
    rival = min(rivals, key=price, default=None)
    if rival is None or not price(rival) < own:
        return result
    result = confirmed(alone(minimize(task, coordinates.from_user(rival))))
    return replace(result, K=rival) if price(rival) < price(result.K) else result


def _in_user_terms(descent: Descent, limit: Limit, coordinates: Coordinates) -> Tuned:
    K, error = coordinates.to_user(descent.K), math.nan
    if descent.value < math.inf:
        error = relative(coordinates.to_user(descent.K + descent.step) - K, K)
    return Tuned(K, error, descent.converged, limit)
