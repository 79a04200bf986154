"""The steps of a design with states: validate the request, tune, and check on the members."""

from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np

from ..analysis.cautions import data_notes, direct_loop_notes, unstable_controller_notes
from ..analysis.reports.report import Report
from ..blocks.structure import controller_structure
from ..goals.norms import Norm
from ..optimize.objective import Escape
from ..problem.arrays import real_array, whole_number
from ..problem.law import Law
from ..problem.limits import Limits
from ..support.text import shape_text
from ..tuning.feedback_scaling import controller_verifier, scaled_for_feedback
from ..tuning.fixed_order import OrderTuner
from ..tuning.request import Request
from ..tuning.tuner import Tuned, constrained_if_needed
from .evaluation import TRAINED
from .gains import Gain, is_warm_start, read_gain
from .results.checked_design import CheckedDesign
from .results.dynamic_design import DynamicDesign
from .rounding_check import check_rounding
from .statesp import EnsembleStateSpace

#: Most states of a closed loop. At that size one evaluation takes about a second per member.
MAX_STATES = 400

NOTES = {
    None: (),
    Escape.INFINITY: (
        "The cost falls further as a gain or a pole of the controller grows without bound; tuning "
        "stopped short of that. For a gentler one, weigh every control and give every sensor "
        "noise, also at high frequency, or lower the order.",
    ),
    Escape.BOUNDARY: (
        "The cost falls further towards the stability boundary, because it overlooks a mode; the "
        "controller stops short of it. Set a decay_rate to keep a margin.",
    ),
}


#: Returns the loop around some members, and the norm.
Pose = Callable[[EnsembleStateSpace], tuple[Law, Norm]]


@dataclass(frozen=True)
class DynamicDesigner:
    """The options of a call that do not depend on the members. `tune_h2` documents them."""

    method: str
    pose: Pose
    order: int | None
    K0: Gain | None
    free: object
    objective: str
    starts: int | None
    maxiter: int

    def tuned(
        self, ensemble: EnsembleStateSpace, rate: float, limits: Limits, last: DynamicDesign | None
    ) -> DynamicDesign:
        """Tune from K0 or the ``last`` design, and return what the independent report confirms."""
        stack, K0 = ensemble.stack, self.K0 if last is None else last
        request = Request.read(stack, self.objective, rate, self.maxiter, self.starts, limits)
        law, norm = self.pose(ensemble)
        states = stack.n - (0 if stack.unused is None else int(stack.unused.min()))
        order = states if self.order is None else whole_number(self.order, "order")
        if (size := stack.n + law.order + order) > MAX_STATES:
            raise ValueError(
                f"the closed loop would have {size:,} states, and the limit is {MAX_STATES}; "
                "lower order, or reduce the plants with ct.balred"
            )
        start = None if K0 is None else _start(K0, ensemble, law, order)
        allowed = controller_structure(self.free, start, order, law.gain_shape(stack))
        plant = norm.criterion.plant(stack.with_unused_decaying(request.rate), law)
        tuner = OrderTuner(scaled_for_feedback(plant), norm)
        verifier = controller_verifier(stack, law, norm, request, TRAINED)
        given, lower = [] if start is None else [start], last is None
        tuned, escapes = None, sum(NOTES.values(), ())
        if start is not None and start.shape == allowed.free.shape:
            warm = is_warm_start(K0, self.method, verifier, start, escapes)
            tuned = tuner.went_on(verifier, order, allowed, start) if warm else None
        tuned = tuned or constrained_if_needed(
            verifier, lambda each, known: tuner.tune(each, order, allowed, known + given, lower)
        )
        advice = "raise order, try a K0 or more starts, "
        report = verifier.confirm(tuned.matrix, f"controller of order {order}", advice)
        return dynamic_design(ensemble, report, self.method, limits, tuned)


def dynamic_design(
    ensemble: EnsembleStateSpace, report: Report, method: str, limits: Limits, tuned: Tuned
) -> DynamicDesign:
    """Return the design with a confirmed report, and with what its user should know."""
    check_rounding(ensemble, report)
    notes = NOTES[tuned.escape] + direct_loop_notes(report.law.augment(report.stack), report.K)
    notes += data_notes(report)
    return DynamicDesign(
        report=report,
        ensemble=ensemble,
        method=method,
        converged=tuned.converged,
        notes=notes + unstable_controller_notes(report.law, report.stack.discrete),
        limits=limits,
    )


def _start(K0: Gain, ensemble: EnsembleStateSpace, law: Law, order: int) -> np.ndarray:
    """Return K0 as a system matrix that also reads the law's integrators."""
    m, p = law.gain_shape(ensemble.stack)
    if isinstance(K0, CheckedDesign | ct.InputOutputSystem):
        system = _of_controller(K0, ensemble, law)
    elif (system := real_array(K0, "K0")).ndim < 2 and system.size == m * p and 1 in (m, p):
        system = system.reshape(m, p)
    if system.ndim != 2 or not 0 <= len(system) - m == system.shape[1] - p:
        raise ValueError(
            f"K0 must be a design, a system, a {shape_text((m, p))} gain or a matrix "
            f"[[A, B], [C, D]] with such a D, but it is {shape_text(system.shape)}"
        )
    if len(system) - m > order:
        raise ValueError(f"K0 has order {len(system) - m}, but order is {order}; raise order")
    return system


def _of_controller(K0: Gain, ensemble: EnsembleStateSpace, ours: Law) -> np.ndarray:
    try:
        law, K = read_gain(K0, ensemble.stack, ensemble._names, loop=ours)
    except (TypeError, ValueError) as error:
        raise type(error)(f"for K0: {error}") from None
    placed = (law.feedback, law.controls, law.sensors) == ("output", ours.controls, ours.sensors)
    if not placed or law.integrators not in (0, ours.integrators):
        raise ValueError(
            f"K0 is a controller {law.formula} on other signals than this call tunes; it must "
            "read the same outputs, drive the same inputs and have the same integral_action"
        )
    return np.pad(law.system_matrix(K), ((0, 0), (0, ours.integrators - law.integrators)))
