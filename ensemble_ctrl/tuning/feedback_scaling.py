"""A generalized plant in units that suit a typical closed loop, and its verifier."""

import math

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
    """Scale for the frequency of one member's loop under its own H2 controller."""
    some = ScaledPlant.of(plant.take(slice(None, None, 1 + len(plant) // SAMPLE)))
    member, frequency = some.plant.take(slice(1)), some.frequency
    K = h2_controller(member, frequency)
    K = h2_controller(regularized(member, CAUTIOUS), frequency) if K is None else K
    if (
        K is not None
        and np.isfinite(F := member.with_states(member.n, frequency).closed(K).F).all()
    ):
        frequency = characteristic_frequency(eigenvalues(F), bool(member.dt))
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
