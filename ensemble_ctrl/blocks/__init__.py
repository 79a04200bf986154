"""The tunable blocks of a diagram. The tuner sees any controller as a `block.Block`."""

from ..systems.fixed_block import FixedBlock
from .custom import Custom
from .dynamic import Dynamic
from .gain import Gain
from .parameter import Free
from .pid import PID
from .schedules.scheduled_block import ScheduledBlock

__all__ = ["PID", "Custom", "Dynamic", "FixedBlock", "Free", "Gain", "ScheduledBlock"]
