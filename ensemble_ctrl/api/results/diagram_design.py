"""The tuned diagram that users receive."""

from __future__ import annotations

from dataclasses import dataclass, replace

import control as ct
import numpy as np

from ...analysis.reports.loop_figures import LoopFigures
from ...analysis.reports.report import Report
from ...diagram.wiring import Diagram, Path
from ...errors import EnsembleWarning, warn
from ...goals.goal_report import GoalReport, feedback_of
from ...numerics.settings import default_errors
from ...problem.law import Law
from ...problem.schedules.scheduling import Scheduling
from ...problem.stack import Stack
from ...support.printing import AS_TYPED, Layout
from ...support.text import name_signals
from ...systems.adapters import fresh_names
from ...systems.controller import Controller
from ...systems.extended import ExtendedSystem
from ...systems.fixed_block import FixedBlock
from ...systems.operating_point import read_trim
from ...systems.signal_names import Names, read_labels
from ..argument_types import AnyPlant
from .diagram_controller import joined_controller, set_points
from .dynamic_design import DynamicDesign
from .exporting import Target
from .other_plants import scheduling_values
from .sampled_goals import missed_when_sampled

#: A sensor's value at an operating point is also that of a signal that it follows this closely.
FOLLOWED = 0.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiagramDesign(DynamicDesign):
    """The result of `tune`: the blocks' parameters, and every goal checked on every member.

    Its `controller` holds all blocks on which a control depends. That reads the plants' outputs
    first, and then external signals such as set points. Its `closed_loop` leads from the external
    signals, and from additions to the controls, to every signal that the plant or a block drives.
    The other checks take it for the feedback from the plants' outputs. The variables of any
    :doc:`schedule </scheduling>` are the controller's last inputs, and each check holds them at the
    member's own values.

    Attributes
    ----------
    report : GoalReport
        The goals on each member.
    ensemble, method, converged, notes
        As in `DynamicDesign`.

    Examples
    --------
    >>> plant = ct.tf(1, [1, 0], inputs="u", outputs="y")
    >>> design = ec.tune(plant, ec.blocks.PID("y", "u", reference="r", kind="p"),
    ...                  ec.goals.Poles(decay_rate=1), ec.goals.Step("r", "u", peak=3))
    >>> design
    Design by tune for 1 member: u from y, r
      PID: from y, r to u
        kp = 3, ki = 0, kd = 0, Tf = 0, b = 1, c = 1
    Goals on 1 member: all stable, met
      goal         figure      worst  limit  member   value
      Poles        decay rate      3   >= 1       0  0.3333  minimized, binds
      Step r to u  peak            3   <= 3       0       1  binds
    >>> round(float(design.closed_loop(plant)["y", "r"].dcgain()), 6)
    1.0
    """

    report: GoalReport
    _measurements = ()

    @property
    def blocks(self) -> dict[str, FixedBlock]:
        """The tuned blocks by name, each with its ``parameters`` and its ``system()``."""
        return self.report.blocks

    @default_errors()
    def closed_loop(
        self, plant: AnyPlant | None = None, *, reference: bool = False, **values: float
    ) -> ct.StateSpace:
        """Return the diagram around a plant, or around each member of an ensemble.

        Parameters
        ----------
        plant, reference : optional
            As in `DynamicDesign.closed_loop`.
        **values : float
            For a single plant under a schedule, the constant value of each variable.

        Returns
        -------
        control.StateSpace or EnsembleStateSpace

        Examples
        --------
        >>> design = ec.tune(
        ...     lambda b: ct.tf(b, [1, 0]), ec.blocks.Gain("y", "u").scheduled("b"),
        ...     ec.goals.Poles(decay_rate=2, max_frequency=2), parameters=[1, 2])
        >>> design.closed_loop(ct.tf(1, [1, 0]), b=1.5).poles().real.round(2)
        array([-1.5])
        """
        design, report, scheduling = self, self.report, self._schedule[1]
        if (point := self._one_point(plant, values)) is not None and scheduling:
            diagram = report.diagram.on(scheduling.columns(point))
            design = replace(
                self, report=report._for(report.stack, diagram, report.goals, report.chosen)
            )
        return DynamicDesign.closed_loop(design, plant, reference=reference)

    @property
    def _schedule(self) -> tuple[np.ndarray, Scheduling | None]:
        return self.report.K, self.report.diagram.scheduling

    def _diagram_for(self, members: ExtendedSystem | None) -> Diagram:
        """Return the diagram with any schedule at the parameters of some members."""
        diagram = self.report.diagram
        if (scheduling := diagram.scheduling) is None or members is self.ensemble:
            return diagram
        if members is None:
            raise ValueError(
                "K is scheduled, but this call needs one controller for all plants; check the "
                "schedule with check_goals, check_loop or worst_case"
            )
        p = scheduling_values(scheduling, members, self.ensemble)
        return diagram.on(scheduling.columns(p))

    def _feedback_for(self, law: Law, members: ExtendedSystem | None) -> tuple[Law, np.ndarray]:
        if (diagram := self._diagram_for(members)) is self.report.diagram:
            return law, self.report.K
        own, K = feedback_of(diagram, self.report.stack)
        return replace(law, integral=own.integral, dynamics=own.dynamics), K

    def _judged(self, other: Report, members: ExtendedSystem) -> Report:
        """Return the goals on other members, if those have our signals. Else return their report.

        A goal that applies only to some is not checked there, and so not met.
        """
        report = self.report
        ours, theirs = (
            (r.stack.m, r.stack.p, r.law.controls, r.law.sensors) for r in (report, other)
        )
        if ours != theirs:
            return other
        everywhere = np.array([[goal.members is None] for goal in report.goals])
        same = report.stack.matches(other.stack)
        chosen = report.chosen if same else everywhere.repeat(len(other.stack), axis=1)
        goals = [goal._on(members.parameters, row) for goal, row in zip(report.goals, chosen)]
        found = report._for(other.stack, self._diagram_for(members), goals, chosen)
        return replace(found, dependence=other.dependence, outside=other.outside)

    def _controller(
        self,
        sign: int,
        inputs: object,
        outputs: object,
        name: str | None,
        reference: bool = False,
        operating_point: object = None,
    ) -> Controller:
        """The blocks' integrators become the first states. Set points are inputs in any case."""
        diagram, stack, law = self.report.diagram, self.report.stack, self.report.law
        own = joined_controller(diagram, stack, law.timebase(stack), sign)
        controller = replace(
            own,
            inputs=read_labels(own.inputs if inputs is None else inputs, "inputs", len(own.inputs)),
            outputs=read_labels(
                own.outputs if outputs is None else outputs, "outputs", len(own.outputs)
            ),
            name=name,
        )
        if operating_point is None:
            return controller
        read, follower = own.inputs[: own.width], set_points(diagram, stack, FOLLOWED)
        external = [signal for signal in read if signal not in diagram.outputs]
        if unknown := [x for x in external if x not in follower and x not in diagram.inputs]:
            raise ValueError(
                f"operating_point does not tell the values of {name_signals(unknown)}; leave it "
                "out, and give the controller the signals' deviations"
            )
        places = [
            ("sensors", read.index(follower[x]))
            if x in follower
            else ("inputs", diagram.inputs.index(x))
            for x in external
        ]
        trim = read_trim(operating_point, controller, stack, law, self._points, False, places)
        return replace(controller, trim=trim)

    def _checked_on(
        self, target: Target, controller: Controller, method: str
    ) -> tuple[list[str], LoopFigures]:
        report, diagram = self.report, self.report.diagram
        read = len(set(diagram.controller_block(report.stack).inputs) & set(diagram.outputs))
        B, D = (M[..., : read or 1] * bool(read) for M in (controller.B, controller.D))
        lines, loops = super()._checked_on(target, replace(controller, B=B, D=D), method)
        if controller.dt and not report.stack.discrete:
            for caution in missed_when_sampled(report, controller, method):
                warn(caution, EnsembleWarning)
                lines.append(caution)
        return lines, loops

    def _set_point_paths(self, members: ExtendedSystem) -> np.ndarray | None:
        """Return the controller's B and D from each sensor's set point, if there are set points."""
        diagram, stack = self.report.diagram, self.report.stack
        block = self._diagram_for(members).controller_block(stack)
        paths = np.zeros((*block.matrix.shape[:-1], len(set(block.inputs) & set(diagram.outputs))))
        for signal, sensor in set_points(diagram, stack).items():
            column = block.order + block.inputs.index(signal)
            paths[..., block.inputs.index(sensor)] = block.matrix[..., column]
        return paths if paths.any() else None

    def _closed(
        self,
        stack: Stack,
        names: Names,
        law: Law,
        K: np.ndarray,
        reference: bool,
        members: ExtendedSystem | None = None,
    ) -> tuple[Stack, Names]:
        diagram = self._diagram_for(members)
        if (stack.m, stack.p) != (len(diagram.inputs), len(diagram.outputs)):
            return super()._closed(stack, names, law, K, False)
        path = Path(diagram.external + diagram.controls, diagram.driven)
        closed = replace(diagram.system(stack, path), dt=law.timebase(stack))
        states = names.states + fresh_names("z", closed.n - stack.n, names.states)
        return closed, Names(states, path.inputs, path.outputs)

    def _layout(self) -> Layout:
        block = self.report.diagram.controller_block(self.report.stack)
        law = " from ".join(map(", ".join, (block.outputs, block.inputs)))
        rows = [[repr(each)] for each in self.blocks.values()]
        rows += [[f"{label}: {text}"] for label, text in self._solver_rows()]
        rows += [[f"note: {note}"] for note in self.notes]
        return Layout(f"Design by {self.method} for {self.ensemble.stack.members}: {law}", rows)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.report!r}"

    def _repr_html_(self) -> str:
        return f'<div class="{AS_TYPED}">{super()._repr_html_()}{self.report._repr_html_()}</div>'
