"""The goals of a diagram. The tuner sees any cost or constraint as a `goal.Goal`."""

from .loop_margins import LoopMargins
from .peak_gain import Mu, PeakGain
from .pole_region import Poles
from .transients import Impulse, Step
from .variance import Variance

__all__ = ["Impulse", "LoopMargins", "Mu", "PeakGain", "Poles", "Step", "Variance"]
