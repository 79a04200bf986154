"""The norms of the closed loop from the disturbances w to the errors z."""

from dataclasses import dataclass, field

import numpy as np

from ..analysis.reports.norm_criteria import H2Criterion, HinfCriterion, NormCriterion
from ..analysis.reports.report import Criterion, Report
from ..blocks.direct_path import without_direct_path
from ..blocks.structure import Structure
from ..plants.closed_loops import ClosedLoops, Terms
from ..plants.state_space import StateSpaceLoops
from ..problem.signal_units import ScaledPlant
from .goal import Goal


class Norm(Goal):
    """A norm that reports compute by their ``criterion``."""

    criterion: NormCriterion

    def verify(self, report: Report) -> np.ndarray:
        return report._by(self.criterion).cost

    def finite(self, structure: Structure, scaled: ScaledPlant, order: int) -> Structure | None:
        """Restrict the scaled controllers to those with a finite norm; None if there are none."""
        return structure


@dataclass(frozen=True)
class H2Norm(Norm):
    """The squared H2 norm, which is the variance of z under white noise."""

    criterion: NormCriterion = field(default_factory=H2Criterion)
    expense = 1.0

    def evaluate(self, loops: ClosedLoops) -> Terms:
        return loops.require(StateSpaceLoops).squared_h2_norm

    def finite(self, structure: Structure, scaled: ScaledPlant, order: int) -> Structure | None:
        if (plant := scaled.plant).dt:
            return structure
        structure = without_direct_path(structure, plant)
        remains = plant.direct_path(structure.held[order:, order:]).any()
        return None if remains or not structure.free.any() else structure


@dataclass(frozen=True)
class HinfNorm(Norm):
    """The H-infinity norm, which is the peak gain over frequency."""

    criterion: NormCriterion = field(default_factory=HinfCriterion)

    def evaluate(self, loops: ClosedLoops) -> Terms:
        return loops.require(StateSpaceLoops).hinf_norm


@dataclass(frozen=True)
class QuadraticCost(Goal):
    """The cost of an LQR. It is the squared H2 norm of `GeneralizedPlant.quadratic`."""

    criterion: Criterion
    expense = 1.0

    def evaluate(self, loops: ClosedLoops) -> Terms:
        return loops.require(StateSpaceLoops).squared_h2_norm

    def verify(self, report: Report) -> np.ndarray:
        return report._by(self.criterion).cost
