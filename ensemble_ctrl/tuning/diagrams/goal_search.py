"""Meet a diagram's goals at the least cost, or tell which of them conflict."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...analysis.cautions import data_notes
from ...analysis.search import HUGE
from ...blocks.schedules.scheduled_block import ScheduledBlock
from ...errors import EnsembleWarning, warn
from ...goals.goal_report import BINDING, GoalReport, GoalsNotMetError
from ...goals.pole_region import Poles
from ...optimize.objective import MARGIN, Attempt, Escape, Objective
from ...optimize.penalty import PENALTY_WEIGHTS
from ...support.text import name_signals
from ...systems.fixed_block import FixedBlock
from ..fixed_modes import FixedModes
from ..request import Request
from ..tuner import Tuned, Tuner
from .least_norm import least_norm
from .node_designs import through_nodes
from .scaled_diagram import ScaledDiagram
from .specification import Specification

#: No `GoalSearch._rank` of a result that may be returned is higher.
ACCEPTABLE = 1, HUGE
#: Searches in turn, each under a ceiling far above the gains at which the last one ended.
CEILINGS = 3
#: Two costs that differ by this factor are those of different local minima.
OTHER_MINIMUM = 1.05
#: The factor by which a schedule's worst cost may rise, so that its mean cost can fall.
GIVEN_UP = 1.001


def tuned_diagram(
    specification: Specification,
    request: Request,
    earlier: Mapping[str, FixedBlock],
    reserve: float,
    warm: bool = False,
) -> tuple[GoalReport, Tuned]:
    """Return `GoalSearch.tune` of the blocks, or of `Tunable._simpler` ones if those do better.

    `Tuner` explains ``warm``, which is said of the ``earlier`` blocks.
    """
    options, found, faulty, errors = [specification], list[tuple[GoalReport, Tuned]](), [], []
    if (simpler := [block._simpler() for block in specification.tunable]) != specification.tunable:
        options.append(specification.retuning(simpler))
    for option in options:
        try:
            start = earlier or through_nodes(option, functools.partial(_at_node, request))
            found.append(_past_the_ceiling(option, request, start, reserve, warm, bool(found)))
        except (GoalsNotMetError, ValueError) as error:
            if option is specification and isinstance(error, ValueError):
                raise
            errors.append(error)
            continue
        if fault := _fault_of(found[-1][0]):
            errors.append(ValueError(fault))
            faulty.append(found.pop())
        if warm and found and _orders(found[0][0].blocks) == _orders(earlier):
            break  # the simpler blocks have lost to these before
    if not found:
        raise errors[0]
    best = min(found, key=lambda each: _cost(each[0], request))
    for report, _ in faulty:
        if OTHER_MINIMUM * _cost(report, request) < _cost(best[0], request):
            warn(f"the design has no derivative, since {_fault_of(report)}.", EnsembleWarning)
    return best


def _fault_of(report: GoalReport) -> str:
    """Say why a schedule cannot be used between the members, if it cannot."""
    blocks = (block for block in report.blocks.values() if isinstance(block, ScheduledBlock))
    return next((block.fault for block in blocks if block.fault), "")


def _at_node(
    request: Request, specification: Specification, earlier: Mapping[str, FixedBlock]
) -> Mapping[str, FixedBlock]:
    """Return the best blocks for a node, even if they miss a goal.

    Those that go on from the ``earlier`` ones are preferred, since they interpolate better.
    """

    def searched(start: Mapping[str, FixedBlock]) -> tuple[float, Mapping[str, FixedBlock]]:
        scaled = ScaledDiagram(specification, replace(request, starts=0), start)
        try:
            report = GoalSearch(scaled, bool(start), False, False).tune()[0]
        except GoalsNotMetError as error:
            return math.inf, error.report.blocks if error.report else start
        return _cost(report, request), report.blocks

    cost, blocks = searched(earlier)
    other = searched({}) if earlier else (cost, blocks)
    return other[1] if OTHER_MINIMUM * other[0] < cost else blocks


def _past_the_ceiling(
    specification: Specification,
    request: Request,
    earlier: Mapping[str, FixedBlock],
    reserve: float,
    warm: bool,
    optional: bool,
) -> tuple[GoalReport, Tuned]:
    """If the gains seem to have no bound, go on in units that suit them, in case they have one.

    A result is ``optional`` if there already is one. No work then goes into stabilizing the starts,
    or into naming a conflict.
    """
    results: list[tuple[GoalReport, Tuned]] = []
    for _ in range(CEILINGS):
        scaled = ScaledDiagram(specification, request, earlier)
        scaled.starts = replace(scaled.starts, share=0.0 if optional else 1.0)
        search = GoalSearch(scaled, bool(earlier), warm and not results, not optional)
        results.append(search.tune(reserve))
        (report, end), request = results[-1], replace(request, starts=0)
        if end.escape is not Escape.INFINITY:
            return report, end
        earlier = report.blocks
    return results[0]


def _orders(blocks: Mapping[str, FixedBlock]) -> dict[str, int]:
    return {name: block.order for name, block in blocks.items()}


def _cost(report: GoalReport, request: Request) -> float:
    return report.worst_cost if request.worst or not report.minimized else report.mean_cost


def _rivals(tuner: Tuner, x: np.ndarray, known: list[np.ndarray]) -> list[np.ndarray]:
    """Return the known points that by the search's own figures may be better than x."""
    own, *others = Objective(tuner.problem, PENALTY_WEIGHTS[0]).costs([x, *known]) if known else [0]
    return [point for point, cost in zip(known, others) if not cost > BINDING * own]


