"""The gains from equations: a tuned gain starts from them, and must not lose to them."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...design.found_gain import FoundGain
from ...design.riccati_gains import averaged_gain, ensemble_gain, nominal_gain
from ...errors import EnsembleError
from ...numerics.linalg import weighted_sum
from ...optimize.multistart import WIDTH
from ...problem.cost import Cost, is_singular
from ...problem.stack import Stack, is_shared
from ...riccati import choice
from ...riccati.equation import Problem
from ...riccati.member_lqr import own_lqr

#: Extended states up to which the ensemble gain is cheap enough to try.
CHEAP_STATES = 60
#: The seconds of multiple precision that the ensemble gain is worth here.
CHEAP_SECONDS = 0.2


class Baselines:
    """The designs for some members, quick or careful, each left out if it does not exist."""

    def __init__(self, stack: Stack, cost: Cost) -> None:
        self.stack, self.cost = stack, cost
        self.cheap = len(stack) * stack.n <= CHEAP_STATES

    @cached_property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """The gains and cost matrices of the mean plant and then the members, with gaps of NaN."""
        stack, mean = self.stack, self.stack.mean()
        if len(stack) == 1:
            K, X = own_lqr(stack, self.cost, thorough=False)
            return K[[0, 0]], X[[0, 0]]
        A, B = np.concatenate([mean.A, stack.A]), np.concatenate([mean.B, stack.B])
        both = Stack(A, B, A[:, :0], B[:, :0], np.ones(len(A)), stack.dt)
        return own_lqr(both, self.cost, thorough=False)

    @property
    def complete(self) -> bool:
        """Whether every quick solution was confirmed."""
        return bool(np.isfinite(self.own[0]).all())

    @cached_property
    def _nominal(self) -> FoundGain | None:
        with contextlib.suppress(EnsembleError):
            return nominal_gain(self.stack, self.cost)
        return None

    @property
    def cost_to_go(self) -> np.ndarray | None:
        """The mean plant's Riccati solution; for a fuller Q, if ours overlooks a marginal mode."""
        if np.isfinite(X := self.own[1][0]).all():
            return X
        if not (found := self._nominal) and is_singular((cost := self.cost).joint):
            found = Baselines(self.stack, replace(cost, Q=cost.Q + np.eye(self.stack.n)))._nominal
        return found.riccati if found else None

    @cached_property
    def quick(self) -> list[np.ndarray]:
        """The gains of `careful`, for a fraction of the time, with NaN or less accuracy."""
        stack, own = self.stack, self.own[0]
        gains = [own[0], weighted_sum(stack.weights, own[1:])]
        if len(stack) > 1 and self.cheap:
            problem = Problem.balanced(stack.merged()[0], self.cost)
            if solution := choice.first_of(problem, ["sb02md"])[0]:
                gains.append(solution.K * problem.units.gain)
        return gains

    def starts(self) -> list[np.ndarray]:
        """Return the `quick` gains, members' own, and others that often stabilize."""
        stack, own = self.stack, self.own[0][1:]
        gains = [*self.quick, *own[:: -(-len(own) // WIDTH)]]
        if not is_shared(stack.B):  # the gain that makes the closed loops most alike
            A, B = ((M - M.mean(axis=0)).reshape(-1, M.shape[2]) for M in (stack.A, stack.B))
            gains.append(np.linalg.lstsq(B, A)[0])
        return [K for K in (*gains, np.zeros(own.shape[1:])) if np.isfinite(K).all()]

    def careful(self, *, every: bool) -> list[np.ndarray]:
        """Return the mean plant's gain, and if ``every`` also those that solve for each member."""
        stack, found = self.stack, [self._nominal]
        if every and len(stack) > 1:
            with contextlib.suppress(EnsembleError):
                found.append(averaged_gain(stack, self.cost))
            with contextlib.suppress(EnsembleError):
                if self.cheap:
                    found.append(ensemble_gain(stack, self.cost, seconds=CHEAP_SECONDS))
        return [design.K for design in found if design]
