"""Tune for any number of members, by working on those that matter.

This is the exchange method of semi-infinite programming (Hettich and Kortanek, 1993): solve on a
few members, add those that the solution serves worst, and solve again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..goals.goal import Goal
from .tuning_problem import TuningProblem


class Sampling(NamedTuple):
    """Up to ``direct`` members are tuned on directly. Of more, some are ``drawn`` at first.

    Each round then adds up to ``added`` others.
    """

    direct: int
    drawn: int
    added: int


#: For the cost of an LQR, and for goals that take longer.
WIDE, NARROW = Sampling(200, 100, 20), Sampling(20, 5, 3)
#: A member must cost this much more than the working set's worst to join it.
COSTLIER = 1 + 1e-9
#: The search may overrate a constraint by this part before it is corrected.
CALIBRATED = 1e-4
#: A constraint above this ratio is active: the search may aim a little below one.
ACTIVE = 0.999
#: Most rounds of verifying the constraints.
ROUNDS = 30


def sample(weights: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return the weights of a fixed, stratified draw of the members, with zero for the others."""
    if len(weights) <= sampling.direct:
        return weights
    strata = (np.arange(size := sampling.drawn) + np.random.default_rng(0).random(size)) / size
    drawn = np.searchsorted(np.cumsum(weights)[:-1], strata)
    return np.bincount(drawn, minlength=len(weights)) / size


@dataclass
class WorkingSet:
    """The members with a positive weight, and among them the ``constrained`` ones.

    The ratios of each of the ``goals`` on each member are multiplied by its ``corrections``.
    """

    whole: TuningProblem
    weights: np.ndarray
    constrained: np.ndarray
    goals: list[Goal]
    corrections: np.ndarray
    rounds: int = 0

    @classmethod
    def of(cls, whole: TuningProblem, weights: np.ndarray, constrained: np.ndarray) -> WorkingSet:
        """Begin with these members."""
        goals, empty = list(whole.request.constraints), np.zeros(0, dtype=int)
        chosen = cls(whole, weights, empty, goals, np.ones((len(goals), len(weights))))
        chosen._constrain(constrained)
        return chosen

    @property
    def members(self) -> np.ndarray:
        """Their indices."""
        return np.flatnonzero(self.weights)

    def problem(self) -> TuningProblem:
        """Return the problem on these members."""
        whole, members, constrained = self.whole, self.members, self.constrained
        plants = whole.plants
        if len(members) < len(self.weights):
            plants = plants.take(members, self.weights[members])
        apart = 0 < len(constrained) < len(members)
        return replace(
            whole,
            plants=plants,
            request=replace(whole.request, constraints=tuple(self.goals)),
            constrained=whole.plants.take(constrained) if apart else None,
            corrections=self.corrections[:, constrained],
        )

    def _add(self, members: np.ndarray) -> None:
        weights, new = self.weights.copy(), members[self.weights[members] == 0]
        weights[new] = self.whole.plants.weights[new]
        self.weights = weights

    def _constrain(self, members: np.ndarray) -> None:
        self.constrained = np.union1d(self.constrained, members)
        self._add(members)

    def add_violators(self, x: np.ndarray) -> bool:
        """Add members that x leaves unstable, or else that set the worst cost. Tell if any do."""
        whole, outside = self.whole, self.weights == 0
        if not outside.any():
            return False
        costs = (whole if whole.request.worst else whole.without_cost).member_costs(x)
        if (failed := np.flatnonzero(np.isinf(costs) & outside)).size:
            rates = replace(whole, plants=whole.plants.take(failed)).slowest_rates(x)
            added = failed[np.argsort(rates)]
        else:
            added = np.flatnonzero((costs > COSTLIER * costs[~outside].max()) & whole.request.worst)
            added = added[np.argsort(-costs[added])]
        self._add(added[: (WIDE if whole.coercive else NARROW).added])
        return bool(added.size)

    def correct(self, modelled: np.ndarray, verified: np.ndarray) -> bool:
        """Learn from the verified ratios on all members. Tell whether to tune again.

        ``modelled`` has the search's own, on the constrained members.
        """
        own, worst = verified[:, self.constrained], verified.max(axis=0)
        others = np.flatnonzero(worst > max(1.0, own.max()))
        own = np.array([goal.comparable(*rows) for goal, *rows in zip(self.goals, own, modelled)])
        true, believed, self.rounds = own.max(), modelled.max(), self.rounds + 1
        overrated = believed > max((1 + CALIBRATED) * true, ACTIVE)
        if not (others.size or overrated or believed <= 1 < true):
            return False
        if self.rounds >= ROUNDS or not np.isfinite(true + believed):
            return False
        known = (own > 0) & (modelled > 0)
        self.corrections[:, self.constrained] *= np.divide(own, modelled, 0 * own + 1, where=known)
        for index, goal in enumerate(self.goals):
            if (refined := goal.refined(self.corrections[index].max())) is not goal:
                self.goals[index], self.corrections[index] = refined, 1
        self._constrain(others[np.argsort(-worst[others])[: NARROW.added]])
        return True

    def enlarge(self) -> bool:
        """Go on to a wider sample, and from that to all members, as a mean cost needs."""
        if self.whole.request.worst or self.weights.all():
            return False
        members, everyone = self.members, self.whole.plants.weights
        wider = sample(everyone, WIDE)
        self.weights = everyone if self.weights[wider > 0].all() else wider
        self._add(members)
        return True
