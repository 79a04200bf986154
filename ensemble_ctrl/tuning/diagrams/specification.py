"""A diagram with its members and goals, checked before any search."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...blocks.assembled import Assembled, SignalSizes
from ...blocks.tunable import Tunable
from ...diagram.faults import check_feedback, check_names, check_wiring
from ...diagram.signals import expanded, suggestion
from ...diagram.wiring import Diagram
from ...errors import InsufficientDataError
from ...goals.diagram_goal import DiagramGoal
from ...goals.goal_report import GoalReport
from ...problem.stack import Stack
from ...support.text import name_signals
from ...systems.fixed_block import FixedBlock
from ...systems.signal_names import Names, undotted

#: The most parameters. The work of a step grows with the cube of their number.
MAX_PARAMETERS = 1000


@dataclass(frozen=True)
class Specification:
    """The ``diagram`` begins with the ``tunable`` blocks, at arbitrary parameters."""

    stack: Stack
    diagram: Diagram
    tunable: list[Tunable]
    goals: tuple[DiagramGoal, ...]
    #: Which goal applies to which member, and how many of the first goals are minimized.
    chosen: np.ndarray
    minimized: int = 0

    @classmethod
    def of(
        cls,
        stack: Stack,
        names: Names,
        parts: Sequence[Tunable | FixedBlock],
        goals: Sequence[DiagramGoal],
        chosen: np.ndarray,
        minimized: int,
        intended: Sequence[str],
        checked: bool,
    ) -> Specification:
        """Join the parts by their signals' names, and refuse a wrong diagram.

        The ``intended`` external signals, and those that goals excite, are not taken for slips.
        Goals that were ``checked`` when these blocks were tuned may have lost their paths by that.
        """
        inputs, outputs = undotted(names.inputs), undotted(names.outputs)
        fixed = [part for part in parts if isinstance(part, FixedBlock)]
        blocks = [part for part in parts if isinstance(part, Tunable)]
        known = {*inputs, *outputs}.union(*(part.inputs + part.outputs for part in fixed))
        known |= {name for block in blocks for name in block.inputs + block.outputs if "[" in name}
        named = zip(blocks, _block_names(blocks))
        blocks = [block._connected(name, known, stack.sampling_time) for block, name in named]
        diagram = Diagram(inputs, outputs, (*_examples(blocks), *fixed))
        excited = expanded((name for goal in goals for name in goal.inputs), diagram.signals)
        references = [name for block in blocks for name in _split(block)[1]]
        check_wiring(diagram, stack, (*excited, *intended, *references), undotted(names.states))
        for block in blocks:
            _check_inputs(block, diagram, excited)
        check_feedback(diagram, (*excited, *intended))
        connected = tuple(_connected(*pair, diagram, stack, checked) for pair in zip(goals, chosen))
        for goal in (goal for goal in connected if goal.opening):
            live, cut = diagram.on_path(stack, goal._path), diagram.components(stack, goal.opening)
            blocks = [b._cut(live[c.reads], live[c.drives]) for b, c in zip(blocks, cut[1:])]
        return cls(stack, diagram, blocks, connected, chosen, minimized).retuning(blocks)

    @property
    def costs(self) -> range:
        """The goals that are minimized: without any others, the `limits`."""
        return range(self.minimized or len(self.goals))

    @property
    def limits(self) -> range:
        """The goals that must be met."""
        return range(self.minimized, len(self.goals))

    def with_blocks(self, blocks: Sequence[FixedBlock]) -> Diagram:
        """Return the diagram with these in the places of the tunable blocks."""
        return replace(self.diagram, blocks=(*blocks, *self.diagram.blocks[len(blocks) :]))

    def report(self, blocks: Sequence[FixedBlock] = ()) -> GoalReport:
        """Return the report on the diagram with these blocks."""
        diagram = self.with_blocks([replace(block, dt=self.stack.dt) for block in blocks])
        return GoalReport._of(self.stack, diagram, self.goals, self.chosen, self.minimized)

    def held(self) -> GoalReport:
        """Return the report on a diagram that has nothing to tune."""
        for block in self.tunable:
            if free := [key for key, each in block._parameters.items() if each.free.any()]:
                raise ValueError(
                    f"the block {block.name!r} has no value for {', '.join(free)}; give one, or "
                    "use tune"
                )
        return self.report(self.diagram.blocks[: len(self.tunable)])

    def check_size(self) -> None:
        """Refuse a diagram with no parameters to tune, or too many."""
        size = sum(
            block._tuned(key).free.sum() for block in self.tunable for key in block._parameters
        )
        if not size:
            raise ValueError("controller has no parameter to tune; to check it, use check_goals")
        if size > MAX_PARAMETERS:
            raise ValueError(f"controller has {size:,} parameters; the limit is {MAX_PARAMETERS:,}")

    def take(self, members: np.ndarray) -> Specification:
        """Return it for some of the members. No tunable block may be scheduled."""
        goals = tuple(goal._take(members) for goal in self.goals)
        stack, diagram = self.stack.take(members), self.diagram.take(members)
        return replace(
            self, stack=stack, diagram=diagram, goals=goals, chosen=self.chosen[:, members]
        )

    def retuning(self, blocks: list[Tunable]) -> Specification:
        """Return it with other versions of the tunable blocks."""
        return replace(self, diagram=self.with_blocks(_examples(blocks)), tunable=blocks)


def _examples(blocks: list[Tunable]) -> list[FixedBlock]:
    ones = {name: 1.0 for block in blocks for name in block.inputs + block.outputs}
    return Assembled(blocks, SignalSizes(ones, 1)).examples if blocks else []


def _block_names(blocks: list[Tunable]) -> list[str]:
    names = [block.name for block in blocks]
    for index, block in enumerate(blocks):
        if block.name and names.count(block.name) > 1:
            raise ValueError(f"two blocks have the name {block.name!r}")
        kind = type(block).__name__
        options = [kind, *(f"{kind} {number + 2}" for number in range(len(blocks)))]
        names[index] = block.name or next(name for name in options if name not in names)
    return names


def _split(block: Tunable) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the measurements and the set points of a PID that has both."""
    half = len(block.inputs) // 2
    return (
        (block.inputs[:half], block.inputs[half:]) if getattr(block, "reference", ()) else ((), ())
    )


