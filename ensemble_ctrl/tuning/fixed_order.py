"""Any controller of a fixed order, for the least norm. It starts from the members' own.

The orders are tuned one after another from zero. Each result is a start for the next, and an upper
bound on its cost, so that a higher order never costs more.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..blocks.free_entries import FreeEntries
from ..blocks.structure import Structure, make_structure
from ..goals.norms import Norm
from ..optimize.multistart import Starts
from ..optimize.objective import Attempt, Escape
from ..problem.signal_units import ScaledPlant
from ..riccati.member_controllers import h2_controller
from .feedback_scaling import posed, scaling_of
from .starts.controllers import (
    WEAK_COUPLING,
    equilibrated,
    extended,
    own_controllers,
    random_controllers,
    reduced,
)
from .tuner import Tuned, Tuner
from .tuning_problem import TuningProblem
from .verifier import Verifier

#: The highest order, and the most states of a member, up to which the lower orders are tuned first.
LOWER_ORDERS, LOWER_STATES = 8, 30
#: The share of the usual work that is spent on stabilizing by an order below the one asked for.
LOWER_SHARE = 0.2
#: Gains meet a steep barrier at this multiple of what a member's own controller needs.
CEILING = 1e2
#: A norm this small, relative to the members' responses, is zero but for rounding.
CANCELLED = 1e-11


@dataclass(frozen=True)
class OrderTuner:
    """Members, and the norm that is minimized on them."""

    scaled: ScaledPlant
    norm: Norm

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
        (m, p), n, request = self.scaled.plant.gain_shape, self.scaled.plant.n, verifier.request
        solved = order >= n and not (request.rate or request.constraints) and self._optimum > 0
        if lower and allowed.plain and n <= LOWER_STATES and not solved:
            best: list[np.ndarray] = []
            quick = replace(verifier, request=replace(request, starts=0))
            for q in range(min(order, LOWER_ORDERS + 1)):
                if block := self._block(make_structure(None, None, (q + m, q + p)), q):
                    result = self._tuned(block, quick, best, LOWER_SHARE)[1]
                    best = [result.matrix] if isinstance(result, Tuned) else best
            given = given + best
        if (block := self._block(allowed, order)) is None:
            raise ValueError(_INFINITE if order else _INFINITE_STATIC)
        optimal = self._own[:1] if solved else None
        tuner, result = self._tuned(block, verifier, given, optimal=optimal)
        if isinstance(result, Attempt):
            hints = ["raise order", "measure more", "split the family"]
            raise tuner.failure(result, f"controller of order {order}", hints)
        if result.escape is Escape.INFINITY and allowed.plain and solved:
            return replace(result, escape=None)  # the gain may be high, but this is the optimum
        return result

    def _block(self, allowed: Structure, order: int) -> FreeEntries | None:
        """Return the scaled block, or None if every such controller has an infinite norm."""
        block = FreeEntries(allowed, order).scaled(scaling_of(self.scaled, order))
        if (structure := self.norm.finite(block.structure, self.scaled, order)) is None:
            return None
        block.structure = structure
        return block

    def _tuned(
        self,
        block: FreeEntries,
        verifier: Verifier,
        given: list[np.ndarray],
        share: float = 1.0,
        optimal: list[np.ndarray] | None = None,
    ) -> tuple[Tuner, Tuned | Attempt]:
        scaled, order, rate = self.scaled, block.order, verifier.request.rate
        m, floor = len(scaled.controls), CANCELLED * min(1.0, scaled.open_loop or 1.0)
        plants = posed(scaled, block, self._ceiling)
        problem = TuningProblem.of(plants, block, verifier, floor=floor**self.norm.criterion.power)
        known = [scaling_of(scaled, len(K) - m).from_user(K) for K in given]
        known = [equilibrated(K, len(K) - m) for K in known] if block.allowed.plain else known
        random = map(block.parameters, random_controllers(scaled, order))
        starts = Starts(self._starts(block, known, rate), random, self._optimum, order > 0, share)
        tuner = Tuner(problem, verifier, lambda _: starts)
        exact = (extended(K, scaled, order, rate) for K in known + (optimal or []))
        candidates = [Tuned(x, block.matrix(x)) for x in map(block.parameters, exact)]
        return tuner, tuner.no_worse_than(candidates, tuner.tune())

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
        return own_controllers(self.scaled, h2_controller)

    @cached_property
    def _own(self) -> list[np.ndarray]:
        method = self.norm.criterion.synthesis
        return self._own_h2 if method is h2_controller else own_controllers(self.scaled, method)

    @cached_property
    def _optimum(self) -> float:
        return self.norm.optimum(self.scaled)

    @cached_property
    def _ceiling(self) -> float:
        """Far above the gentlest of the members' own controllers, and any of a regular problem."""
        needed = min((np.abs(K).max() for K in self._own_h2), default=1.0)
        regular = h2_controller(self.scaled.plant.take(slice(1)), self.scaled.frequency)
        return CEILING * float(max(1.0, needed, 0.0 if regular is None else np.abs(regular).max()))


_INFINITE = (
    "the H2 norm is infinite under every controller, because w reaches z directly (D11 is not "
    "zero). Give that disturbance or error a strictly proper weight, or use tune_hinf"
)
_INFINITE_STATIC = (
    "at order 0 the H2 norm is infinite: w reaches z directly, through D11 or as sensor noise "
    "through any static gain. Use order=1 or more, which filters the noise, or tune_hinf"
)
