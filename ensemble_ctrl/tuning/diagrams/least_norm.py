"""A start for one unstructured block under a plain norm: the result of `fixed_order`."""

import numpy as np

from ...blocks.assembled import Assembled
from ...blocks.structure import make_structure
from ...errors import NoStabilizingGainError
from ...goals.norms import H2Norm, HinfNorm
from ...goals.peak_gain import Mu, PeakGain
from ...goals.variance import Variance
from ...problem.generalized_plant import GeneralizedPlant, partition
from ..feedback_scaling import controller_verifier, scaled_for_feedback
from ..fixed_order import OrderTuner
from ..request import Request
from ..starts.controllers import equilibrated
from .signal_scaling import pulled_out
from .specification import Specification


def least_norm(
    specification: Specification, block: Assembled, request: Request
) -> list[np.ndarray]:
    """Return the x that minimizes the first goal alone, if the block and that goal allow it."""
    goal, (tunable, *others), q = specification.goals[0], block.blocks, block.order
    flat = isinstance(goal, PeakGain) and goal.limit.constant and goal.band == (0, np.inf)
    if others or not tunable._direct or goal.opening or not (flat or isinstance(goal, Variance)):
        return []
    if not specification.stack.rational.all() or tunable._varying or goal._functions:
        return []
    members, direct = np.flatnonzero(specification.chosen[0]), tunable._parameters[tunable._direct]
    stack = pulled_out(specification, block, goal._path).take(members)
    norm = HinfNorm() if flat else H2Norm()
    law = partition(stack, len(tunable.inputs), len(tunable.outputs))
    mask, held = (None, None) if q else (direct.free, np.nan_to_num(direct.value))
    allowed = make_structure(mask, held, block.shape)
    is_start = flat and (len(specification.goals) > 1 or isinstance(goal, Mu))
    tuner = OrderTuner(scaled_for_feedback(GeneralizedPlant.of(stack, law)), norm, is_start)
    try:
        found = tuner.tune(controller_verifier(stack, law, norm, request), q, allowed, [], True)
    except NoStabilizingGainError:
        return []
    M = block.scaling.to_user(equilibrated(block.scaling.from_user(found.matrix), q))
    values = {"A": M[:q, :q], "B": M[:q, q:], "C": M[q:, :q], tunable._direct: M[q:, q:]}
    return [block.coordinates.point(block.entries([values]))]
