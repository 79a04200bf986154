"""Every goal of a diagram on every member."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..analysis.frequency.exact_paths import ExactPaths, doubts_of
from ..analysis.reports.report import Criterion, Report
from ..analysis.stability.loops import Loops
from ..diagram.wiring import Diagram, Path
from ..errors import InsufficientDataError, NoStabilizingGainError
from ..numerics.settings import own_settings
from ..problem.law import Law
from ..problem.stack import Stack
from ..support.printing import Layout
from ..support.progress import tick
from ..support.storage import frozen
from ..support.text import name_members
from ..systems.fixed_block import FixedBlock
from .diagram_goal import DiagramGoal, Figure

#: A goal binds if its value is within this factor of one, or of the largest that is minimized.
BINDING = 1.005
#: A value this little above one is one but for rounding, as that of T at zero frequency may be.
AT_LIMIT = 1 + 1e-9
#: The entries of the members' matrices that are verified at once.
BATCH = 2**13


def feedback_of(diagram: Diagram, stack: Stack) -> tuple[Law, np.ndarray]:
    """Return the law and the gain from the plants' outputs to their inputs."""
    controller = diagram.controller_block(stack)
    q, read = controller.order, [x for x in controller.inputs if x in diagram.outputs]
    feedback = controller.matrix[..., : q + len(read)].copy()
    feedback[..., q:, :] *= -1
    controls = tuple(map(diagram.inputs.index, diagram.controls))
    sensors = tuple(map(diagram.outputs.index, read))
    if not read:  # feedforward alone
        feedback, sensors = np.insert(feedback, q, 0, axis=-1), (0,)
    law = Law("output", scheduled=diagram.scheduling.names if diagram.scheduling else ())
    if (len(controls), len(sensors)) != (stack.m, stack.p):
        law = replace(law, controls=controls, sensors=sensors)
    return law.with_controller(feedback, q, stack.discrete)


