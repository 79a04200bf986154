"""Read the members, the blocks and the goals of `tune` and `check_goals`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import control as ct
import numpy as np

from ..blocks.schedules.scheduled_block import ScheduledBlock
from ..blocks.tunable import Tunable
from ..goals.diagram_goal import DiagramGoal
from ..problem.arrays import member_indices
from ..problem.parameters import parameter_columns
from ..problem.stack import Stack, repeated
from ..support.text import name_signals
from ..systems.adapters import make_controller, measured_names, scheduled_inputs
from ..systems.fixed_block import FixedBlock
from ..systems.signal_names import Names, numbered, undotted
from ..tuning.diagrams.specification import Specification
from .argument_types import LinearSystem
from .dynamic_designer import MAX_STATES
from .gains import read_gain
from .results.checked_design import CheckedDesign
from .results.diagram_design import DiagramDesign
from .results.other_plants import fitted_law, scheduling_values
from .results.scheduled_design import ScheduledDesign
from .statesp import EnsembleStateSpace

#: A block, a fixed system or a design; or a list of these.
Part: TypeAlias = Tunable | FixedBlock | CheckedDesign | LinearSystem
Parts: TypeAlias = Part | Sequence[Part]
Goals: TypeAlias = DiagramGoal | Sequence[DiagramGoal]


def read_goals(goals: object, argument: str) -> list[DiagramGoal]:
    """Validate one goal, or a list of them."""
    found = list(goals) if isinstance(goals, Iterable) and not isinstance(goals, str) else [goals]
    for goal in found if goals is not None else ():
        if not isinstance(goal, DiagramGoal):
            raise TypeError(f"{argument} must hold goals of ensemble_ctrl.goals, not {goal!r:.60}")
    return [goal for goal in found if isinstance(goal, DiagramGoal)]


def chosen_members(goals: Sequence[DiagramGoal], ensemble: EnsembleStateSpace) -> np.ndarray:
    """Tell which goal applies to which member."""
    chosen = np.ones((len(goals), ensemble.nmembers), dtype=bool)
    columns = parameter_columns(ensemble.parameters)
    named = {ensemble._argument if key is None else key: column for key, column in columns.items()}
    for row, goal in zip(chosen, goals):
        try:
            if isinstance(goal.members, Mapping):
                for key, value in goal.members.items():
                    row &= np.isclose(_column(named, key), value, rtol=1e-9, atol=0)
            elif goal.members is not None:
                row &= np.isin(np.arange(len(row)), member_indices(goal.members, len(row)))
        except ValueError as error:
            raise ValueError(f"for members of the goal {goal.name!r}: {error}") from None
    return chosen


def _column(columns: Mapping[str | int, np.ndarray], key: str) -> np.ndarray:
    if key not in columns:
        known = name_signals([name for name in columns if name and isinstance(name, str)])
        advice = f"they have {known}" if known else "pass the plants' parameters"
        raise ValueError(f"the members have no parameter {key!r}; {advice}")
    return columns[key]


def read_specification(
    ensemble: EnsembleStateSpace,
    controller: object,
    goals: list[DiagramGoal],
    minimized: int,
    checked: bool = False,
) -> Specification:
    """Validate a diagram and its goals, which `Specification.of` may have ``checked`` before."""
    if not goals:
        raise ValueError("there is no goal; give one or more of ensemble_ctrl.goals")
    chosen = chosen_members(goals, ensemble)
    for goal in (goal for goal, row in zip(goals, chosen) if not row.any()):
        raise ValueError(f"no member has the parameters {goal.members} of the goal {goal.name!r}")
    goals = [goal._on(ensemble.parameters, row) for goal, row in zip(goals, chosen)]
    stack, names, alone = ensemble.stack, ensemble._names, not isinstance(controller, list | tuple)
    parts, intended = list[Tunable | FixedBlock](), list[str]()
    items = controller if isinstance(controller, list | tuple) else [controller]
    for index, item in enumerate(items):
        unplaced = isinstance(item, ct.LTI) and not set(item.output_labels) & set(names.inputs)
        if isinstance(item, Tunable):
            parts.append(item._on(ensemble.parameters))
        elif isinstance(item, FixedBlock):
            parts.append(_on_members(item, ensemble))
        elif isinstance(item, DiagramDesign):
            names, diagram = _like(names, item), item._diagram_for(ensemble)
            parts, intended = [*parts, *diagram.blocks], [*intended, *diagram.external]
        elif isinstance(item, CheckedDesign) or (alone and unplaced):
            stack, names, block = _as_feedback(item, stack, names)
            own = item.ensemble if isinstance(item, CheckedDesign) else None
            parts, intended = (
                [*parts, _on_members(block, ensemble, own)],
                [*intended, *block.inputs],
            )
        else:
            parts.append(FixedBlock._read(item, "controller" + f"[{index}]" * (not alone)))
    if (size := stack.n + sum(getattr(part, "order", 0) for part in parts)) > MAX_STATES:
        raise ValueError(
            f"the diagram has {size:,} states, and the limit is {MAX_STATES}; reduce the plants "
            "with ct.balred"
        )
    return Specification.of(stack, names, parts, goals, chosen, minimized, intended, checked)


def _on_members(
    block: FixedBlock, members: EnsembleStateSpace, own: EnsembleStateSpace | None = None
) -> FixedBlock:
    """Return a block with any schedule at the members' parameters."""
    if (scheduling := block._scheduling) is None:
        return block
    return block._on(scheduling.columns(scheduling_values(scheduling, members, own)))


