"""The classical check of any controller on any family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.reports.loop_figures import LoopFigures
from ..analysis.reports.loop_report import LoopReport, loop_report
from ..analysis.reports.margins import require_loop
from ..analysis.reports.report import Report
from ..numerics.settings import own_settings
from ..problem.arrays import real_array
from ..problem.dead_time import make_delay, name_dead_time
from ..problem.law import DIFFERENCED
from ..problem.stack import Stack
from ..support.progress import progress_bar
from ..support.synonyms import with_synonyms
from ..systems.adapters import check_reference
from .argument_types import AnyPlants, Feedback, IntegralAction, Unreachable
from .functions import read_members
from .gains import Gain, read_gain, refuse_whole_result
from .results.checked_design import CheckedDesign
from .results.diagram_design import DiagramDesign
from .results.dynamic_design import DynamicDesign
from .rounding_check import check_rounding
from .statesp import EnsembleStateSpace


@with_synonyms
@own_settings()
def check_loop(
    plants: AnyPlants,
    controller: Gain,
    *,
    delay: ArrayLike | None = None,
    feedback: Feedback | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    reference: bool | None = None,
    progress: bool = True,
) -> LoopReport:
    """Check a controller on every member: stability, margins, crossover and the set-point step.

    Dead time is exact in the verdict on stability and in every figure over frequency.

    Parameters
    ----------
    plants : list of StateSpace or TransferFunction, or EnsembleStateSpace
        The members, without their dead time. Their orders may differ if the controller reads
        outputs.
    controller : design, StateSpace, TransferFunction or array_like
        Like K in `EnsembleStateSpace.evaluate`: a design, a system for ``u = -C y``, or a gain.
    delay : float or array_like, optional
        The dead time at the plant's inputs: one for all members, or one for each. In discrete time
        it is a multiple of dt. The default is what a design from `tune_pid` was tuned for, and
        otherwise 0.
    feedback : {"state", "output"}, optional
        What a bare gain reads. By default its shape decides, and one that fits both is refused
        unless the outputs are the states.
    integral_action, unreachable : optional
        As in `EnsembleStateSpace.evaluate`.
    reference : bool, optional
        If true, a set point enters as in ``controller(reference=True)``; if false, as in
        ``u = C (r - y)``. The default is true with ``integral_action``, and otherwise false, also
        for `tune_pid`. Unless it is false, a design from `tune` is stepped at its own set points.
    progress : bool, optional
        As in `EnsembleStateSpace.ensemble_lqr`.

    Returns
    -------
    LoopReport

    Examples
    --------
    >>> plants = [ct.tf(gain, [10, 1]) for gain in (0.8, 1, 1.5)]
    >>> ec.check_loop(plants, ct.tf([2, 0.25], [1, 0]), delay=[1, 2, 2])
    Loops of 3 members: u = -C y, of order 1, dead time 1 to 2; all stable
                          worst  member    best
      max sensitivity     1.828       2    1.16
      max complementary   1.176       2   1.002
      disk margin        0.7212       2   1.453
      crossover          0.1711       0  0.3079
      overshoot (%)       18.49       2   2.282
      settling time       26.31       0   13.39
    """
    ensemble = read_members(plants)
    figures = figures_of(
        ensemble, controller, delay, feedback, integral_action, unreachable, reference
    )
    with progress_bar("check_loop", progress):
        return loop_report(figures, figures.law.described + name_dead_time(figures.delay))


def figures_of(
    ensemble: EnsembleStateSpace,
    controller: Gain,
    delay: object,
    feedback: str | None = None,
    integral_action: object = None,
    unreachable: str | float = "raise",
    reference: bool | None = False,
) -> LoopFigures:
    """Validate the arguments of `check_loop`."""
    stack, names = ensemble.stack, ensemble._names
    if feedback is None:
        refuse_whole_result(controller)
        bare = not (isinstance(controller, CheckedDesign) or hasattr(controller, "ninputs"))
        feedback = _read_by(controller, stack) if bare and integral_action is None else "state"
    try:
        law, K = read_gain(
            controller, stack, names, feedback, integral_action, unreachable, members=ensemble
        )
    except (TypeError, ValueError) as error:
        raise type(error)(f"for controller: {error}") from None
    if delay is None and isinstance(controller, DynamicDesign):
        delay = controller.report._delay_of(stack)
        if delay is None:
            raise ValueError(
                "controller was tuned for dead times that differ by member, so those of these "
                "plants are not known; pass delay"
            )
    paths = None
    if isinstance(controller, DiagramDesign) and reference is not False:
        paths, reference = controller._set_point_paths(), False
    if reference is None:
        reference = bool(law.integrators) and not (
            isinstance(controller, DynamicDesign) and controller.gains
        )
    check_reference(law, reference)
    if reference and isinstance(controller, CheckedDesign):
        law, K = controller._for_references(law, K)
    report = Report(stack, law, K, delay=make_delay(0 if delay is None else delay, stack))
    require_loop(report)
    check_rounding(ensemble, report, controller)
    return replace(report._figures, reference=bool(reference), set_point_paths=paths)


def _read_by(gain: object, stack: Stack) -> str:
    """Tell what a bare gain reads."""
    if stack.unused is not None:
        return "output"
    if real_array(gain, "controller").size != stack.m * stack.p:
        return "state"
    if stack.p != stack.n:
        return "output"
    if stack.D.any() or not np.allclose(stack.C, np.eye(stack.n), rtol=DIFFERENCED, atol=0):
        raise ValueError(
            "controller is a bare gain that fits both the states and the outputs, which differ; "
            'pass feedback="output" for u = -K y, or feedback="state" for u = -K x'
        )
    return "state"