def _check_inputs(block: Tunable, diagram: Diagram, excited: Sequence[str]) -> None:
    """Refuse an input that nothing drives, but for a set point or one that a goal excites."""
    measured, idle = _split(block)[0], set(diagram.external) - {*excited}
    free = {key: parameter.free for key, parameter in block._parameters.items()}
    tuned = np.full(len(block.inputs), any(map(np.any, free.values())) and {*block.inputs} <= idle)
    tuned |= free[block._direct].any(axis=0) if block._direct else False
    for name, entries in zip(block.inputs, tuned):
        hint = suggestion(name, diagram.signals)
        if name in measured and name not in diagram.driven + diagram.inputs:
            raise ValueError(f"{block.name!r} measures {name!r}, which nothing drives.{hint}")
        if entries and name in idle:
            raise ValueError(
                f"no goal depends on what {block.name!r} does with {name!r}: nothing drives that "
                f"signal, and it is no goal's input.{hint}"
            )


def _connected(
    goal: DiagramGoal, chosen: np.ndarray, diagram: Diagram, stack: Stack, checked: bool
) -> DiagramGoal:
    """Return the goal in the diagram, if its signals exist and its path does."""
    try:
        goal, *_ = (form._connected(diagram, stack) for form in goal._forms)
        if stack.responses:
            goal._check_members(stack.take(np.flatnonzero(chosen)))
    except ValueError as error:
        kind = InsufficientDataError if isinstance(error, InsufficientDataError) else ValueError
        raise kind(f"for the goal {goal.name!r}: {error}") from None
    check_names(diagram, goal._path, who := f"the goal {goal.name!r}")
    if checked:
        return goal
    outputs, inputs = diagram.numbers(goal.outputs, goal.opening), diagram.numbers(goal.inputs)
    linked = diagram.influences(stack, goal.opening)[np.ix_(outputs, inputs)]
    opened = f" when it is opened at {name_signals(goal.opening)}" * bool(goal.opening)
    if goal.inputs == goal.outputs and not (looped := linked.diagonal()).all():
        raise ValueError(
            f"{who} needs a loop, but none passes {goal.inputs[looped.argmin()]!r}{opened}"
        )
    if goal.inputs and not (linked.any() or set(outputs) & set(inputs)):
        raise ValueError(
            f"{who} has no path: the diagram does not lead from {name_signals(goal.inputs)} to "
            f"{name_signals(goal.outputs)}{opened}"
        )
    return goal