def _like(names: Names, design: DiagramDesign) -> Names:
    """Give plants that have no names of their own those of a design's."""
    own, sizes = design.report.diagram, (len(names.inputs), len(names.outputs))
    unnamed = (names.inputs, names.outputs) == (numbered("u", sizes[0]), numbered("y", sizes[1]))
    if unnamed and sizes == (len(own.inputs), len(own.outputs)):
        return replace(names, inputs=own.inputs, outputs=own.outputs)
    if missing := set(own.outputs) & set(own.read) - set(undotted(names.outputs)):
        raise ValueError(f"controller reads {name_signals(sorted(missing))}, which the plants lack")
    return names


def _as_feedback(controller: object, stack: Stack, names: Names) -> tuple[Stack, Names, FixedBlock]:
    """Return ``u = -C y`` as a block. Any states that it reads become outputs of the plants."""
    if isinstance(controller, CheckedDesign) and controller.report._delayed and not stack.responses:
        raise ValueError(
            "controller was designed with a dead time, which these plants do not have; use "
            "check_loop, or give the plants their dead time by delayed"
        )
    try:
        if isinstance(controller, ScheduledDesign):
            law = fitted_law(controller.report, controller.ensemble, stack, names)
            K, scheduling = controller._schedule
        else:
            (law, K), scheduling = read_gain(controller, stack, names), None  # type: ignore[arg-type]
    except ValueError as error:
        raise ValueError(
            f"for controller: {error}. To join it by names, as a design's controller(sign=-1), "
            "give its outputs those of the plants' inputs"
        ) from None
    reference = bool(law.integrators) and not getattr(controller, "gains", None)
    if reference and isinstance(controller, CheckedDesign):
        law, K = controller._for_references(law, K)
    measured = measured_names(stack, names, law)
    if law.feedback == "state" and measured != undotted(names.outputs):
        taken = (*names.inputs, *undotted(names.outputs))
        measured = tuple(name + " (state)" * (name in taken) for name in measured)
        C = np.hstack([stack.C, repeated(np.eye(stack.n), len(stack))])
        stack = replace(stack, C=C, D=np.pad(stack.D, ((0, 0), (0, stack.n), (0, 0))))
        names = replace(names, outputs=names.outputs + measured)
    inputs = measured + numbered("r", law.integrators * reference)
    labels = scheduled_inputs(inputs, scheduling.names if scheduling else (), names.inputs)
    made = make_controller(
        stack, names, law, K, -1, reference, labels, None, "controller", scheduling
    )
    if scheduling:
        return stack, names, ScheduledBlock._of(made)
    return stack, names, FixedBlock._read(made.system(), "controller")
