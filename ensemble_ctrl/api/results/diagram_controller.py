"""The blocks of a diagram as one `Controller`, and which of its inputs are set points."""

import numpy as np
import scipy.optimize

from ...diagram.wiring import Diagram, Path
from ...goals.diagram_goal import models_of
from ...numerics.linalg import closure
from ...problem.schedules.expansion import expansion, sample_points
from ...problem.stack import Stack, Timebase
from ...systems.adapters import command_names, scheduled_inputs
from ...systems.controller import Controller
from ...systems.fixed_block import FixedBlock
from ...systems.signal_names import numbered


def joined_controller(diagram: Diagram, plants: Stack, dt: Timebase, sign: int) -> Controller:
    """Return the controller, whose first states are the blocks' integrators."""
    commands = tuple(command_names(diagram.controls, sign))
    if scheduling := diagram.scheduling:
        diagram = diagram.on(scheduling.columns(sample_points(scheduling)), moving=True)
    integrating = np.concatenate([_integrators(diagram.blocks[k]) for k in diagram.controller])
    block, x = diagram.controller_block(plants), np.argsort(~integrating, kind="stable")
    one, inputs, q = block._stack, block.inputs, block.order
    M = np.block([[one.A[:, x][..., x], one.B[:, x]], [-sign * one.C[..., x], -sign * one.D]])
    if scheduling:
        whole = expansion(M, scheduling, "the controller")
        scheduling, (A, B, C, D) = whole.scheduling, Controller.split(whole, q)
        inputs = scheduled_inputs(inputs, scheduling.names, commands)
    else:
        A, B, C, D = M[0, :q, :q], M[0, :q, q:], M[:, q:, :q], M[:, q:, q:]
    signals = inputs, commands, numbered("z", q)
    return Controller(A, B, C, D, dt, int(sign), *signals, int(integrating.sum()), 0, scheduling)


def set_points(diagram: Diagram, plants: Stack, error: float = 1.0) -> dict[str, str]:
    """Return the sensor that follows each external signal best, to within a steady ``error``.

    The plants' own inputs are no set points.
    """
    diagram, plants = diagram.take(first := np.arange(1)), plants.take(first)
    inputs = diagram.controller_block(plants).inputs
    sensors = tuple(name for name in inputs if name in diagram.outputs)
    given = tuple(name for name in inputs if name not in sensors + diagram.inputs)
    if not (sensors and given):
        return {}
    gains = models_of(diagram.system(plants, Path(given, sensors))).at(np.zeros(1))[0, 0]
    pairs = zip(*scipy.optimize.linear_sum_assignment(errors := np.abs(gains - 1)))
    return {
        given[signal]: sensors[sensor] for sensor, signal in pairs if errors[sensor, signal] < error
    }


def _integrators(block: FixedBlock) -> np.ndarray:
    """Tell which states of a block have no feedback within it."""
    rates = block._stack.A - bool(block.dt) * np.eye(block.order)
    return ~closure(np.abs(rates).max(axis=0)).diagonal()
