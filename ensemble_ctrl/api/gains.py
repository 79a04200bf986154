"""Read whatever users pass as K: a bare gain, a design, or a python-control system."""

from __future__ import annotations

from collections.abc import Collection
from typing import TypeAlias

import control as ct
import numpy as np

from ..problem.law import Law, make_law
from ..problem.stack import Stack, Timebase
from ..systems.controller_reading import read_controller
from ..systems.extended import ExtendedSystem
from ..systems.signal_names import Names
from ..tuning.verifier import Verifier
from .argument_types import LinearSystem, Matrix
from .results.checked_design import CheckedDesign
from .results.dynamic_design import DynamicDesign
from .results.other_plants import check_dead_time, fitted_law
from .results.scheduled_design import ScheduledDesign
from .results.static_design import Design

#: What every check takes: a design, a system for ``u = -C y``, or a bare matrix for ``u = -K x``.
Gain: TypeAlias = Design | DynamicDesign | ScheduledDesign | LinearSystem | Matrix


def timebase_of(K: Gain) -> Timebase:
    """Return the time base that a plant takes from K if it states none."""
    if isinstance(K, CheckedDesign):
        return K.ensemble.dt
    return K.dt if isinstance(K, ct.InputOutputSystem) and K.dt else 0


def reads_outputs(K: Gain) -> bool:
    """Tell whether K is a controller to which a plant's states do not matter."""
    return isinstance(K, DynamicDesign | ct.LTI)


def read_gain(
    K: Gain,
    stack: Stack,
    names: Names,
    feedback: str = "state",
    integral_action: object = None,
    unreachable: str | float = "raise",
    loop: Law | None = None,
    members: ExtendedSystem | None = None,
) -> tuple[Law, np.ndarray]:
    """Validate a gain for these members. A design or a system brings its own kind of feedback.

    A system that has too few signals, and does not name them, takes those of ``loop``. A caller
    that passes the ``members`` sees to a design's dead time itself, and takes a schedule too, as a
    stack with the gain at each member's parameters.
    """
    refuse_whole_result(K)
    if isinstance(K, CheckedDesign):
        _refuse_contradiction("a design", K.report.law, feedback, integral_action)
        law, gain = K._feedback_for(fitted_law(K.report, K.ensemble, stack, names), members)
        if members is None:
            check_dead_time(K.report, stack)
    elif isinstance(K, ct.InputOutputSystem):
        law, gain = read_controller(K, stack, names, loop=loop)
        _refuse_contradiction("a system", law, feedback, integral_action)
    else:
        law = make_law(stack, feedback, integral_action, unreachable, names.outputs)
        gain = law.make_gain(K, stack)
    if law.feedback == "state" and stack.unused is not None and gain.any():
        raise ValueError(
            "K reads the states, but these members came from transfer functions or differ in "
            'order, so their states mean nothing in common; use feedback="output"'
        )
    return law.ignoring(unreachable), gain


def refuse_whole_result(K: object) -> None:
    """Explain the tuples that python-control's designs return."""
    if isinstance(K, tuple) and [np.ndim(part) for part in K] == [2, 2, 1]:
        raise TypeError("K looks like the whole result (K, S, E) of ct.lqr; pass its K alone")
    if isinstance(K, tuple) and K and isinstance(K[0], ct.LTI):
        raise TypeError(
            "K looks like the whole result of ct.hinfsyn or ct.mixsyn; pass its controller alone"
        )


def _refuse_contradiction(what: str, law: Law, feedback: str, integral_action: object) -> None:
    if feedback not in ("state", law.feedback) or (
        integral_action is not None and not law.integrators
    ):
        raise ValueError(
            f"K is {what} for {law.formula}, which the feedback or integral_action given with it "
            "contradicts; leave them out"
        )


def is_warm_start(
    K0: object, method: str, verifier: Verifier, start: np.ndarray, escapes: Collection[str]
) -> bool:
    """Tell whether K0 is this tuner's minimum for the same cost, and for nearly the same limits.

    It is none if it has one of the notes that tell of ``escapes``.
    """
    if not (isinstance(K0, CheckedDesign) and K0.method == method and K0.converged):
        return False
    old, new = K0.report, verifier.report(start)
    if set(escapes) & set(K0.notes) or not (old.stack.matches(new.stack) and old.stable):
        return False
    adjusted = verifier.request.adjusts(K0.limits, float(old.decay_rate.min()))
    return adjusted and bool(np.allclose(old.cost, verifier.cost.ratios(new), atol=0))
