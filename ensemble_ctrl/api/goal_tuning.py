"""Tune any block diagram to several goals at once, and check goals."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.cautions import data_notes, direct_loop_notes, unstable_controller_notes
from ..analysis.reports.report import Report
from ..analysis.search import HUGE, worst_point
from ..blocks.tunable import Tunable
from ..goals.diagram_goal import DiagramGoal
from ..goals.goal_report import BINDING, GoalReport
from ..goals.pole_region import Poles
from ..numerics.settings import own_settings
from ..optimize.objective import Escape
from ..problem.limits import Limits
from ..problem.parameters import argument_name, is_function, make_plants, read_parameters
from ..problem.ranges import Ranges
from ..problem.schedules.schedule_basis import interpolation_notes
from ..problem.schedules.scheduling import Scheduling
from ..support.progress import progress_bar
from ..support.synonyms import with_synonyms
from ..support.text import name_members, name_signals
from ..tuning.diagrams.goal_search import tuned_diagram
from ..tuning.request import RESERVE, Request
from .argument_types import AnyPlant, AnyPlants, Objective, Parameters
from .designer import warn_if_unfinished
from .diagram_reading import Goals, Parts, chosen_members, read_goals, read_specification
from .evaluation import TRAINED
from .meshes.mesh_goals import check_mesh_problem, goals_on_mesh, tuned_on_mesh
from .meshes.sparse_ensemble import SparseEnsemble
from .range_search import NEW, SEARCH_SAMPLES, Family
from .responses.any_members import read_any
from .results.checked_design import CheckedDesign
from .results.diagram_design import DiagramDesign
from .rounding_check import check_rounding
from .statesp import EnsembleStateSpace

NOTES: dict[Escape | None, tuple[str, ...]] = {
    Escape.INFINITY: (
        "The goals improve further as a gain or a pole of the controller grows without bound; "
        "tuning stopped short of that. Limit the bandwidth: by PeakGain from a sensor to a "
        "control, by Poles(max_frequency=...), or by bounds in Free.",
    ),
    Escape.BOUNDARY: (
        "The goals improve further towards the stability boundary, because they overlook a mode; "
        "the controller stops short of it. Keep a margin by Poles(decay_rate=...).",
    ),
}
#: Each range doubles this number of plants in a search, up to `SEARCH_SAMPLES`.
RANGE_SAMPLES = 16


@with_synonyms
@own_settings()
def tune(
    plants: AnyPlants | SparseEnsemble | Callable[..., AnyPlant],
    controller: Parts,
    minimize: Goals = (),
    subject_to: Goals = (),
    *,
    objective: Objective = "worst",
    weights: ArrayLike | None = None,
    parameters: Parameters | None = None,
    ranges: Mapping[str, ArrayLike] | None = None,
    K0: DiagramDesign | None = None,
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> DiagramDesign:
    """Tune the blocks of a diagram to several goals at once, on every member.

    The plants and the blocks are joined by their signals' names, with no implied minus sign. A
    goal's value is its largest ratio of figure to limit, so that 1 is just met. The search needs no
    start, and its result is a local minimum. :doc:`/goals` explains the blocks and the goals.

    Parameters
    ----------
    plants : list of systems, EnsembleStateSpace, SparseEnsemble, or callable
        The members, or a function of `parameters` or `ranges`. Any may be `delayed`, `measured` or
        a `control.frd`. The diagram may have 400 states. A :doc:`mesh </meshes>` may have more:
        it is reduced until the goals' values converge, and its stability is checked at full size.
    controller : block, or list of blocks and systems
        From `blocks`, with up to 1,000 parameters to tune. python-control systems stay as they are.
    minimize : goal or list of goals, optional
        A member's cost is the largest of their values. Without any, it is that of `subject_to`.
    subject_to : goal or list of goals, optional
        Their values are kept at or below 1 on every member.
    objective : {"worst", "mean"}, optional
        Which cost of `minimize` is minimized: the worst member's, or the mean by `weights`.
    weights, parameters : optional
        As in `EnsembleStateSpace`.
    ranges : dict, optional
        As in `tune_h2`. A goal's ``members`` are then values of parameters.
    K0 : DiagramDesign, optional
        An earlier design. The search goes on from the parameters of its blocks, by their names.
    starts, maxiter, progress : optional
        As in `tune_lqr`.

    Returns
    -------
    DiagramDesign

    Raises
    ------
    GoalsNotMetError
        If the search finds no controller that stabilizes every member and meets `subject_to`.
    InsufficientDataError
        If measured data do not suffice for a goal.
    ValueError
        If the diagram is wired wrongly, or a goal has no path or is infinite in any case.

    Examples
    --------
    >>> plants = [ct.tf(gain, [1, 3, 3, 1], inputs="u", outputs="y") for gain in (1, 2)]
    >>> design = ec.tune(
    ...     plants, ec.blocks.PID("y", "u", reference="r", b=None, c=0),
    ...     minimize=ec.goals.Step("u", "y", target=0, iae=1),
    ...     subject_to=[ec.goals.LoopMargins("u", sensitivity=1.6),
    ...                 ec.goals.Step("r", "y", overshoot=5)])
    >>> design.report.met, design.report.values.shape
    (True, (3, 2))
    """
    costs, limits = read_goals(minimize, "minimize"), read_goals(subject_to, "subject_to")
    if not isinstance(K0, DiagramDesign | None):
        raise TypeError("K0 must be a design from tune; for other starts use blocks.Free")

    def tuned(ensemble: EnsembleStateSpace, last: DiagramDesign | None) -> DiagramDesign:
        request = Request.read(ensemble.stack, objective, 0.0, maxiter, starts, Limits())
        specification = read_specification(ensemble, controller, costs + limits, len(costs))
        if specification.stack is not ensemble.stack:
            raise TypeError("controller has a gain on the states; make those outputs of the plants")
        earlier = start.blocks if (start := last or K0) else {}
        warm = K0 is not None and not (last or set(K0.notes) & set(sum(NOTES.values(), ())))
        reserve = RESERVE if last or isinstance(plants, SparseEnsemble) else 1.0
        report, end = tuned_diagram(specification, request, earlier, reserve, warm)
        check_rounding(ensemble, report := report._changed(dependence=TRAINED))
        loop = report.law.augment(report.stack)
        notes = NOTES.get(end.escape, ()) + direct_loop_notes(loop, report.K)
        notes += data_notes(report) + _band_notes(report)
        for nodes in (block._nodes for block in specification.tunable if block._varying):
            notes += interpolation_notes(nodes.scheduling, nodes.points) if nodes else ()
        notes += unstable_controller_notes(report.law, report.stack.discrete)
        if (bare := np.flatnonzero(~report.chosen.any(axis=0))).size:
            notes += (f"No goal applies to {name_members(bare)}, which may be barely stable.",)
        return DiagramDesign(
            report=report,
            ensemble=ensemble,
            method="tune",
            converged=end.converged,
            notes=tuple(dict.fromkeys(notes)),
        )

    with progress_bar("tune", progress):
        if isinstance(plants, SparseEnsemble):
            others = {"weights": weights, "parameters": parameters, "ranges": ranges}
            check_mesh_problem(plants, controller, costs + limits, others)
            return warn_if_unfinished(tuned_on_mesh(plants, tuned, _checked))
        if ranges is None:
            return warn_if_unfinished(tuned(read_family(plants, weights, parameters), None))
        if weights is not None or parameters is not None:
            raise ValueError("weights and parameters belong to a list; leave them out with ranges")
        samples = min(RANGE_SAMPLES * 2 ** len(Ranges.read(ranges, "tune")), SEARCH_SAMPLES)
        family = Family(
            cast(Callable[..., AnyPlant], plants), ranges, "tune", samples, responses=True
        )
        pins = _pinned(costs + limits, family)
        further = pins + _nodes_within(controller, family)
        return family.exchanged(tuned, functools.partial(_worse_plant, family, pins), further)


def _band_notes(report: GoalReport) -> tuple[str, ...]:
    """Name the goals on poles that have their value only because a pole is just past their band."""
    notes = []
    for index, goal in enumerate(report.goals):
        if isinstance(goal, Poles) and goal.band != (0, np.inf):
            chosen, wider = report.chosen[[index]], [goal._widened()]
            values = report._for(report.stack, report.diagram, wider, chosen).values[0]
            if (past := np.flatnonzero(values > BINDING * max(1, *report.values[index]))).size:
                notes.append(
                    f"On {name_members(past)}, a pole just outside the band of the goal "
                    f"{goal.name!r} misses its limits. If that mode is meant, widen the band."
                )
    return tuple(notes)


def read_family(
    plants: object, weights: ArrayLike | None, parameters: object
) -> EnsembleStateSpace:
    """Return the members, which a function may make of the parameters."""
    if is_function(plants):
        if parameters is None:
            raise TypeError("plants is a function, so it needs parameters, or for tune ranges")
        values = read_parameters(parameters, plants)
        made = make_plants(plants, values)
        ensemble = read_any(made, weights, "plants", values)
        ensemble._argument = argument_name(plants)
        return ensemble
    ensemble = read_any(plants, weights)
    if parameters is None:
        return ensemble
    return ensemble._derived(ensemble.stack, ensemble._names, read_parameters(parameters))


def _pinned(goals: list[DiagramGoal], family: Family) -> list[dict[str, float]]:
    """Return the parameter values that goals apply to, each once."""
    pins = []
    for goal in goals:
        members = {} if goal.members is None else goal.members
        if not (isinstance(members, dict) and set(members) <= set(family.box.spans)):
            raise ValueError(
                f"with ranges, members of the goal {goal.name!r} must be a dict of values of "
                f"{name_signals(list(family.box.spans))}, not {members}"
            )
        pins += [members] * (bool(members) and members not in pins)
    return pins


def _nodes_within(controller: object, family: Family) -> list[dict[str, float]]:
    """Return values of the scheduling variables that determine every schedule over the ranges."""
    names, (low, high) = tuple(family.box.spans), np.transpose(list(family.box.spans.values()))
    values = [dict(zip(names, row)) for row in Scheduling(names, low, high, ()).probes(8).tolist()]
    parts = controller if isinstance(controller, list | tuple) else [controller]
    schedules = (part._on(values)._nodes for part in parts if isinstance(part, Tunable))
    return [
        {name: values[member][name] for name in nodes.scheduling.names}
        for nodes in filter(None, schedules)
        for member in nodes.members
    ]


def _worse_plant(
    family: Family, pins: list[dict[str, float]], design: DiagramDesign
) -> tuple[dict[str, float], str] | None:
    """Search the ranges, and each part to which a goal applies, for a plant that should join."""
    own = design.report
    highest = (1 + NEW if own.stack.rational.all() else RESERVE) * own.worst_cost

    def values_at(pin: dict[str, float], points: np.ndarray) -> list[dict[str, float]]:
        return [values | pin for values in family.box.at(points)]

    def report_at(pin: dict[str, float], points: np.ndarray) -> GoalReport:
        ensemble = family.at(values_at(pin, points))
        chosen = chosen_members(own.goals, ensemble)
        goals = [goal._on(ensemble.parameters, row) for goal, row in zip(own.goals, chosen)]
        return own._for(ensemble.stack, design._diagram_for(ensemble), goals, chosen)

    def excess(report: Report) -> np.ndarray:
        assert isinstance(report, GoalReport)
        limited = report.values[own.minimized :].max(axis=0, initial=0)
        return np.minimum(np.maximum(limited, report.cost / (highest or 1)), HUGE)

    for pin in [{}, *(pin for pin in pins if len(pin) < len(family.box))]:
        search = functools.partial(report_at, pin)
        point = worst_point(search, excess, len(family.box), family.samples, 0, 0.0)[None]
        if excess(report := report_at(pin, point))[0] > 1:
            fault = "a goal is not met" if report.stable else "it is unstable"
            return values_at(pin, point)[0], fault * bool(report._missed.size)
    return None


@with_synonyms
@own_settings()
def check_goals(
    plants: AnyPlants | SparseEnsemble | Callable[..., AnyPlant],
    controller: Parts,
    goals: Goals | None = None,
    *,
    parameters: Parameters | None = None,
    progress: bool = True,
) -> GoalReport:
    """Check any controller against some goals, on every member.

    Parameters
    ----------
    plants, parameters, progress
        As in `tune`.
    controller : design, system, or list of these and blocks
        A diagram as in `tune`, with nothing left to tune. A design from another tuner closes
        ``u = -C y``, and the set points of its ``integral_action`` are "r[0]" and so on. So does a
        single system, unless its outputs have the names of the plants' inputs.
    goals : goal or list of goals, optional
        The default is the goals of a design from `tune`.

    Returns
    -------
    GoalReport

    Examples
    --------
    >>> plants = [ec.models.oscillator(damping) for damping in (-1, 0, 1)]
    >>> margins = ec.goals.LoopMargins("force", phase_margin=45)
    >>> ec.check_goals(plants, ec.tune_lqr(plants), margins).met
    True
    """
    listed = None if goals is None else read_goals(goals, "goals")
    with progress_bar("check_goals", progress):
        if not isinstance(plants, SparseEnsemble):
            return _checked(controller, read_family(plants, None, parameters), listed)
        own = controller.report.goals if isinstance(controller, DiagramDesign) else ()
        check_mesh_problem(plants, controller, listed or own, {"parameters": parameters})
        return goals_on_mesh(plants, functools.partial(_checked, controller, goals=listed))[1]


def _checked(
    controller: Parts, ensemble: EnsembleStateSpace, goals: list[DiagramGoal] | None = None
) -> GoalReport:
    """Return the report of `check_goals`, with every value computed."""
    listed, minimized, own, dependence = goals or [], 0, False, ensemble._dependence
    if goals is None and isinstance(controller, DiagramDesign):
        listed, minimized, own = list(controller.report.goals), controller.report.minimized, True
    if isinstance(controller, CheckedDesign) and controller.ensemble.stack.matches(ensemble.stack):
        dependence = TRAINED
    specification = read_specification(ensemble, controller, listed, minimized, own)
    report = replace(specification.held(), dependence=dependence)
    if scheduling := report.diagram.scheduling:
        p = scheduling.points(ensemble.parameters, ensemble._argument)
        report = replace(report, outside=scheduling.outside(p))
    if report.stack is ensemble.stack:
        check_rounding(ensemble, report)
    _ = report.values
    report._require_data()
    return report
