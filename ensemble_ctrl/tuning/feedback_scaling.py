"""A generalized plant in units that suit a typical closed loop, and its verifier."""

import math
from dataclasses import replace

import numpy as np

from ..analysis.reports.report import Report
from ..blocks.block import Block, Scaling
from ..goals.goal import Goal
from ..numerics.spectrum import eigenvalues
from ..plants.state_space import StateSpacePlants
from ..problem.generalized_plant import GeneralizedPlant
from ..problem.law import Law
from ..problem.signal_units import SAMPLE, ScaledPlant, characteristic_frequency
from ..problem.stack import Stack
from ..riccati.member_controllers import h2_controller, regularized
from .request import Request
from .starts.controllers import CAUTIOUS
from .verifier import Verifier

#: A pole that feedback moves by less than this part, and that is as much slower than the fastest,
#: says nothing of the loop's bandwidth. That of a weight with nearly integral action is one.
UNMOVED = 1e-3
#: The shifts that are tried, relative to the open loop's frequency.
SHIFTS = np.array([0, 1e-2, 1, 1e2, 1e4])


def controller_verifier(
    stack: Stack, law: Law, cost: Goal, request: Request, dependence: str = ""
) -> Verifier:
    """Return the verifier of system matrices, which also read the law's integrators."""

    def report_on(matrix: np.ndarray) -> Report:
        order = len(matrix) - law.gain_shape(stack)[0]
        controller = law.with_controller(matrix, order, stack.discrete)
        return Report(stack, *controller, cost.criterion, dependence)

    return Verifier(cost, request, report_on)


def scaled_for_feedback(plant: GeneralizedPlant) -> ScaledPlant:
    """Scale for the frequency of one member's loop under its own H2 controller.

    Where near-integrators defeat the Riccati equations, the member's poles are shifted left.
    """
    some = ScaledPlant.of(plant.take(slice(None, None, 1 + len(plant) // SAMPLE)))
    member, frequency, discrete = some.plant.take(slice(1)), some.frequency, bool(plant.dt)
    shifts = [shift for shift in frequency * SHIFTS if shift * discrete < UNMOVED]
    shifted = (replace(member, A=member.A - shift * np.eye(member.n)) for shift in shifts)
    for design in (*shifted, regularized(member, CAUTIOUS)):
        if (K := h2_controller(design, frequency)) is None:
            continue
        if np.isfinite(F := design.with_states(member.n, frequency).closed(K).F).all():
            speeds = np.abs((poles := eigenvalues(F)) - discrete)
            moves = np.abs(poles - eigenvalues(design.A).T).min(axis=0)
            idle = (moves < UNMOVED * speeds) & (speeds < UNMOVED * speeds.max())
            return ScaledPlant.of(plant, characteristic_frequency(poles[~idle][None], discrete))
    return ScaledPlant.of(plant, frequency)


def scaling_of(scaled: ScaledPlant, order: int) -> Scaling:
    """Return the units of a system matrix on `GeneralizedPlant.with_states`."""
    left = np.append(np.full(order, scaled.frequency), scaled.controls)
    sizes = np.append(np.ones(order), scaled.measurements)
    offset = np.zeros((len(left), len(sizes)))
    offset[:order, :order] = bool(scaled.plant.dt) * np.eye(order)
    return Scaling(left, np.diag(1 / sizes), np.diag(sizes), offset)


def posed(scaled: ScaledPlant, block: Block, ceiling: float = math.inf) -> StateSpacePlants:
    """Return the members with the block's states."""
    plant = block.augmented(scaled.plant, scaled.frequency)
    return StateSpacePlants(plant, np.eye(plant.gain_shape[0]), 1 / scaled.frequency, ceiling)
