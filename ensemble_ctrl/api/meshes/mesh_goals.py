"""The goals of a block diagram on the members of a mesh."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...blocks.schedules.scheduled_block import ScheduledBlock
from ...blocks.tunable import Tunable
from ...errors import IllConditionedError
from ...goals.diagram_goal import DiagramGoal
from ...goals.goal_report import GoalReport, GoalsNotMetError
from ...goals.pole_region import Poles
from ...problem.stack import Stack
from ...sparse.sparse_law import SparseLaw
from ...support.text import name_members
from ...systems.signal_names import Names
from ...tuning.request import RESERVE
from ..results.checked_design import CheckedDesign
from ..results.diagram_design import DiagramDesign
from ..results.sparse_design import SparseDesign
from ..statesp import EnsembleStateSpace
from .mesh_loops import TOLERANCE
from .sparse_designer import SparseDesigner
from .sparse_ensemble import SparseEnsemble

#: A value far below this, such as that of an overshoot which is only rounding, need not converge.
NEGLIGIBLE = 0.01
#: The most times that a design is tuned again on the finer model of its check.
ROUNDS = 4


def check_mesh_problem(
    big: SparseEnsemble,
    controller: object,
    goals: Sequence[DiagramGoal],
    others: Mapping[str, object],
) -> None:
    """Refuse what reduced models cannot decide, and the ``others`` that describe a family."""
    for name in (name for name, value in others.items() if value is not None):
        raise ValueError(f"plants is a SparseEnsemble, which is the whole family; leave out {name}")
    if not big._stack.C:
        raise ValueError("plants is a SparseEnsemble without C; give it the sensors as C")
    for goal in (goal for goal in goals if isinstance(goal, Poles)):
        raise ValueError(
            f"the goal {goal.name!r} needs every pole, but a SparseEnsemble is reduced to the "
            "modes that its responses show. Limit a settling time instead; its evaluate gives the "
            "decay rate of the full members"
        )
    for part in controller if isinstance(controller, list | tuple) else [controller]:
        if _is_scheduled(part):
            raise ValueError(
                "controller is scheduled, but a SparseEnsemble checks one controller for all "
                "members; pass its reduce() instead"
            )
        if isinstance(part, SparseDesign) or getattr(part, "feedback", "") == "state":
            raise ValueError(
                "for a SparseEnsemble, controller must read the sensors C; check a gain on the "
                "states with check_loop"
            )


def _is_scheduled(part: object) -> bool:
    if isinstance(part, CheckedDesign):
        return bool(part.report.law.scheduled)
    return isinstance(part, ScheduledBlock) or (isinstance(part, Tunable) and bool(part._schedule))


def goals_on_mesh(
    big: SparseEnsemble, check: Callable[[EnsembleStateSpace], GoalReport]
) -> tuple[EnsembleStateSpace, GoalReport]:
    """Return reduced members on which the goals' values have converged, and the report on those.

    The full members must confirm its verdict on stability.
    """

    def solve(small: Stack) -> tuple[EnsembleStateSpace, GoalReport]:
        members = EnsembleStateSpace._blank()._setup(small, Names.make(small), big.parameters, None)
        return members, check(members)

    def watched(found: tuple[EnsembleStateSpace, GoalReport]) -> np.ndarray:
        return np.nan_to_num(found[1].values + NEGLIGIBLE, posinf=0).reshape(-1, 1, 1)

    designer = SparseDesigner(big._stack, None, None, TOLERANCE, 1)
    members, report = designer.on_reduced(solve, watched, "the value of a goal")
    full = designer.report(SparseLaw(*report.law.on_all_signals(report.stack, report.K), None))
    if (differing := np.setxor1d(np.union1d(full.unstable, full.unproven), report.unstable)).size:
        raise IllConditionedError(
            f"the full and the reduced models disagree on the stability of "
            f"{name_members(differing.astype(int))}, so the controller must not be used. Limit its "
            "gain at high frequency, by PeakGain from the sensors to the controls."
        )
    return members, report


def tuned_on_mesh(
    big: SparseEnsemble,
    tuned: Callable[[EnsembleStateSpace, DiagramDesign | None], DiagramDesign],
    check: Callable[[DiagramDesign, EnsembleStateSpace], GoalReport],
) -> DiagramDesign:
    """Tune on reduced members, and again on finer ones until `goals_on_mesh` confirms it."""
    members: EnsembleStateSpace = big.reduce(tol=TOLERANCE, progress=False)
    last = None
    for _ in range(ROUNDS):
        design = last = tuned(members, last)
        members, report = goals_on_mesh(big, functools.partial(check, design))
        if report.met and report.worst_cost <= RESERVE * design.report.worst_cost:
            break
    if not report.met:
        raise GoalsNotMetError(
            "each design met the goals on the reduced members that it was tuned for, but not on "
            "finer ones. Limit the controller's gain at high frequency, by PeakGain from the "
            f"sensors to the controls. The last one must not be used:\n{report!r}",
            report.diagram.controller_block(report.stack).matrix,
            report._missed,
            report,
        )
    report = report._changed(dependence=design.report.dependence)
    return replace(design, report=report, ensemble=members)
