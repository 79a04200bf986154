"""One PI or PID controller for a family of single loops with dead time."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from ..blocks.single_pid import SinglePID
from ..numerics.settings import own_settings
from ..plants.single_loops import SingleLoops
from ..problem.dead_time import make_delay
from ..problem.limits import Limits
from ..support.progress import progress_bar
from ..support.synonyms import with_synonyms
from ..support.text import count
from ..tuning.diagrams.single_loop import pid_from_data
from ..tuning.pid import tuned_pid
from ..tuning.request import Request
from .argument_types import AnyPlants
from .designer import warn_if_unfinished
from .dynamic_designer import MAX_STATES, dynamic_design
from .evaluation import TRAINED
from .responses.any_members import dead_time_apart, read_any, with_delay
from .results.dynamic_design import DynamicDesign


@with_synonyms
@own_settings()
def tune_pid(
    plants: AnyPlants,
    *,
    kind: Literal["pi", "pid"] = "pid",
    delay: ArrayLike = 0,
    Tf: float | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = 1.6,
    min_disk_margin: float | None = None,
    max_overshoot: float | None = None,
    progress: bool = True,
) -> DynamicDesign:
    """Find the PID that rejects a load best on the worst member, within limits on every member.

    The controller is ``kp + ki / s + kd s / (Tf s + 1)``, with gains of one sign. It minimizes the
    integrated absolute error (IAE) after a unit step at the plant input. For sampled plants, s is
    the backward difference ``(z - 1) / (z dt)``. The result is a local minimum from the best
    starts of a scan, and is checked with the exact dead time.

    Parameters
    ----------
    plants : list of TransferFunction or StateSpace, or EnsembleStateSpace
        Members with one input and one output, of up to 400 states. Any may be `delayed`, or
        `measured` or a `control.frd`. A family with a measured member is tuned as by `tune`: it
        takes no ``decay_rate``, and its gains may differ in sign.
    kind : {"pid", "pi"}, optional
        Whether the controller may have a derivative.
    delay : float or array_like, optional
        As in `check_loop`.
    Tf : float, optional
        The time constant of the derivative's filter. The default is ``kd / (10 kp)``.
    max_sensitivity : float or None, optional
        As in `EnsembleStateSpace.tune_lqr`. 1.2 gives a cautious loop, and 2 an aggressive one.
    max_overshoot : float, optional
        A limit on `LoopReport`'s overshoot, in percent. Less than 0.01 counts as 0.01.
    decay_rate, min_disk_margin, progress : optional
        As in `EnsembleStateSpace.tune_lqr`.

    Returns
    -------
    DynamicDesign
        With ``gains``. Its ``report.cost`` holds each member's IAE.

    Raises
    ------
    NoStabilizingGainError
        If the search finds no controller that stabilizes every member within the limits.
    EnsembleError
        If the gains grow without bound, as for a first-order plant without dead time.

    Examples
    --------
    >>> design = ec.tune_pid(ct.tf(1, [1, 3, 3, 1]), kind="pi", max_sensitivity=1.4)
    >>> round(design.gains.kp, 3), round(design.gains.ki, 3)
    (0.633, 0.325)
    """
    ensemble, times, fractions = dead_time_apart(given := read_any(plants), delay)
    stack = ensemble.stack
    if (stack.m, stack.p) != (1, 1):
        raise ValueError(
            f"tune_pid needs one input and one output, but plants have {count(stack.m, 'input')} "
            f"and {count(stack.p, 'output')}; pick them by plant[output, input], or use tune_hinf"
        )
    if stack.n > MAX_STATES:
        raise ValueError(
            f"plants have {stack.n:,} states, and the limit is {MAX_STATES}; use ct.balred"
        )
    block, delays = SinglePID.read(kind, Tf, stack.sampling_time), make_delay(times, stack)
    limits = Limits.read(max_sensitivity, min_disk_margin, max_overshoot)
    request = Request.read(stack, "worst", decay_rate, 200, None, limits)
    with progress_bar("tune_pid", progress):
        if stack.responses:
            gains, report, tuned = pid_from_data(stack, block, request, TRAINED)
        else:
            loops = SingleLoops(stack, delays, block.Tf or 0.0)
            gains, report, tuned = tuned_pid(loops, block, request, TRAINED)
    report = report if fractions is None else replace(report, fractions=fractions)
    design = dynamic_design(ensemble, report, "tune_pid", limits, tuned)
    return warn_if_unfinished(replace(design, gains=gains, ensemble=with_delay(given, delay)))
