"""Any controller of a fixed order, for the least norm. It starts from the members' own.

No controller serves a family better than a member's own serves that member, so one that reaches
this bound needs no search. For small members the orders are tuned one after another from zero. Each
result is a start for the next, and an upper bound on its cost.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..blocks.free_entries import FreeEntries
from ..blocks.structure import Structure
from ..goals.norms import Norm
from ..optimize.multistart import Starts
from ..optimize.objective import Attempt
from ..problem.signal_units import ScaledPlant
from ..riccati.member_controllers import Synthesis, h2_controller
from .feedback_scaling import posed, scaling_of
from .request import Request
from .starts.controllers import (
    WEAK_COUPLING,
    equilibrated,
    extended,
    own_controllers,
    random_controllers,
    reduced,
    typical_members,
)
from .starts.low_gain import low_gains
from .tuner import Tuned, Tuner
from .tuning_problem import TuningProblem
from .verifier import Verifier

#: The highest order, and the most states of a member, up to which the lower orders are tuned first.
LOWER_ORDERS, LOWER_STATES = 8, 16
#: The share of the usual work that is spent on stabilizing by an order below the one asked for.
LOWER_SHARE = 0.05
#: Gains meet a steep barrier at this multiple of what a member's own controller needs.
CEILING = 1e2
#: A norm this small, relative to the members' responses, is zero but for rounding.
CANCELLED = 1e-11
#: A norm this near to the lower bound has reached it. The two differ by rounding.
REACHED = 1 + 1e-4


@dataclass(frozen=True)
class OrderTuner:
    """Members, and the norm that is minimized on them."""

    scaled: ScaledPlant
    norm: Norm
    #: Whether the result only starts another search. A controller at the bound would not do for
    #: that: its poles are too far apart, and its singular values all tie.
    is_start: bool = False

    def tune(
        self,
        verifier: Verifier,
        order: int,
        allowed: Structure,
        given: list[np.ndarray],
        lower: bool,
    ) -> Tuned:
        """Return the best controller found, after the ``lower`` orders if so asked.

        The ``given`` system matrices are of that order or lower.
        """
        if (block := self._block(allowed, order)) is None:
            raise ValueError(_INFINITE if order else _INFINITE_STATIC)
        if optimal := self._solved(block, verifier, given):
            return optimal
        quick = replace(verifier, request=replace(verifier.request, starts=0))
        blocks = [self._block(allowed.leading(q, order), q) for q in range(order)]
        if lower and allowed.plain and self.scaled.plant.n <= LOWER_STATES:
            best: list[np.ndarray] = []
            for each in filter(None, blocks[: LOWER_ORDERS + 1]):
                result = self._tuned(each, quick, best, LOWER_SHARE)[1]
                best = [result.matrix] if isinstance(result, Tuned) else best
            given = given + best
        tuner, result = self._tuned(block, verifier, given)
        if not (_accepted(verifier, result) or tuner.fixed_modes(result.x)):
            tried = blocks[: LOWER_ORDERS + 1] if quick.request.constraints else blocks
            for each in filter(None, tried):
                fitting = [K for K in given if len(K) <= len(each.allowed.free)]
                found = self._tuned(each, quick, fitting)[1]
                if isinstance(found, Tuned) and _accepted(verifier, found):
                    tuner, result = self._tuned(block, verifier, [found.matrix])
                    break
        if isinstance(result, Attempt):
            hints = ["raise order", "measure more", "split the family"]
            raise tuner.failure(result, f"controller of order {order}", hints)
        return result

    def went_on(
        self, verifier: Verifier, order: int, allowed: Structure, start: np.ndarray
    ) -> Tuned | None:
        """Return `Tuner.went_on` from a controller of that order."""
        if (block := self._block(allowed, order)) is None:
            return None
        (known,) = self._candidates(block, self._scaled(block, [start]), verifier.request.rate)
        return self._tuner(block, verifier, Starts([known.x])).went_on(known)

    def _solved(
        self, block: FreeEntries, verifier: Verifier, given: list[np.ndarray]
    ) -> Tuned | None:
        """Return a member's own controller if it reaches the bound, or a better ``given`` one."""
        if block.order < self.scaled.plant.n or not block.allowed.plain:
            return None
        if not (bound := self._bound(verifier.request)):
            return None
        own = [equilibrated(K, self.scaled.plant.n) for K in self._optimal if K is not None]
        found = self._candidates(block, self._scaled(block, given) + own, verifier.request.rate)
        best = min(found, key=lambda each: verifier.objective(each.matrix))
        units = self.scaled.norm**self.norm.criterion.power
        reached = verifier.objective(best.matrix) <= REACHED * bound * units
        return replace(best, converged=True) if reached else None

    def _block(self, allowed: Structure, order: int) -> FreeEntries | None:
        """Return the scaled block, or None if every such controller has an infinite norm."""
        block = FreeEntries(allowed, order).scaled(scaling_of(self.scaled, order))
        structure = self.norm.finite(block.structure, self.scaled, order)
        if structure is None or not structure.free.any():
            return None
        block.structure = structure
        return block

    def _tuned(
        self, block: FreeEntries, verifier: Verifier, given: list[np.ndarray], share: float = 1.0
    ) -> tuple[Tuner, Tuned | Attempt]:
        scaled, order, rate = self.scaled, block.order, verifier.request.rate
        bound = self._bound(verifier.request) if order else 0.0
        known = self._scaled(block, given)
        if not any(verifier.unconstrained.objective(K) < np.inf for K in given):
            known += low_gains(scaled.plant, block.structure.free[order:, order:])
        random = map(block.parameters, random_controllers(scaled, order))
        starts = Starts(self._starts(block, known, rate), random, bound, order > 0, share)
        tuner = self._tuner(block, verifier, starts)
        return tuner, tuner.no_worse_than(self._candidates(block, known, rate), tuner.tune())

    def _tuner(self, block: FreeEntries, verifier: Verifier, starts: Starts) -> Tuner:
        floor = (CANCELLED * min(1.0, self.scaled.open_loop or 1.0)) ** self.norm.criterion.power
        plants = posed(self.scaled, block, self._ceiling)
        problem = TuningProblem.of(plants, block, verifier, floor=max(floor, starts.bound))
        return Tuner(problem, verifier, lambda _: starts)

    def _scaled(self, block: FreeEntries, given: list[np.ndarray]) -> list[np.ndarray]:
        m = len(self.scaled.controls)
        known = [scaling_of(self.scaled, len(K) - m).from_user(K) for K in given]
        return [equilibrated(K, len(K) - m) for K in known] if block.allowed.plain else known

    def _candidates(self, block: FreeEntries, known: list[np.ndarray], rate: float) -> list[Tuned]:
        """Return scaled controllers at the block's order, with their loops unchanged."""
        points = (block.parameters(extended(K, self.scaled, block.order, rate)) for K in known)
        return [Tuned(x, block.matrix(x)) for x in points]

    def _starts(self, block: FreeEntries, known: list[np.ndarray], rate: float) -> list[np.ndarray]:
        """Bring the known controllers, and the members' own, to the block's order."""
        (m, p), order = self.scaled.plant.gain_shape, block.order
        zero = [] if known else [np.zeros((m, p))]
        direct = bool(block.structure.free[order:, order:].any())
        gains = [
            reduced(K, len(K) - m, order, direct=direct)
            if len(K) - m >= order
            else extended(K, self.scaled, order, rate, WEAK_COUPLING)
            for K in (*known, *(self._own if order else self._own_h2), *zero)
        ]
        return list(map(block.parameters, gains))

    @cached_property
    def _own_h2(self) -> list[np.ndarray]:
        """Some members' H2 controllers. They take no bisection, and will do for a static gain."""
        return own_controllers(self.scaled, h2_controller, self._optimal_h2)

    @cached_property
    def _own(self) -> list[np.ndarray]:
        if (method := self.norm.criterion.synthesis) is h2_controller:
            return self._own_h2
        return own_controllers(self.scaled, method, self._optimal)

    def _synthesized(self, method: Synthesis) -> list[np.ndarray | None]:
        """Return the optimal controller of each of the `typical_members` that is regular."""
        return [method(one, self.scaled.frequency) for one in typical_members(self.scaled.plant)]

    @cached_property
    def _optimal_h2(self) -> list[np.ndarray | None]:
        return self._synthesized(h2_controller)

    @cached_property
    def _optimal(self) -> list[np.ndarray | None]:
        method = self.norm.criterion.synthesis
        return self._optimal_h2 if method is h2_controller else self._synthesized(method)

    @cached_property
    def _optima(self) -> np.ndarray:
        """Their costs, and zero for the others."""
        plant, frequency = self.scaled.plant, self.scaled.frequency
        costs = [
            0 if K is None else self.norm.criterion.norms(one.with_states(plant.n, frequency), K)[0]
            for one, K in zip(typical_members(plant), self._optimal)
        ]
        return np.nan_to_num(costs, posinf=0)

    def _bound(self, request: Request) -> float:
        """Return a cost below which no controller goes."""
        if self.is_start or not (request.worst or len(self.scaled.plant) == 1):
            return 0.0
        return float(self._optima.max())

    @cached_property
    def _ceiling(self) -> float:
        """Far above the gentlest of the members' own controllers, and any of a regular problem."""
        needed = min((np.abs(K).max() for K in self._own_h2), default=1.0)
        regular = self._optimal_h2[0]
        return CEILING * float(max(1.0, needed, 0.0 if regular is None else np.abs(regular).max()))


def _accepted(verifier: Verifier, result: Tuned | Attempt) -> bool:
    return isinstance(result, Tuned) and verifier.objective(result.matrix) < np.inf


_INFINITE = (
    "the H2 norm is infinite under every controller, because w reaches z directly (D11 is not "
    "zero). Give that disturbance or error a strictly proper weight, or use tune_hinf"
)
_INFINITE_STATIC = (
    "at order 0 the H2 norm is infinite: w reaches z directly, through D11 or as sensor noise "
    "through any static gain. Use order=1 or more, which filters the noise, or tune_hinf"
)