class GoalCriterion(Criterion):
    """The largest value of the goals that are minimized, or else of all."""

    def name(self, report: Report) -> list[tuple[str, str]]:
        assert isinstance(report, GoalReport)
        return [("cost", f"largest value of the {'minimized ' * bool(report.minimized)}goals")]

    def cost(self, report: Report) -> np.ndarray:
        assert isinstance(report, GoalReport)
        values = report.values[: report.minimized or None].max(axis=0)
        values[report.unstable] = np.inf
        return values


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GoalReport(Report):
    """How a diagram does on each member, goal by goal. It prints each figure in its own units.

    It is a `Report` on the feedback from the plants' outputs to their inputs, whose ``cost`` is the
    largest value of the goals that are minimized, or else of all.

    Attributes
    ----------
    goals : tuple
        The goals, those of ``minimize`` first.
    minimized : int
        How many of those there are.

    Examples
    --------
    >>> plants = [ct.tf(gain, [1, 3, 3, 1]) for gain in (1, 2)]
    >>> ec.check_goals(plants, ct.tf(2, 1), ec.goals.LoopMargins("u", gain_margin=3))
    Goals on 2 members: all stable, NOT met
      goal           figure       worst  limit  member  value
      LoopMargins u  gain margin      2   >= 3       1    1.5  NOT met
    """

    diagram: Diagram
    goals: tuple[DiagramGoal, ...]
    #: Which goal applies to which member.
    chosen: np.ndarray
    minimized: int = 0

    @classmethod
    def _of(
        cls,
        stack: Stack,
        diagram: Diagram,
        goals: tuple[DiagramGoal, ...],
        chosen: np.ndarray,
        minimized: int = 0,
    ) -> GoalReport:
        """Return the report on a diagram. Its law has the controller's inputs from the plants."""
        law, K = feedback_of(diagram, stack)
        criterion = GoalCriterion()
        return cls(
            stack,
            law,
            K,
            criterion,
            diagram=diagram,
            goals=goals,
            chosen=chosen,
            minimized=minimized,
        )

    @property
    def blocks(self) -> dict[str, FixedBlock]:
        """The blocks that have parameters, by name."""
        return {block.name: block for block in self.diagram.blocks if block.parameters}

    def _for(
        self, stack: Stack, diagram: Diagram, goals: Sequence[DiagramGoal], chosen: np.ndarray
    ) -> GoalReport:
        """Return it for other members, with the diagram and the goals as they are on those."""
        law, K = (self.law, self.K) if diagram is self.diagram else feedback_of(diagram, stack)
        return replace(
            self,
            stack=stack,
            law=law,
            K=K,
            diagram=diagram,
            goals=tuple(goals),
            chosen=chosen,
            outside=(),
        )

    def _changed(self, **fields: object) -> GoalReport:
        """Return it with other fields, on which no figure may depend."""
        report = object.__new__(type(self))
        vars(report).update(vars(self), **fields)
        return report

    def _systems(self, goal: DiagramGoal, members: np.ndarray) -> tuple[np.ndarray, Stack]:
        """Return those of some members that are stable along a goal's path, and all along it."""
        systems = self.diagram.take(members).exact(self.stack.take(members), goal._path)
        stable = ~np.isin(members, self.unstable)
        if goal.opening and isinstance(systems, ExactPaths):
            stable &= [loop.stable for loop in systems.loops.members]
            self._doubts.update(doubts_of(members, systems.loops.members))
        elif goal.opening:
            stable[Loops(systems, np.zeros((1, systems.m, systems.n))).unstable] = False
        return stable, systems

    @cached_property
    @own_settings()
    def _lines(self) -> list[list[tuple[np.ndarray, list[Figure]]]]:
        """For each goal, batches of the members on which it has figures, with those."""
        found: list[list[tuple[np.ndarray, list[Figure]]]] = [[] for _ in self.goals]
        size = max(1, BATCH // (self.stack.n + self.law.order) ** 2 * (not self.stack.responses))
        known: dict[tuple[Path, bytes], tuple[np.ndarray, Stack]] = {}
        for batches, whole, chosen in zip(found, self.goals, map(np.flatnonzero, self.chosen)):
            for goal, members in _batches(whole, chosen, size):
                tick(f"checking {goal.name}")
                stable, systems = known.get(
                    key := (goal._path, members.tobytes())
                ) or self._systems(goal, members)
                known = {key: (stable, systems)}
                if stable.any():
                    try:
                        with np.errstate(all="ignore"):
                            figures = goal._verify(systems.take(np.flatnonzero(stable)))
                    except InsufficientDataError as error:
                        where = f"for the goal {goal.name!r} on {name_members(members)}"
                        raise InsufficientDataError(f"{where}: {error}") from None
                    batches.append((members[stable], figures))
        return found

    @cached_property
    def values(self) -> np.ndarray:
        """Each goal's largest ratio of figure to limit, as goals by members. One is just met.

        It is inf on an unstable member, and zero where the goal does not apply.
        """
        values = np.where(self.chosen, np.inf, 0.0)
        for row, batches in zip(values, self._lines):
            for members, figures in batches:
                row[members] = np.max([figure.ratios for figure in figures], axis=0)
        return frozen(np.where((values > 1) & (values < AT_LIMIT), 1, values))

    @property
    def met(self) -> bool:
        """Whether every member is stable, and meets every goal but those that are minimized."""
        return not self._missed.size and bool(self.chosen[self.minimized :].any(axis=1).all())

    @property
    def _missed(self) -> np.ndarray:
        """The members that are unstable, or past a limit."""
        past = (self.values[self.minimized :] > 1).any(axis=0)
        return np.union1d(self.unstable, np.flatnonzero(past))

    def _judged(self, index: int) -> np.ndarray:
        """Return the members on which a goal applies and is stable."""
        return np.array(sorted(k for members, _ in self._lines[index] for k in members), dtype=int)

    def _worst(self, index: int) -> list[tuple[list[str], float]]:
        """Return a goal's rows of the table, each with how near it is to its limit."""
        goal, batches, rows = self.goals[index], self._lines[index], []
        if (failed := np.setdiff1d(np.flatnonzero(self.chosen[index]), self._judged(index))).size:
            label = "stability" + " when opened" * (failed[0] not in self.unstable)
            return [([goal.name, label, "unstable", "", str(failed[0]), "inf"], np.inf)]
        for parts in zip(*(figures for _, figures in batches)):
            part = int(np.argmax([figure.ratios.max() for figure in parts]))
            figure, at = parts[part], parts[part].ratios.argmax()
            where = "" if figure.omega is None else f" at {figure.omega[at]:.3g}"
            limit = np.broadcast_to(figure.limit, figure.values.shape)[at]
            cells = [f"{figure.values[at]:.4g}", f"{'>' if figure.lower else '<'}= {limit:.4g}"]
            cells += [str(batches[part][0][at]), f"{figure.ratios[at]:.4g}"]
            nearness = max(0 if each.nearness is None else each.nearness.max() for each in parts)
            ratio = max(figure.ratios[at], min(nearness, 1) * (index >= self.minimized))
            rows.append(([goal.name, figure.name + where, *cells], ratio))
        return rows

    def _layout(self) -> Layout:
        rows = [["goal", "figure", "worst", "limit", "member", "value", ""]]
        for index, goal in enumerate(self.goals):
            rows += [[goal.name, *[""] * 5, "NOT checked"]] * (not self.chosen[index].any())
            for cells, ratio in self._worst(index):
                verdict = "binds" if BINDING * ratio > 1 else "met"
                verdict = "NOT met" if ratio >= AT_LIMIT else verdict
                if index < self.minimized:
                    verdict = "minimized" + ", binds" * bool(BINDING * ratio > self.worst_cost)
                rows.append([*cells, verdict])
        stable = "all stable" if self.stable else f"UNSTABLE on {name_members(self.unstable)}"
        met = f", {'met' if self.met else 'NOT met'}" * (self.minimized < len(self.goals))
        assumed = f"; {self._assumption}" * bool(self._assumption)
        assumed += (
            f"; {name_members(self.outside)} outside the schedule's range" if self.outside else ""
        )
        return Layout(
            f"Goals on {self.stack.members}: {stable}{met}{assumed}", rows, True, (0, 1, 6)
        )


def _batches(
    goal: DiagramGoal, chosen: np.ndarray, size: int
) -> Iterator[tuple[DiagramGoal, np.ndarray]]:
    """Yield a few members at a time that have the same limits, with the goal for those."""
    for form, mask in goal._groups(chosen):
        for first in range(0, mask.sum(), size):
            yield form, chosen[mask][first : first + size]


class GoalsNotMetError(NoStabilizingGainError):
    """The search found no controller that meets the goals. The message has the best one's table.

    Attributes
    ----------
    report : GoalReport
        On that controller, with its ``blocks``.
    conflicts : tuple of str
        The names of goals that could not be met together, though without any one of them the
        others could. It is empty if no controller was stabilizing.

    Examples
    --------
    >>> goals = [ec.goals.Poles(decay_rate=4), ec.goals.Step("y", "u", peak=1)]
    >>> try:
    ...     ec.tune(ct.tf(1, [1, 0]), ec.blocks.Gain("y", "u"), subject_to=goals)
    ... except ec.GoalsNotMetError as error:
    ...     print(error.conflicts)
    ('Poles', 'Step y to u')
    """

    def __init__(
        self,
        message: str,
        K: np.ndarray | None = None,
        members: Sequence[int] | np.ndarray = (),
        report: GoalReport | None = None,
        conflicts: Sequence[str] = (),
    ) -> None:
        super().__init__(message, K, members)
        self.report, self.conflicts = report, tuple(conflicts)
