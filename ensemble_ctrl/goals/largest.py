"""Some goals of a diagram as one `Goal` of the tuner: the largest of their values."""

from dataclasses import dataclass

import numpy as np

from ..analysis.reports.report import Report
from ..plants.closed_loops import ClosedLoops, Terms
from ..plants.diagram_loops import DiagramLoops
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

    def evaluate(self, loops: ClosedLoops) -> Terms:
        loops, found = loops.require(DiagramLoops), list[Terms]()
        for index, goal in self.goals.items():
            if (path := loops.plants.paths[index]).chosen.any():
                found += map(path.spread, goal._evaluate(loops.along(path), self.exact))
        # One piece is zero, so that there is one, and no cost is negative.
        none = np.zeros((len(loops.x), len(loops.plants.weights), 1))
        none[~loops.admissible] = np.inf
        found.append(Terms(none, np.zeros((*none.shape, loops.x.shape[1]))))
        values, gradients, _, smooth, accuracy, margin = zip(*found)
        ratios = np.nan_to_num(np.concatenate(values, axis=2), nan=np.inf, posinf=np.inf)
        ratios[(ratios > 1) & (ratios < AT_LIMIT)] = 1
        slopes = np.nan_to_num(np.concatenate(gradients, axis=2), posinf=0, neginf=0)
        terms = Terms(ratios, slopes, None, all(smooth), max(accuracy), max(margin))
        return terms if self.reserve is None else terms.times(self.reserve).mapped(_steeper)

    def verify(self, report: Report) -> np.ndarray:
        assert isinstance(report, GoalReport)
        return report.values[list(self.goals)].max(axis=0)

    def comparable(self, verified: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """The two agree only on which side of one they are."""
        missed = (verified > 1) & (modelled <= 1)
        return np.where(missed, np.minimum(verified, TIGHTENING), modelled)


def _steeper(ratios: np.ndarray) -> np.ndarray:
    """Let a violation grow as its cube, so that no fall of the cost outweighs a large one."""
    return np.where(ratios > 1, (ratios**3 + 2) / 3, ratios)
