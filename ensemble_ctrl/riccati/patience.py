"""A limit on the work of multiple precision. It counts operations, so that refusals repeat."""

from __future__ import annotations

import math
from dataclasses import dataclass

#: A doubling takes this many seconds times ``states^2.5 * bits * (1 + bits / LONG_BITS)``: a fit,
#: good to about a third, from 50 to 200 states and 100 to 2,000 bits on the benchmark machine.
STEP_SECONDS, LONG_BITS = 1e-8, 2500


def seconds(states: int, bits: int) -> float:
    """Forecast the time of one doubling."""
    return STEP_SECONDS * states**2.5 * bits * (1 + bits / LONG_BITS)


@dataclass
class Patience:
    """The seconds that all the solves for one gain may take, and those that they have taken."""

    limit: float = math.inf
    spent: float = 0.0

    def allows(self, forecast: float) -> bool:
        """Tell whether so many more seconds are within the limit."""
        return self.spent + forecast <= self.limit
