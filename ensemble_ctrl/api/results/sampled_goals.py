"""Check the goals of a diagram again, for a controller that is sampled on export."""

from dataclasses import replace

import numpy as np
import scipy.signal

from ...diagram.wiring import Diagram
from ...goals.goal_report import GoalReport
from ...goals.variance import Variance
from ...systems.controller import Controller
from ...systems.discretization import discretized
from ...systems.fixed_block import FixedBlock
from .target_check import MISSED


def missed_when_sampled(report: GoalReport, controller: Controller, method: str) -> list[str]:
    """Return a caution for each goal that is then far worse than its limit, or than the cost.

    The sampled controller has no inner signals, so for a goal on those each block is sampled by
    itself. A variance is left out, since white noise means something else in discrete time.
    """
    dt, diagram = float(controller.dt or 0), report.diagram
    plants, blocks = discretized(report.stack, dt, "zoh", None, None), diagram.blocks
    apart = replace(diagram, blocks=tuple(_sampled(block, dt, method) for block in blocks))
    whole = _sampled(diagram.controller_block(report.stack), dt, method)
    probes = [block for k, block in enumerate(apart.blocks) if k not in diagram.controller]
    joined, cautions = Diagram(diagram.inputs, diagram.outputs, (whole, *probes)), []
    for index, goal in enumerate(report.goals):
        if isinstance(goal, Variance):
            continue
        named = {*joined.external, *goal.inputs, *goal.outputs, *goal.opening}
        used = joined if named <= {*diagram.external, *joined.driven} else apart
        values = GoalReport._of(plants, used, (goal,), report.chosen[[index]]).values[0]
        allowed = report.worst_cost if index < report.minimized else 1
        if values.max() > MISSED * allowed:
            cautions.append(
                f"The goal {goal.name!r} has the value {report.values[index].max():.4g}, but "
                f"sampled at dt = {dt:g} it reaches only {values.max():.4g}, on member "
                f"{values.argmax()}. Use a shorter dt, or tune on the sampled members."
            )
    return cautions


def _sampled(block: FixedBlock, dt: float, method: str) -> FixedBlock:
    if not block.order:
        return block
    one = block._stack
    parts = (
        scipy.signal.cont2discrete(each, dt, method) for each in zip(one.A, one.B, one.C, one.D)
    )
    matrices = [np.block([[A, B], [C, D]]) for A, B, C, D, _ in parts]
    return replace(block, matrix=np.reshape(matrices, block.matrix.shape), dt=dt)
