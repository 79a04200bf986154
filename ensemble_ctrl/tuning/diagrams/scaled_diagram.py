"""A specification in the units of its most promising start, ready for the tuner."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...blocks.assembled import Assembled
from ...blocks.tuned_schedule import resumed
from ...goals.goal_report import GoalReport
from ...goals.largest import Largest
from ...optimize.multistart import WIDTH, Starts
from ...optimize.objective import Objective
from ...optimize.penalty import MAX_VIOLATION, PENALTY_WEIGHTS
from ...plants.diagram_loops import DiagramLoops
from ...systems.fixed_block import FixedBlock
from ..request import Request
from ..tuner import Tuner
from ..tuning_problem import TuningProblem
from ..verifier import Verifier
from ..working_set import NARROW, sample
from .faster_poles import faster_poles
from .finiteness import finite
from .loop_closing import closed_in_turn
from .signal_scaling import frequency_range, scaled_plants, signal_sizes
from .specification import Specification

#: Random starts that are ranked to find the frequency of the loop.
SCANNED = 6 * WIDTH
#: The barrier grows steep at this multiple of the best of those gains.
CEILING = 1e3
#: A cost this far below the best of theirs counts as zero.
FLOOR = 1e-9

#: Some starts as the free entries of the blocks, the best first; and its loop's frequency.
Promising = tuple[list[np.ndarray], float]


class ScaledDiagram:
    """The starts are the best of a scan, or else have the parameters of ``earlier`` blocks."""

    def __init__(
        self, specification: Specification, request: Request, earlier: Mapping[str, FixedBlock]
    ) -> None:
        specification.check_size()
        low, high = frequency_range(specification)
        drawn = np.flatnonzero(sample(specification.stack.weights, NARROW))
        nodes = [block._nodes.members for block in specification.tunable if block._nodes]
        self.first = np.unique(np.concatenate([drawn, specification.chosen.argmax(axis=1), *nodes]))
        self.specification = finite(
            specification, signal_sizes(specification, math.sqrt(low * high))
        )
        self.request, self.floor, self._reports = request, FLOOR, dict[bytes, GoalReport]()
        self._scale(math.sqrt(low * high))
        draws = closed_in_turn(self.specification, self.block, self.plants, (low, high))
        draws, first = itertools.tee(draws)
        best, frequency = self._at(earlier, first) if earlier else self._scanned(first, high)
        self._scale(frequency, best[0])
        point = self.block.coordinates.point
        others = (entries for entries, _ in draws if not any(entries is each for each in best))
        self.starts = Starts(
            list(map(point, best)),
            map(point, others),
            designed=bool(earlier) and self.block.members is not None,
        )

    def _scale(self, frequency: float, entries: np.ndarray | None = None) -> None:
        """Choose units for a frequency, and a ceiling far above the gains with these entries."""
        specification = self.specification
        self.block = Assembled(specification.tunable, signal_sizes(specification, frequency))
        x = self.block.generic if entries is None else self.block.coordinates.point(entries)
        ceiling = CEILING * np.nanmax(np.abs(self.block.gains(x[None])), initial=1.0)
        self.plants = replace(scaled_plants(specification, self.block), ceiling=ceiling)

    def _problem(self) -> TuningProblem:
        """Return the problem on the first members, with the true settling times.

        The error after a settling time's limit is about the same for all loops that are too slow.
        """
        costs, limits = self.specification.costs, self.specification.limits
        problem = self.tuner(Starts([]), costs, limits).problem
        return replace(problem, plants=self.plants.take(self.first))

    def _scanned(self, draws: Iterator[tuple[np.ndarray, float]], highest: float) -> Promising:
        """Keep the best draws, the first, which has the user's starts, and the fastest loops."""
        found = list(itertools.islice(draws, SCANNED))
        problem, coordinates = self._problem(), self.block.coordinates
        objective = Objective(problem, PENALTY_WEIGHTS[0])
        merits = objective.costs(points := [coordinates.point(entries) for entries, _ in found])
        for x, rate in faster_poles(self.specification, problem, points[merits.argmin()], highest):
            found.append((coordinates.values(x), rate))
            merits = np.append(merits, objective.costs([x]))
        order, self.floor = np.argsort(merits, kind="stable"), FLOOR * min(merits.min(), 1.0)
        frequency = found[order[0]][1] if merits.min() < math.inf else self.block.units.frequency
        kept = [*order[: WIDTH // 2], 0, *range(SCANNED, len(merits))[-3:]]
        return [found[k][0] for k in dict.fromkeys(kept)], frequency

    def _at(
        self, blocks: Mapping[str, FixedBlock], draws: Iterator[tuple[np.ndarray, float]]
    ) -> Promising:
        """Take what parameters some blocks have, and draw the rest."""
        block = self.block
        values = [
            resumed(each, blocks[each.name]) if each.name in blocks else {} for each in block.blocks
        ]
        if np.isnan(entries := block.entries(values)).all():
            raise ValueError("K0 has no block with the name and the sizes of one that is tuned")
        drawn = next(draws)[0]
        entries = np.where(np.isnan(entries), drawn, entries)
        if not np.isfinite(block.matrix(block.coordinates.point(entries))).all():
            entries = np.where(entries, entries, drawn)  # a term that is zero has changed the order
        problem, x = self._problem(), block.coordinates.point(entries)
        self.floor = FLOOR * min(Objective(problem).costs([x])[0], 1.0)
        return [entries], problem.loops(x[None]).require(DiagramLoops).frequency

    def tuner(
        self,
        starts: Starts,
        costs: Sequence[int],
        limits: Sequence[int] = (),
        reserve: float = 1.0,
        *,
        exact: bool = True,
        highest: float | None = None,
    ) -> Tuner:
        """Return the tuner that minimizes some goals under others, which `Largest` explains.

        Limits that are minimized hold on every member, and so count by the worst. With a
        ``highest`` cost that any member may have, the mean is minimized.
        """
        goals, limited = self.specification.goals, set(costs) <= set(self.specification.limits)
        kept = tuple(Largest({k: goals[k]}, False, reserve) for k in limits if k not in costs)
        cost = Largest({k: goals[k] for k in costs}, exact)
        request = replace(self.request, constraints=kept, worst=self.request.worst or limited)
        if highest:
            capped = replace(cost, reserve=1.0, limit=highest)
            request = replace(request, constraints=(*kept, capped), worst=False, starts=0)
        verifier = Verifier(cost, request, self.report_on)
        problem = TuningProblem.of(self.plants, self.block, verifier, floor=self.floor)
        return Tuner(problem, verifier, lambda _: starts, self.first, MAX_VIOLATION)

    def report_on(self, matrix: np.ndarray) -> GoalReport:
        """Return the report on the blocks' joint matrix."""
        if (key := matrix.tobytes()) not in self._reports:
            places = zip(self.block.examples, self.block.places)
            blocks = [replace(block, matrix=matrix[..., i, j]) for block, (i, j) in places]
            self._reports[key] = self.specification.report(blocks)
        return self._reports[key]
