"""The goals of a diagram. The tuner sees any cost or constraint as a `goal.Goal`."""

from .loop_margins import LoopMargins
from .peak_gain import PeakGain
from .pole_region import Poles
from .transients import Impulse, Step
from .variance import Variance

__all__ = ["Impulse", "LoopMargins", "PeakGain", "Poles", "Step", "Variance"]
