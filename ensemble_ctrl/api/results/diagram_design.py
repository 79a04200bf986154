"""The tuned diagram that users receive."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from ...analysis.reports.loop_figures import LoopFigures
from ...diagram.wiring import Path
from ...errors import EnsembleWarning, warn
from ...goals.diagram_goal import models_of
from ...goals.goal_report import GoalReport
from ...numerics.linalg import closure
from ...problem.law import Law
from ...problem.stack import Stack
from ...support.printing import AS_TYPED, Layout
from ...support.text import name_signals
from ...systems.adapters import command_names, fresh_names
from ...systems.controller import Controller
from ...systems.fixed_block import FixedBlock
from ...systems.operating_point import read_trim
from ...systems.signal_names import Names, numbered, read_labels
from .dynamic_design import DynamicDesign
from .exporting import Target
from .sampled_goals import missed_when_sampled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiagramDesign(DynamicDesign):
    """The result of `tune`: the blocks' parameters, and every goal checked on every member.

    Its `controller` holds all blocks on which a control depends. That reads the plants' outputs
    first, and then external signals such as set points. Its `closed_loop` leads from the external
    signals, and from additions to the controls, to every signal that the plant or a block drives.
    The other checks take it for the feedback from the plants' outputs.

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
        diagram, stack = self.report.diagram, self.report.stack
        block, commands = diagram.controller_block(stack), command_names(diagram.controls, sign)
        integrating = np.concatenate([_integrators(diagram.blocks[k]) for k in diagram.controller])
        one, x = block._stack, np.argsort(~integrating, kind="stable")
        controller = Controller(
            one.A[0][x][:, x],
            one.B[0][x],
            -sign * one.C[..., x],
            -sign * one.D,
            self.report.law.timebase(stack),
            int(sign),
            read_labels(block.inputs if inputs is None else inputs, "inputs", one.m),
            read_labels(commands if outputs is None else outputs, "outputs", one.p),
            numbered("z", one.n),
            int(integrating.sum()),
            name=name,
        )
        if operating_point is None:
            return controller
        if external := [signal for signal in block.inputs if signal not in diagram.outputs]:
            raise ValueError(
                f"operating_point does not tell the values of {name_signals(external)}; leave it "
                "out, and give the controller the signals' deviations"
            )
        trim = read_trim(operating_point, controller, stack, self.report.law, None, False)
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

    def _set_point_paths(self) -> np.ndarray | None:
        """Return the controller's B and D from each sensor's set point, if there are set points.

        Each external signal but the plants' inputs belongs to the sensor that follows it best.
        """
        diagram, stack = self.report.diagram, self.report.stack.take(np.arange(1))
        block = diagram.controller_block(stack)
        sensors = tuple(name for name in block.inputs if name in diagram.outputs)
        given = tuple(name for name in block.inputs if name not in sensors + diagram.inputs)
        if not (sensors and given):
            return None
        errors = np.abs(models_of(diagram.system(stack, Path(given, sensors))).at(np.zeros(1)) - 1)
        paths = np.zeros((len(block.matrix), len(sensors)))
        for sensor, signal in zip(*scipy.optimize.linear_sum_assignment(errors[0, 0])):
            if errors[0, 0, sensor, signal] < 1:
                paths[:, sensor] = block.matrix[:, block.order + block.inputs.index(given[signal])]
        return paths if paths.any() else None

    def _closed(
        self, stack: Stack, names: Names, law: Law, K: np.ndarray, reference: bool
    ) -> tuple[Stack, Names]:
        diagram = self.report.diagram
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


def _integrators(block: FixedBlock) -> np.ndarray:
    """Tell which states of a block have no feedback within it."""
    return ~closure(block._stack.A[0] - bool(block.dt) * np.eye(block.order)).diagonal()