@dataclass(frozen=True)
class GoalSearch:
    """If the search is ``continued`` from its one start, it tries others only where that fails."""

    scaled: ScaledDiagram
    continued: bool
    warm: bool
    #: Whether its error names the goals that conflict, which takes further searches.
    explained: bool

    def tune(self, reserve: float = 1.0) -> tuple[GoalReport, Tuned]:
        """Return the report on the best blocks and the end of the search, or raise.

        If it can, the search stays inside the limits by the factor ``reserve``.
        """
        scaled, specification, starts = self.scaled, self.scaled.specification, self.scaled.starts
        costs, limits, block = specification.costs, specification.limits, scaled.block
        known = starts.given if self.continued else least_norm(specification, block, scaled.request)
        starts = replace(starts, given=known + starts.given * (not self.continued))
        tuner = scaled.tuner(starts, costs, limits, reserve, exact=costs != limits)
        first = replace(tuner, warm=self.warm)
        ends = [first.tune(x) for x in known if self.continued or len(specification.goals) == 1]
        if not ends or self._rank(ends[0]) > ACCEPTABLE or scaled.request.starts:
            ends.append(tuner.tune())
        if isinstance(best := min(ends, key=self._rank), Attempt):
            hints = ["add a block or a term", "split the family"]
            if any(goal.opening for goal in specification.goals):
                hints.insert(0, "drop an opening, whose remaining loops must be stable too")
            if not specification.stack.measured.any():
                raise self._error(best.x, str(tuner.failure(best, "controller", hints)))
            hints += ["check unstable_poles", "start from a stabilizing controller by blocks.Free"]
            reason = "the search found no controller that the data show to stabilize every member"
            raise self._error(best.x, f"{reason}. One may still exist: {', or '.join(hints)}.")

        if limits and costs != limits and self._rank(best) > ACCEPTABLE:
            ends.append(best := self._feasible(limits, best))
            ends += [tuner.tune(best.x)] if self._rank(best)[0] <= 1 else []
        missed = self._rank(best)[0] > 1
        if (missed or costs == limits) and any(specification.goals[k]._two_forms for k in limits):
            exact = scaled.tuner(starts, limits)
            ends += [exact.tune(best.x), exact.tune()] if missed else [exact.tune(best.x)]
        rivals = known if self._rank(best) > ACCEPTABLE else _rivals(tuner, best.x, known)
        ends += [replace(best, x=x, matrix=block.matrix(x)) for x in rivals]
        best = min((end for end in ends if isinstance(end, Tuned)), key=self._rank)
        if reserve > 1 and not best.converged:
            return self.tune()
        if self._rank(best)[0] > 1:
            raise self._error(best.x, conflicts=self._conflicts(best) if self.explained else ())
        if self._rank(best) > ACCEPTABLE:
            goal = specification.goals[scaled.report_on(best.matrix).values.max(axis=1).argmax()]
            where = " within the limits" * bool(limits)
            reason = f"the goal {goal.name!r} stayed infinite wherever the search went{where}."
            raise self._error(best.x, reason)
        if self._near_ceiling(best):
            best = replace(best, escape=Escape.INFINITY)
        elif block.members is not None and specification.minimized and scaled.request.worst:
            best = self._good_elsewhere(best, reserve)
        named = specification.report(block.fixed(best.x))
        return scaled.report_on(best.matrix)._changed(diagram=named.diagram, law=named.law), best

    def _near_ceiling(self, end: Tuned) -> bool:
        return bool(
            np.abs(self.scaled.block.gains(end.x[None])).max() > self.scaled.plants.ceiling / 10
        )

    def _good_elsewhere(self, best: Tuned, reserve: float) -> Tuned:
        """Lower the mean cost while the worst stays. That alone leaves most of a schedule open."""
        scaled, report = self.scaled, self.scaled.report_on(best.matrix)
        if best.escape or BINDING * report.mean_cost > report.worst_cost:
            return best
        costs, limits = scaled.specification.costs, scaled.specification.limits
        highest = GIVEN_UP * report.worst_cost
        end = scaled.tuner(scaled.starts, costs, limits, reserve, highest=highest).tune(best.x)
        if isinstance(end, Attempt) or end.escape or self._near_ceiling(end):
            return best
        better = (
            self._rank(end) <= (1, highest)
            and scaled.report_on(end.matrix).mean_cost < report.mean_cost
        )
        return replace(end, converged=best.converged) if better else best

    def _rank(self, end: Tuned | Attempt, limits: Sequence[int] = ()) -> tuple[float, float]:
        """Return the largest verified value of the limits, or one if all are met; and the cost."""
        if isinstance(end, Attempt) or not np.isfinite(end.matrix).all():
            return math.inf, math.inf
        if not (report := self.scaled.report_on(end.matrix)).stable:
            return math.inf, math.inf
        values = report.values[list(limits or self.scaled.specification.limits)]
        return min(values.max(initial=1), HUGE), _cost(report, self.scaled.request)

    def _feasible(self, limits: Sequence[int], near: Tuned) -> Tuned:
        """Search only until some limits are met."""
        starts = replace(self.scaled.starts, given=[near.x, *self.scaled.starts.given])
        tuner = self.scaled.tuner(starts, limits, exact=False)
        found = replace(tuner, problem=replace(tuner.problem, floor=1 - MARGIN)).tune()
        return found if isinstance(found, Tuned) else near

    def _conflicts(self, nearest: Tuned) -> list[int]:
        """Drop every limit without which the others still cannot be met.

        This deletion filter leaves an irreducible infeasible set (Chinneck and Dravnieks, 1991).
        """
        values = self.scaled.report_on(nearest.matrix).values.max(axis=1)
        kept = list(self.scaled.specification.limits)
        for goal in sorted(kept, key=values.__getitem__):
            rest = [k for k in kept if k != goal]
            if rest and self._rank(self._feasible(rest, nearest), rest)[0] > 1:
                kept = rest
        return kept

    def _error(
        self, x: np.ndarray, reason: str = "", conflicts: Sequence[int] = ()
    ) -> GoalsNotMetError:
        report = self.scaled.specification.report(self.scaled.block.fixed(x))
        names = [report.goals[k].name for k in conflicts]
        for goal, chosen in zip(
            report.goals[report.minimized :], report.chosen[report.minimized :]
        ):
            if isinstance(goal, Poles) and not goal.opening and goal.band == (0, math.inf):
                for form, mask in goal._groups(np.arange(len(chosen))):
                    fixed = FixedModes.under(
                        report.law, report.stack, form.limits.get("decay_rate", 0)
                    )
                    if fixed := fixed.among(mask & chosen & report.stack.rational):
                        reason = f"no controller meets the goal {goal.name!r}. {fixed.note}"
        verdict = "conflict, and without any one of them the others could be met"
        reason = reason or (
            f"the search found no controller that meets the goals: {name_signals(names)} "
            f"{verdict if len(names) > 1 else 'was out of reach even alone'}. Relax a limit, give "
            "the controller more freedom, or split the family; the search is local, so more "
            "starts may also help."
        )
        reason = " ".join([reason, *data_notes(report)])
        blocks = "\n".join(map(repr, report.blocks.values()))
        return GoalsNotMetError(
            f"{reason} The best attempt, which must not be used as it is:\n{blocks}\n{report!r}",
            report.diagram.controller_block(report.stack).matrix,
            report._missed,
            report,
            names,
        )
