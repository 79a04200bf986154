"""Plants, a block and goals, as the `Problem` that the optimizer solves.

The domain holds the parameters under which every pole decays faster than the request's rate. The
pieces of the cost are each member's, or their weighted mean.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..blocks.block import Block
from ..numerics.spectrum import ROUNDING
from ..optimize.bfgs import Inverse
from ..optimize.objective import MARGIN, Attempt, Escape, Evaluation, Objective, Pieces, Search
from ..plants.closed_loops import ClosedLoops, Plants, Terms
from ..plants.state_space import StateSpaceLoops, StateSpacePlants
from .fixed_modes import FixedModes
from .request import Request
from .stabilization import CLEARANCE, stabilize
from .verifier import Verifier

#: The `Plants.entries` whose Lyapunov equations are as much work as the rest of an iteration.
UNIT_OF_WORK = 500
#: The minima escape if weakening the barrier moves a pole, or the gain, by this factor.
ESCAPING = 3.0


@dataclass(frozen=True, eq=False)
class TuningProblem:
    """`Problem` documents what the optimizer calls. ``cost`` is a goal's `Goal.evaluate`."""

    plants: Plants
    block: Block
    cost: Callable[[ClosedLoops], Terms]
    expense: float
    request: Request
    #: Whether the cost weighs every input of a static gain, as an LQR's does.
    coercive: bool = False
    #: The cost that counts as zero: a disturbance is then cancelled.
    floor: float = 0.0
    #: The members on which the constraints are evaluated, if not all, and factors on their ratios.
    constrained: Plants | None = None
    corrections: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        plants: Plants,
        block: Block,
        verifier: Verifier,
        coercive: bool = False,
        floor: float = 0.0,
    ) -> TuningProblem:
        """Return the problem whose result the verifier checks."""
        goal = verifier.cost
        return cls(plants, block, goal.evaluate, goal.expense, verifier.request, coercive, floor)

    def loops(self, x: np.ndarray, shifts: Sequence[float | np.ndarray] = (0.0,)) -> ClosedLoops:
        """Return the loops at the rows of x. A shift lowers the rate, and may differ by member."""
        if not self.request.rate and all(isinstance(each, float) and not each for each in shifts):
            return self.plants.close(self.block, x)
        rates = np.full((len(x), len(self.plants.weights)), self.request.rate)
        for row, shift in zip(rates, shifts):
            row -= shift
        return self.plants.close(self.block, x, rates if rates.any() else None)

    def constraints(self, loops: ClosedLoops) -> list[Terms]:
        """Return the corrected ratios of each constraint."""
        goals = self.request.constraints
        loops = loops.on(self.constrained or self.plants)
        factors = np.ones(len(goals)) if self.corrections is None else self.corrections
        return [goal.evaluate(loops).times(each) for goal, each in zip(goals, factors)]

    def ratios(self, x: np.ndarray) -> np.ndarray:
        """Return them at one point, for each constraint and constrained member."""
        with np.errstate(all="ignore"):
            terms = self.constraints(self.loops(x[None]))
        return np.array([each.values[0].max(axis=1) for each in terms])

    def evaluate(self, x: np.ndarray, shifts: Sequence[float | np.ndarray]) -> Evaluation:
        """Evaluate the rows of x."""
        cost, constraints = self.cost(loops := self.loops(x, shifts)), None
        cost = cost if self.request.worst else cost.mean(self.plants.weights)
        smooth, accuracy, margin = cost.smooth, cost.accuracy, 0.0
        if self.request.constraints:
            terms = self.constraints(loops)
            constraints = Pieces(*map(np.hstack, zip(*(each.pieces for each in terms))))
            smooth = smooth and all(each.smooth for each in terms)
            accuracy = max(accuracy, *(each.accuracy for each in terms))
            margin = max(each.margin for each in terms)

        def metric(point: int, weights: np.ndarray, mu: float) -> Inverse:
            return loops.metric(point, cost, weights, mu)

        return Evaluation(
            cost.pieces, constraints, loops.barrier(), metric, smooth, accuracy, margin
        )

    def member_costs(self, x: np.ndarray) -> np.ndarray:
        """Return each member's cost at one point; but if any is unstable, inf for those."""
        members, costs = np.arange(len(self.plants.weights)), []
        with np.errstate(all="ignore"):
            for some in np.array_split(members, 1 + len(members) // 1000):
                loops = replace(self, plants=self.plants.take(some)).loops(x[None])
                values = self.cost(loops).values[0].max(axis=1)
                values = values if loops.admissible[0] else 0
                costs.append(np.where(loops.stable[0], values, np.inf))
        return np.concatenate(costs)

    def slowest_rates(self, x: np.ndarray) -> np.ndarray:
        """Return each member's slowest decay rate at one point."""
        return self.plants.close(self.block, x[None]).decay_rates[0].min(axis=1)

    def is_interior(self, x: np.ndarray) -> bool:
        """Rounding may make a pole on the boundary look stable, and no descent can leave it."""
        return not self.plants.shiftable or self.slowest_rates(x).min() > ROUNDING * self._speed

    def restore(self, x: np.ndarray, evaluations: float, gently: bool) -> Search[Attempt]:
        """Make a start stabilizing, if the members can be shifted."""
        if (models := self.plants.models) is None:
            return Attempt(x, -np.inf)
        if models is not self.plants:
            return (yield from self.on_models.restore(x, evaluations, False))
        relaxed = Objective(self._discounted if gently else self._regulated)
        rates, rate = self.slowest_rates, self.request.rate
        return (yield from stabilize(relaxed, x, rates, rate, self._speed, evaluations, gently))

    @cached_property
    def _speed(self) -> float:
        """The rate of the members' fastest motion, or the one that is asked of them."""
        loop = self.plants.loop
        return max(np.abs(loop.poles - loop.discrete).max() / loop.period, self.request.rate) or 1.0

    @cached_property
    def on_models(self) -> TuningProblem:
        """The same on `Plants.models`."""
        assert self.plants.models
        return replace(self, plants=self.plants.models, constrained=None)

    @cached_property
    def _discounted(self) -> TuningProblem:
        """The same cost on shifted members, without the constraints."""
        assert isinstance(self.plants, StateSpacePlants)
        plants = replace(self.plants, discounted=True)
        return replace(self, plants=plants, request=self.request.unconstrained, floor=0.0)

    @cached_property
    def _regulated(self) -> TuningProblem:
        """The regulation cost of shifted members, which needs no barrier beside it."""
        assert isinstance(self.plants, StateSpacePlants)
        plants = replace(self.plants, has_barrier=False)
        return replace(self._discounted, plants=plants, cost=_regulation_cost)

    @cached_property
    def without_cost(self) -> TuningProblem:
        """The constraints alone. It is solved as soon as they are kept."""
        plants = self.plants.with_barrier()
        return replace(self, plants=plants, cost=_constant_cost, floor=1 + MARGIN / 2)

    @cached_property
    def without_gradients(self) -> TuningProblem:
        return replace(self, block=self.block.held())

    def escape(self, first: np.ndarray, last: np.ndarray) -> Escape | None:
        """Tell where the poles and the gain went while the barrier was weakened."""
        loop, rate, x = self.plants.loop, self.request.rate, np.array([first, last])
        gains = np.linalg.norm(self.block.gains(x), axis=(-2, -1)).reshape(2, -1).max(axis=1)
        if gains[1] > ESCAPING * max(1.0, gains[0]):
            return Escape.INFINITY
        if not self.plants.shiftable:
            return None
        speeds = np.abs((poles := self.loops(x).poles) - loop.discrete).max(axis=(1, 2))
        if speeds[1] > ESCAPING * speeds[0]:
            return Escape.INFINITY
        margins = loop.decay_rates(poles).min(axis=(1, 2)) - rate
        if margins[1] * loop.period < CLEARANCE * speeds[1] or ESCAPING * margins[1] < margins[0]:
            return Escape.CONSTRAINT if rate else Escape.BOUNDARY
        return None

    @property
    def has_barrier(self) -> bool:
        return self.plants.has_barrier

    @property
    def accurate_metric(self) -> bool:
        return self.coercive and not self.request.constraints

    @property
    def maxiter(self) -> int:
        return self.request.maxiter

    @cached_property
    def effort(self) -> float:
        constraints = sum(goal.expense for goal in self.request.constraints)
        work = self.expense * self.plants.entries
        return 1 + (work + constraints * (self.constrained or self.plants).entries) / UNIT_OF_WORK

    @cached_property
    def batch(self) -> int:
        return self.plants.batch

    @property
    def infeasible(self) -> bool:
        return bool(self.fixed_modes)

    @cached_property
    def fixed_modes(self) -> FixedModes:
        """The modes that are too slow under any parameters."""
        return FixedModes.of(self.plants.loop, self.request.rate)


def _regulation_cost(loops: ClosedLoops) -> Terms:
    return loops.require(StateSpaceLoops).mean_regulation_cost


def _constant_cost(loops: ClosedLoops) -> Terms:
    values = np.where(loops.admissible, 1.0, np.inf)[:, None, None]
    return Terms(values, np.zeros((*values.shape, loops.x.shape[1])))
