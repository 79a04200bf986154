"""Some goals of a diagram as one `Goal` of the tuner: the largest of their values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.reports.report import Report
from ..plants.closed_loops import ClosedLoops, Terms
from ..plants.diagram_loops import DiagramLoops, PathPlants
from .diagram_goal import DiagramGoal
from .goal import Goal
from .goal_report import AT_LIMIT, GoalReport

#: The most by which one round tightens a limit, since a verified figure may have jumped past it.
TIGHTENING = 1.01


@dataclass(frozen=True)
class Largest(Goal):
    """The goals by their numbers. `DiagramGoal._evaluate` explains ``exact``."""

    goals: dict[int, DiagramGoal]
    exact: bool = False
    #: For a constraint, a factor on the search's ratios.
    reserve: float | None = None
    #: For a constraint, the largest value that it allows.
    limit: float = 1.0

    def evaluate(self, loops: ClosedLoops) -> Terms:
        loops, found = loops.require(DiagramLoops), list[Terms]()
        for index, goal in self.goals.items():
            if loops.plants.paths[index].chosen.any():
                found += self._terms(index, goal, loops)
        # One piece is zero, so that there is one, and no cost is negative.
        none = np.zeros((len(loops.x), len(loops.plants.weights), 1))
        none[~loops.admissible] = np.inf
        found.append(Terms(none, np.zeros((*none.shape, loops.x.shape[1]))))
        values, gradients, _, smooth, accuracy, margin = zip(*found)
        ratios = np.nan_to_num(np.concatenate(values, axis=2), nan=np.inf, posinf=np.inf)
        ratios[(ratios > 1) & (ratios < AT_LIMIT)] = 1
        slopes = np.nan_to_num(np.concatenate(gradients, axis=2), posinf=0, neginf=0)
        terms = Terms(ratios, slopes, None, all(smooth), max(accuracy), max(margin))
        if self.reserve is None:
            return terms
        return terms.times(self.reserve / self.limit).mapped(_steeper)

    def _terms(self, index: int, goal: DiagramGoal, loops: DiagramLoops) -> list[Terms]:
        """Evaluate a goal once for all members, or else once for each of its distinct limits."""

        def on(path: PathPlants, form: DiagramGoal) -> list[Terms]:
            return list(map(path.spread, form._evaluate(loops.along(path), self.exact)))

        whole = loops.plants.paths[index]
        if not goal._results:
            return on(whole, goal)
        if (factors := self._factors[index]) is not None:
            factors = factors[goal._result_of[whole.members]].T
            return [terms.times(each) for terms, each in zip(on(whole, goal._form(0)), factors)]
        paths = (
            (whole.only(mask & whole.chosen), form) for form, mask in goal._groups(whole.members)
        )
        return list(
            map(_summed, zip(*(on(path, form) for path, form in paths if path.chosen.any())))
        )

    @cached_property
    def _factors(self) -> dict[int, np.ndarray | None]:
        """For each goal, the factors of its forms on the terms of the first, if there are such."""
        found = {}
        for index, goal in self.goals.items():
            keys, factors = zip(*(form._proportions() for form in goal._forms))
            found[index] = np.divide(factors, factors[0]) if len(set(keys)) == 1 else None
        return found

    def verify(self, report: Report) -> np.ndarray:
        assert isinstance(report, GoalReport)
        return report.values[list(self.goals)].max(axis=0)

    def comparable(self, verified: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """The two agree only on which side of one they are."""
        missed = (verified > 1) & (modelled <= 1)
        return np.where(missed, np.minimum(verified, TIGHTENING), modelled)


def _summed(parts: Sequence[Terms]) -> Terms:
    """Join the terms of groups of members, each of which is zero on the others."""
    if len(parts) == 1:
        return parts[0]
    widest = max(parts, key=lambda each: each.values.shape[2])
    values, gradients = np.zeros_like(widest.values), np.zeros_like(widest.gradients)
    for each in parts:
        values[:, :, : each.values.shape[2]] += each.values
        gradients[:, :, : each.values.shape[2]] += each.gradients
    return widest._replace(values=values, gradients=gradients)


def _steeper(ratios: np.ndarray) -> np.ndarray:
    """Let a violation grow as its cube, so that no fall of the cost outweighs a large one."""
    return np.where(ratios > 1, (ratios**3 + 2) / 3, ratios)
