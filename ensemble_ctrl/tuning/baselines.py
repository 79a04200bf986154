"""The gains from equations that a tuned gain must not lose to."""

from __future__ import annotations

import contextlib
from functools import cached_property

import numpy as np

from ..design.found_gain import FoundGain
from ..design.riccati_gains import averaged_gain, ensemble_gain, nominal_gain
from ..errors import EnsembleError
from ..problem.cost import Cost, is_singular
from ..problem.stack import Stack
from .initial_gains import CHEAP_STATES

#: The seconds of multiple precision that the ensemble gain is worth here.
CHEAP_SECONDS = 0.2


class Baselines:
    """The careful designs for some members, each left out if it does not exist."""

    def __init__(self, stack: Stack, cost: Cost) -> None:
        self.stack, self.cost = stack, cost

    @cached_property
    def _nominal(self) -> FoundGain | None:
        with contextlib.suppress(EnsembleError):
            return nominal_gain(self.stack, self.cost)
        return None

    @property
    def cost_to_go(self) -> np.ndarray | None:
        """The mean plant's Riccati solution; for a fuller Q if ours overlooks a marginal mode."""
        found, cost = self._nominal, self.cost
        if found is None and is_singular(cost.joint):
            full = Cost(cost.Q + np.eye(self.stack.n), cost.R, cost.N)
            found = Baselines(self.stack, full)._nominal
        return None if found is None else found.riccati

    def gains(self, *, every: bool) -> list[np.ndarray]:
        """Return the mean plant's gain, and if ``every`` also those that solve for each member."""
        stack, found = self.stack, [self._nominal]
        if every and len(stack) > 1:
            with contextlib.suppress(EnsembleError):
                found.append(averaged_gain(stack, self.cost))
            with contextlib.suppress(EnsembleError):
                if len(stack) * stack.n <= CHEAP_STATES:
                    found.append(ensemble_gain(stack, self.cost, seconds=CHEAP_SECONDS))
        return [design.K for design in found if design]
