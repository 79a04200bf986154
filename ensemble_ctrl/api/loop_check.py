"""The classical check of any controller on any family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.reports.loop_figures import LoopFigures
from ..analysis.reports.loop_report import LoopReport, loop_report
from ..analysis.reports.margins import require_loop
from ..analysis.reports.report import Report
from ..numerics.settings import own_settings
from ..problem.arrays import real_array
from ..problem.dead_time import make_delay
from ..problem.law import DIFFERENCED
from ..problem.stack import Stack
from ..support.progress import progress_bar
from ..support.synonyms import with_synonyms
from ..systems.adapters import check_reference, driven_names, set_point_names
from ..systems.responses.improper import excess_degree, proper_pair
from ..systems.signal_names import Names
from .argument_types import AnyPlants, Feedback, IntegralAction, Unreachable
from .gains import Gain, read_gain, refuse_whole_result
from .meshes.mesh_loops import mesh_report
from .meshes.sparse_ensemble import SparseEnsemble
from .responses.any_members import dead_time_apart, read_any, with_members
from .results.checked_design import CheckedDesign
from .results.diagram_design import DiagramDesign
from .results.dynamic_design import DynamicDesign
from .results.sparse_design import SparseDesign
from .rounding_check import check_rounding
from .statesp import EnsembleStateSpace


@with_synonyms
@own_settings()
def check_loop(
    plants: AnyPlants | SparseEnsemble,
    controller: Gain | SparseDesign,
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
    plants : list of StateSpace or TransferFunction, EnsembleStateSpace or SparseEnsemble
        The members. If the controller reads outputs, their orders may differ, and any may be
        `delayed`, `measured` or a `control.frd`. Those of a mesh are judged at full size, and their
        figures converge to 0.1% on reduced models.
    controller : design, StateSpace, TransferFunction or array_like
        Like K in `EnsembleStateSpace.evaluate`: a design, a system for ``u = -C y``, or a gain. A
        transfer function may be improper, as a PID without a filter is, if every loop is proper.
    delay : float or array_like, optional
        A further dead time at the plant's inputs: one for all members, or one for each. In discrete
        time it is a multiple of dt. The default is 0; or, unless a member is delayed or measured,
        what a design from `tune_pid` was tuned for.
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

    Raises
    ------
    InsufficientDataError
        If measured data are too coarse, or end before the loop has rolled off.

    Examples
    --------
    >>> plants = [ct.tf(gain, [10, 1]) for gain in (0.8, 1, 1.5)]
    >>> ec.check_loop(plants, ct.tf([2, 0.25], [1, 0]), delay=[1, 2, 2])
    Loops of 3 members: u = -C y, of order 1, dead time 1 to 2; all stable
                            worst  member    best
      max sensitivity       1.828       2    1.16
      max complementary     1.176       2   1.002
      disk margin          0.7212       2   1.453
      gain margin (ratio)   2.553       2   9.706
      phase margin (deg)    50.61       2   74.35
      delay margin          2.868       2   7.585
      crossover            0.1711       0  0.3079
      damping              0.5746       2  0.9801
      overshoot (%)         18.49       2   2.282
      rise time             9.047       0   2.736
      settling time         26.31       0   13.39
    """
    options = integral_action, unreachable, reference

    def on_mesh(small: Stack, gain: Gain) -> tuple[LoopFigures, Callable[[], LoopReport]]:
        members = EnsembleStateSpace._blank()._setup(small, Names.make(small), None, None)
        loop = read_loop(members, gain, delay, "output", *options, improper=True)
        return loop.figures, loop.report

    with progress_bar("check_loop", progress):
        if isinstance(plants, SparseEnsemble):
            return mesh_report(plants._stack, controller, feedback, on_mesh)
        loop = read_loop(plants, cast(Gain, controller), delay, feedback, *options, improper=True)
        return loop.report()


@dataclass(frozen=True)
class CheckedLoop:
    """The members, their stability and figures under a controller, and its law in words."""

    ensemble: EnsembleStateSpace
    verdict: Report
    figures: LoopFigures
    described: str

    def report(self) -> LoopReport:
        """Compute every figure."""
        names, law = self.ensemble._names, self.figures.law
        channels = driven_names(names, law), set_point_names(names, law, self.figures.reference)
        return loop_report(self.figures, self.described, *channels)


def read_loop(
    plants: object,
    controller: Gain,
    delay: object,
    feedback: str | None = None,
    integral_action: object = None,
    unreachable: str | float = "raise",
    reference: bool | None = False,
    *,
    improper: bool = False,
) -> CheckedLoop:
    """Validate the arguments of `check_loop`.

    A caller that needs no response to a load may take an ``improper`` controller.
    """
    ensemble, delay, fractions = dead_time_apart(read_any(plants), delay)
    if unfiltered := improper and excess_degree(controller):
        members, controller = proper_pair(ensemble.members, controller)
        ensemble, delay, _ = dead_time_apart(with_members(ensemble, members), delay)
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
        delay, fractions = controller.report._delay_of(stack), controller.report.fractions
        if delay is None:
            raise ValueError(
                "controller was tuned for dead times that differ by member or are no multiples of "
                "dt, so those of these plants are not known; pass delay, or delayed members"
            )
    paths = None
    if isinstance(controller, DiagramDesign) and reference is not False:
        paths, reference = controller._set_point_paths(ensemble), False
    if reference is None:
        reference = bool(law.integrators) and not (
            isinstance(controller, DynamicDesign) and controller.gains
        )
    check_reference(law, reference)
    if reference and isinstance(controller, CheckedDesign):
        law, K = controller._for_references(law, K)
    if stack.responses and law.order and not law.integrates_outputs:
        raise ValueError("integral_action must name outputs, since these members have no states")
    times = make_delay(0 if delay is None else delay, stack)
    report = Report(stack, law, K, delay=times, fractions=fractions)
    require_loop(report)
    report._require_data()
    check_rounding(ensemble, report, controller)
    figures = report._figures
    if reference or paths is not None:  # a copy sweeps each loop again
        figures = replace(figures, reference=bool(reference), set_point_paths=paths)
    described = f"u = -C y, unfiltered{report._dead_time}" if unfiltered else report._described
    described += f"; {report._assumption}" * bool(report._assumption)
    return CheckedLoop(ensemble, report, figures, described)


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
