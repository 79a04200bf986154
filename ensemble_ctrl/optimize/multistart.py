"""Choose among many starts: each gets a short screening run, and only the best few a longer one.

Work is counted and not timed, so the result is the same on a fast and on a slow machine.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .barrier import FAR_WEIGHT, WEIGHTS, Minimum, minimize, stage
from .bfgs import Curvature
from .descent import Descent, Stopping
from .merging import Paths
from .objective import Attempt, Objective, Search, run, run_together

#: The run that the best few starts get. In each round it is so much longer, for half as many.
FINAL, LONGER = Stopping(150, 1e-6, 1e-3), 1.5
#: Starts that are screened together. A quarter as many get the final run, and four times as many
#: random points are probed.
WIDTH = 16
#: Costs this close, relatively, belong to one local minimum.
SAME_MINIMUM = 1e-4
#: Starts that must reach the domain to end the search.
SUCCESSES = 6
#: The work, in units of `Problem.effort`, for further starts and for first finding the domain.
RESTART_WORK, DOMAIN_WORK = 1500, 20_000


@dataclass(frozen=True)
class Starts:
    """Promising points, any endless supply of random ones, and a lower bound on the cost."""

    given: list[np.ndarray]
    random: Iterator[np.ndarray] | None = None
    bound: float = 0.0
    #: Whether the given points are minima of related problems. Their small entries then matter.
    designed: bool = False
    #: The share of the usual work that is spent on first finding the domain.
    share: float = 1.0
    #: Points that are tried only if the constraints are hard to keep.
    cautious: tuple[np.ndarray, ...] = ()


def best_minimum(objective: Objective, starts: Starts, further: int = 0) -> Minimum | Attempt:
    """Return the minimum from the best start, or else the point that came nearest to the domain.

    With ``further``, the starts are so many random ones, whatever work they take.
    """
    search = Multistart(objective, starts, thorough=bool(further))
    if starts.random is None:
        search.screen(starts.given, [])
        best = min(search.found, key=lambda descent: descent.cost, default=None)
    else:
        best = search.among(starts.random, further) if further else search.best(starts.random)
    if best is None:
        return max(search.failed, key=lambda attempt: attempt.depth)
    return run(minimize(objective, best.x, best.curvature))


def _screening(x: np.ndarray) -> Stopping:
    """Return the run that every start gets. BFGS needs a few steps for each parameter."""
    evaluations = min(10 + 4 * len(x), 50)
    return Stopping(evaluations, SAME_MINIMUM, evaluations=evaluations)


@dataclass
class Multistart:
    """The ends of the screening runs so far, and the starts that did not reach the domain."""

    objective: Objective
    starts: Starts
    thorough: bool = False
    found: list[Descent] = field(default_factory=list)
    failed: list[Attempt] = field(default_factory=list)
    work: float = 0.0

    def best(self, random: Iterator[np.ndarray]) -> Descent | None:
        """Search until more starts are unlikely to pay."""
        given, effort = self.starts.given, self.objective.problem.effort
        probes = 0 if self.starts.designed else min(4 * WIDTH, int(RESTART_WORK / 10 / effort))
        points = [*given, *itertools.islice(random, probes)]
        costs = self.objective.costs(points)
        order = list(np.argsort(costs, kind="stable"))
        inside = [points[index] for index in order if costs[index] < math.inf]
        if len(inside) > WIDTH // 2 or costs.min() <= self._bound:
            self.found = [run(self._final_run(inside[0], costs[order.pop(0)]))]
            if self.found[0].cost <= self._bound or self._unimodal(inside[1:]):
                return self.found[0]
        promising = [points[index] for index in order if index < len(given)]
        probed = [points[index] for index in order if index >= len(given)]
        fresh = itertools.chain(probed[: WIDTH // 4], random)
        while not self._enough():
            width = self._affordable(WIDTH, _screening(points[0]))
            taken, promising = promising[: width - width // 3], promising[width - width // 3 :]
            self.screen(taken, list(itertools.islice(fresh, width - len(taken))))
        return self._winner(self._affordable(WIDTH // 4, _screening(points[0])))

    def among(self, random: Iterator[np.ndarray], count: int) -> Descent | None:
        """Try so many random starts."""
        for begun in range(0, count, 2 * WIDTH):
            self.screen([], list(itertools.islice(random, min(2 * WIDTH, count - begun))))
        return self._winner((WIDTH + count) // 4)

    def screen(self, promising: list[np.ndarray], random: list[np.ndarray]) -> None:
        """Bring some starts into the domain, and give each its screening run."""
        objective, problem, points = self.objective, self.objective.problem, promising + random
        costs = objective.costs(points)
        on_edge = [k for k in np.flatnonzero(costs < np.inf) if not problem.is_interior(points[k])]
        costs[on_edge] = math.inf
        reached = self.found or np.isfinite(costs).any()
        work = RESTART_WORK if reached else self.starts.share * DOMAIN_WORK
        allowed = math.inf if self.thorough else work / len(points) / problem.effort
        # A start that is far too costly must not meet a barrier of its own size.
        least = min([costs.min(), *(descent.cost for descent in self.found)])
        paths, ends = Paths(), dict[int, Descent | Attempt]()

        def screening(index: int, x: np.ndarray, cost: float) -> Search[None]:
            if math.isinf(cost):
                gently = self.starts.designed and index < len(promising)
                attempt = ends[index] = yield from problem.restore(x, allowed, gently)
                if (point := (yield objective, attempt.x)) is None:
                    return
                x, cost = attempt.x, point.cost
            ends[index] = yield from stage(
                objective, x, min(cost, least), FAR_WEIGHT, _screening(x)
            )

        merging = bool(random) and not self.starts.designed
        run_together(
            paths.follow(index, screening(index, x, cost), merging=merging)
            for index, (x, cost) in enumerate(zip(points, costs))
        )
        self.work += paths.evaluations * problem.effort
        for end in (ends[paths.leader(index)] for index in range(len(points))):
            if isinstance(end, Descent):
                self.found.append(end)
            else:
                self.failed.append(end)

    @property
    def _bound(self) -> float:
        return max((1 + SAME_MINIMUM) * self.starts.bound, self.objective.problem.floor)

    def _affordable(self, most: int, each: Stopping) -> int:
        work = each.iterations * self.objective.problem.effort
        return max(1, min(most, int(RESTART_WORK / work)))

    def _final_run(
        self,
        x: np.ndarray,
        cost: float,
        curvature: Curvature | None = None,
        stopping: Stopping = FINAL,
    ) -> Search[Descent]:
        return stage(self.objective, x, cost, WEIGHTS[0], stopping, curvature)

    def _winner(self, finalists: int) -> Descent | None:
        """Halve the best few distinct minima in rounds (Jamieson and Talwalkar, 2016)."""
        ranked = sorted(self.found, key=lambda descent: descent.cost)
        distinct = ranked[:1] + [
            later
            for earlier, later in itertools.pairwise(ranked)
            if later.cost > (1 + SAME_MINIMUM) * earlier.cost
        ]
        ends = distinct[:finalists]
        work = _screening(ends[0].x).evaluations if ends else 0
        while len(ends) > 1:
            work *= LONGER
            each = FINAL._replace(evaluations=work)
            ends = run_together(self._final_run(e.x, e.cost, e.curvature, each) for e in ends)
            ends = sorted(ends, key=lambda descent: descent.cost)[: len(ends) // 2]
        return ends[0] if ends else None

    def _unimodal(self, points: list[np.ndarray]) -> bool:
        """Tell whether the cost falls all along the lines from scattered points to the minimum.

        A nonsmooth cost has minima that no line reveals, so two of the points are screened too.
        """
        minimum, lines = self.found[0], WIDTH // 2
        if len(points) < lines or not minimum.converged:
            return False
        ends = np.array(points)[np.linspace(0, len(points) - 1, lines).astype(int)]
        along = minimum.x + (np.arange(1, 7) / 6)[:, None, None] ** 2 * (ends - minimum.x)
        costs = self.objective.costs(list(np.concatenate(along)))
        costs = np.append(np.full(lines, minimum.cost), costs).reshape(-1, lines)
        if not (costs[:-1] <= (1 + SAME_MINIMUM) * costs[1:]).all():
            return False
        if not minimum.smooth:
            self.screen([], list(ends[1 :: lines // 2]))
        return all(minimum.cost <= (1 + SAME_MINIMUM) * each.cost for each in self.found)

    def _enough(self) -> bool:
        failures, share = len(self.failed), self.starts.share
        if not self.found:
            return failures > 0 and (
                failures >= share * 2 * WIDTH
                or self.work > share * DOMAIN_WORK
                or self.objective.problem.infeasible
            )
        return (
            min(descent.cost for descent in self.found) <= self._bound
            or max(len(self.found), failures) >= SUCCESSES
            or self.work > RESTART_WORK
        )
