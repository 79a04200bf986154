"""Choose among many starts, on a set of members small enough for that.

The starts advance side by side in waves, a short way each. Only the best few go further.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..numerics.spectrum import ROUNDING
from .curvature import Curvature
from .descent import Descent, Stopping
from .local_minimum import BARRIERS, staged
from .member_costs import slowest_rates
from .objective import Search, alone, side_by_side
from .stabilization import ROOMY_BARRIER, Attempt, pace, stabilize
from .task import Task
from .trails import Trails

#: The second leg, which the best few run.
FINAL = Stopping(150, 1e-6, 1e-3)
#: Evaluations in the first leg: some, and more for each free entry, up to a limit.
HEAT, HEAT_PER_ENTRY, LONGEST_HEAT = 25, 3, 100
#: Starts in a wave, and those that run the second leg.
WAVE, FINALISTS = 16, 4
#: Random gains that are tried as they are, to see if the cost has more than one basin.
SCOUTS = 64
#: Admissible gains from which the cost must fall all along the straight way to one minimum,
#: and the points on each way.
WITNESSES, WAY = 8, np.array([0.05, 0.15, 0.3, 0.5, 0.75, 1])
#: Costs this close, relatively, belong to one local minimum.
SAME_MINIMUM = 1e-4
#: Starts that must succeed to end the search.
SUCCESSES = 10
#: Most failed continuations, while no start has succeeded and once one has.
MAX_FAILURES, MAX_LATER_FAILURES = 32, 6
#: Work allowed for restarts and for finding stability, in units of `Task.effort`. Counting work
#: instead of time keeps the result deterministic.
RESTART_WORK, STABILITY_WORK = 3000, 20_000
#: Times that work is multiplied for a controller with states or a peak gain, whose minima are many.
RUGGED = 1.5


@dataclass(frozen=True)
class Starts:
    """Promising gains, an endless supply of random ones, and a lower bound on the objective.

    ``dynamic`` gains hold controllers with states, and the promising ones were designed.
    """

    gains: list[np.ndarray]
    random: Iterator[np.ndarray]
    bound: float = 0.0
    dynamic: bool = False


@dataclass
class Race:
    """The state of a search among starts: where those that were made admissible have got to."""

    task: Task
    starts: Starts
    #: The share of the usual work that is spent on finding a first admissible gain.
    patience: float = 1.0
    found: list[Descent] = field(default_factory=list)
    failed: list[Attempt] = field(default_factory=list)
    work: float = 0.0
    #: Whether a continuation may take any amount of work.
    thorough: bool = False

    def winner(self) -> Descent | None:
        """Search until more starts are unlikely to pay, and return the best admissible one."""
        task, starts = self.task, self.starts
        scouts = 0 if starts.dynamic else min(SCOUTS, int(self._budget / 10 / task.effort))
        gains = [*starts.gains, *itertools.islice(starts.random, scouts)]
        values = task.objective.values(gains)
        order = list(np.argsort(values, kind="stable"))
        admissible = [gains[index] for index in order if values[index] < math.inf]
        if len(admissible) > WITNESSES or values.min() <= self._bound:
            self.found = [alone(self._second_leg(admissible[0], values[order.pop(0)]))]
            if self.found[0].value <= self._bound or self._one_basin(admissible[1:]):
                return self.found[0]
        promising = [gains[index] for index in order if index < len(starts.gains)]
        scouted = [gains[index] for index in order if index >= len(starts.gains)]
        fresh = itertools.chain(scouted[: WAVE // 4], starts.random)
        while not self._enough():
            width = self._affordable(WAVE, self._heat)
            taken, promising = promising[: width - width // 3], promising[width - width // 3 :]
            self._wave(taken, list(itertools.islice(fresh, width - len(taken))))
        return self._final()

    def further(self, starts: int) -> Descent | None:
        """Try so many more random starts, whatever they cost, and return the best of those."""
        self.found, self.thorough = [], True
        for begun in range(0, starts, 2 * WAVE):
            self._wave(
                [], list(itertools.islice(self.starts.random, min(2 * WAVE, starts - begun)))
            )
        return self._final(FINALISTS + starts // FINALISTS)

    @property
    def nearest(self) -> np.ndarray:
        """The gain that came nearest to being admissible."""
        return max(self.failed, key=lambda attempt: attempt.excess).K

    @property
    def _budget(self) -> float:
        return RESTART_WORK * (RUGGED if self.starts.dynamic or not self.task.smooth else 1)

    @property
    def _bound(self) -> float:
        return max((1 + SAME_MINIMUM) * self.starts.bound, self.task.floor)

    @property
    def _heat(self) -> Stopping:
        length = min(HEAT + HEAT_PER_ENTRY * int(self.task.structure.free.sum()), LONGEST_HEAT)
        return Stopping(length, ROOMY_BARRIER / 100, evaluations=length)

    def _affordable(self, most: int, leg: Stopping) -> int:
        return max(1, min(most, int(self._budget / (leg.iterations * self.task.effort))))

    def _wave(self, promising: list[np.ndarray], random: list[np.ndarray]) -> None:
        task, gains = self.task, promising + random
        values, scale = task.objective.values(gains), pace(task)
        for index in np.flatnonzero(values < math.inf):
            # Rounding may make a pole on the boundary look stable, and no descent can leave it.
            if slowest_rates(task.channels, gains[index]).min() <= ROUNDING * scale:
                values[index] = math.inf
        hopeful = self.found or np.isfinite(values).any()
        # The best minima of a controller with states are often found from unstable starts.
        later = self._budget * (1.5 if self.starts.dynamic else 0.5)
        allowed = (later if hopeful else self.patience * STABILITY_WORK) / len(gains)
        allowed = math.inf if self.thorough else allowed / task.effort
        gentle = len(promising) * self.starts.dynamic

        # A start that is far too costly must not meet a barrier of its own size.
        least = min([values.min(), *(descent.value for descent in self.found)])
        trails, ends = Trails(), dict[int, Descent | Attempt]()

        def heat(index: int, K: np.ndarray, size: float) -> Search[None]:
            if math.isinf(size):
                attempt = yield from stabilize(task, K, scale, allowed, gently=index < gentle)
                if (point := (yield task.objective, attempt.K)) is None:
                    ends[index] = attempt
                    return
                K, size = attempt.K, point.size
            ends[index] = yield from staged(
                task, K, min(size, least), ROOMY_BARRIER, self._heat, task.curvature
            )

        # Controllers with states never meet, since each has states of its own.
        side_by_side(
            trails.follow(index, heat(index, K, size), joining=not self.starts.dynamic)
            for index, (K, size) in enumerate(zip(gains, values))
        )
        self.work += trails.evaluations * task.effort
        for end in (ends[trails.leader(index)] for index in range(len(gains))):
            if isinstance(end, Descent):
                self.found.append(end)
            else:
                self.failed.append(end)

    def _second_leg(
        self, K: np.ndarray, size: float, curvature: Curvature | None = None
    ) -> Search[Descent]:
        return staged(self.task, K, size, BARRIERS[0], FINAL, curvature or self.task.curvature)

    def _final(self, finalists: int | None = None) -> Descent | None:
        """Let the best few go on, if they are not at the same minimum already."""
        ranked = sorted(self.found, key=lambda descent: descent.value)
        distinct = ranked[:1] + [
            later
            for earlier, later in itertools.pairwise(ranked)
            if later.value > (1 + SAME_MINIMUM) * earlier.value
        ]
        ends = side_by_side(
            self._second_leg(descent.K, descent.value, descent.curvature)
            for descent in distinct[: finalists or self._affordable(FINALISTS, FINAL)]
        )
        return min(ends, key=lambda descent: descent.value, default=None)

    def _one_basin(self, gains: list[np.ndarray]) -> bool:
        """Tell whether enough scattered gains all lie on the slopes of the one minimum found."""
        minimum = self.found[0]
        if len(gains) < WITNESSES or not minimum.converged:
            return False
        ends = np.array(gains)[np.linspace(0, len(gains) - 1, WITNESSES).astype(int)]
        ways = minimum.K + WAY[:, None, None, None] * (ends - minimum.K)
        heights = self.task.objective.values(list(ways.reshape(-1, *minimum.K.shape)))
        heights = np.append(np.full(WITNESSES, minimum.value), heights).reshape(-1, WITNESSES)
        return bool((heights[:-1] <= (1 + SAME_MINIMUM) * heights[1:]).all())

    def _enough(self) -> bool:
        failures, values = len(self.failed), [descent.value for descent in self.found]
        if not values:
            return failures > 0 and (
                failures >= self.patience * MAX_FAILURES
                or self.work > self.patience * STABILITY_WORK
                or bool(self.task.unreachable or self.task.unseen)
            )
        return (
            min(values) <= self._bound
            or len(values) >= SUCCESSES
            or failures >= MAX_LATER_FAILURES
            or self.work > self._budget
        )
