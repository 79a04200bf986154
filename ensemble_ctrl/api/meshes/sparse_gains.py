"""Read whatever users pass as K to a sparse ensemble."""

import control as ct
import numpy as np

from ...problem.arrays import matrix
from ...problem.stack import Stack, is_shared
from ...sparse.sparse_law import SparseLaw
from ...sparse.sparse_stack import SparseStack
from ...systems.signal_names import Names
from ..gains import Gain, read_gain, refuse_whole_result, timebase_of
from ..results.dynamic_design import DynamicDesign
from ..results.scheduled_design import ScheduledDesign
from ..results.sparse_design import SparseDesign
from ..results.static_design import Design
from .reduced_ensemble import ReducedEnsemble


def read_sparse_gain(K: Gain | SparseDesign, stack: SparseStack) -> SparseLaw:
    """Validate a gain on the states, a design for reduced members, or a system on outputs."""
    K = K.K if isinstance(K, SparseDesign) else K
    refuse_whole_result(K)
    if isinstance(K, ScheduledDesign):
        raise ValueError(
            "K is scheduled, but a SparseEnsemble checks one gain for all members; pass the "
            "reduced ensemble's lift(K.gain(...)) for the members at that point"
        )
    if isinstance(K, DynamicDesign) and K.report.law.scheduled:
        raise ValueError(
            "K is scheduled, but a SparseEnsemble checks one controller for all members; pass "
            "its blocks at one point, as one system"
        )
    if not isinstance(K, Design | DynamicDesign | ct.InputOutputSystem):
        K = np.zeros((stack.m, stack.n)) if np.isscalar(K) and K == 0 else K
        return SparseLaw.of_states(matrix(K, "K", (stack.m, stack.n), "inputs by states"))
    if dt := timebase_of(K):
        raise ValueError(f"K has dt = {dt}, but a SparseEnsemble is in continuous time")
    if isinstance(K, ct.InputOutputSystem):
        outputs = _outputs(stack)
        law, gain = read_gain(K, outputs, Names.make(outputs))
        return SparseLaw(*law.on_all_signals(outputs, gain), None)
    small, report = K.ensemble, K.report
    if report._delay.any():
        raise ValueError("K was designed with a dead time, which a SparseEnsemble cannot check")
    law, gain = report.law.on_all_signals(small.stack, report.K)
    projection = small.projection if isinstance(small, ReducedEnsemble) else np.eye(small.stack.n)
    on_states = law.feedback == "state" or not stack.C
    if not on_states and report.law.tracked_states is not None:
        raise ValueError(
            "K integrates reduced states, but reads outputs; integrate outputs instead"
        )
    fits = projection.shape[1] == stack.n if on_states else small.stack.p == stack.p
    if not fits or small.stack.m != stack.m:
        raise ValueError(
            f"K was designed for other signals than those of {stack.describe()}; design it on "
            "the ensemble that reduce returns, or pass that ensemble's lift(K)"
        )
    if law.feedback == "output" and on_states:
        if small.stack.D.any() or not is_shared(small.stack.C):
            raise ValueError(
                "K reads outputs that differ by member or have a direct term, but this "
                "SparseEnsemble has no C; give it one"
            )
        projection = small.stack.C[0] @ projection
    return SparseLaw(law, gain, projection if on_states else None)


def _outputs(stack: SparseStack) -> Stack:
    """Return a dense member that has the same inputs and outputs."""
    if not stack.C:
        raise ValueError("K is a system for u = -C y, but this SparseEnsemble has no C")
    shapes = (1, 1), (1, stack.m), (stack.p, 1), (stack.p, stack.m)
    A, B, C, D = (np.zeros((1, *shape)) for shape in shapes)
    return Stack(A, B, C, D, np.ones(1), 0)
