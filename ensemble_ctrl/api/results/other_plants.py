"""Check that a design fits plants other than its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...analysis.reports.report import Report
from ...errors import EnsembleWarning, warn
from ...numerics.linalg import inverse
from ...problem.dead_time import PADE_ORDER, with_dead_time
from ...problem.law import Law
from ...problem.schedules.scheduling import Scheduling
from ...problem.signal_units import PROBE, characteristic_frequency
from ...problem.stack import Stack, Timebase
from ...systems.adapters import fresh_names
from ...systems.extended import ExtendedSystem
from ...systems.reading import read_plant, same_timebase
from ...systems.signal_names import PREFIXES, Names, common_labels, numbered
from ..argument_types import Plant

#: Where two plants' signs are compared, in units of the closed loop's characteristic frequency.
SIGN_PROBES = PROBE * np.array([0.3, 1, 3])
#: The most states that a dead time takes in discrete time.
EXACT_STEPS = 100


def read_one(
    plant: Plant, argument: str, dt: Timebase, *, any_states: bool = False
) -> tuple[Stack, Names]:
    """Read one plant. If it states no time base, it gets ``dt``."""
    if isinstance(plant, ExtendedSystem):
        raise TypeError(f"{argument} must be one plant, not an ensemble; take one of its .members")
    return read_plant(plant, argument, dt, any_states=any_states)


def fitted_law(report: Report, own: ExtendedSystem, stack: Stack, names: Names) -> Law:
    """Return the law of the design with this report and ensemble, for other members.

    One that was designed with disturbances and errors also fits members that have neither.
    """
    law, designed = report.law, own._names
    kinds: tuple[str, ...]
    if law.controls and law.sensors and (stack.m, stack.p) == (len(law.controls), len(law.sensors)):
        for kind, places in (("inputs", law.controls), ("outputs", law.sensors)):
            _check_order(kind, getattr(designed, kind), places, getattr(names, kind))
        law = replace(law, controls=None, sensors=None)
        fits, kinds = True, ()
    elif law.controls:
        fits, kinds = (stack.m, stack.p) == (own.stack.m, own.stack.p), ("inputs", "outputs")
    else:
        fits, kinds = law.gain_shape(stack) == report.K.shape[-2:], ("inputs", law.feedback + "s")
    if not fits:
        raise ValueError(
            f"K was designed for ({own.stack.describe()}) and does not fit ({stack.describe()})"
            + "; to close it on other signals, pass its controller()" * (law.feedback == "output")
        )
    # Members with dt = None are judged in continuous time.
    if not same_timebase(dt := law.timebase(own.stack), stack.dt or 0):
        raise ValueError(
            f"K was designed for dt = {dt}, but the plant has dt = {stack.dt}; "
            + _timebase_advice(law, own.stack, stack)
        )
    for kind in kinds:
        common_labels(
            kind, [("the design", getattr(designed, kind)), ("the plant", getattr(names, kind))]
        )
    if not (kinds or stack.measured.any() or report.stack.measured.any()):
        _check_sign(report, stack)
    return law


def scheduling_values(
    scheduling: Scheduling, members: ExtendedSystem, own: ExtendedSystem | None = None
) -> np.ndarray:
    """Return each member's row of p, for a schedule that was designed on its ``own`` members."""
    p, called = scheduling.points(members.parameters, members._argument), members._argument
    named, name = (
        members.parameters and isinstance(members.parameters[0], Mapping),
        scheduling.names[0],
    )
    if not named and called not in ("", *scheduling.names, own._argument if own else ""):
        warn(
            f"K is scheduled on {name!r}, and each member's parameter is taken for that, though "
            f"their plant function calls it {called!r}. If it is the same, give it that name; if "
            f"not, give each member both, as {{{name!r}: ..., ...}}.",
            EnsembleWarning,
        )
    return p


def check_dead_time(designed: Report, stack: Stack, used: np.ndarray | None = None) -> None:
    """Warn if a design's dead time is not the one that is ``used`` on these members."""
    if stack.responses or not designed._delayed:
        return
    if (known := designed._delay_of(stack)) is None:
        fault = (
            "was tuned for dead times that differ by member or are no multiples of dt, so these "
            "plants' are not known"
        )
    elif used is None or not np.array_equal(known, used):
        fault = "was tuned for a dead time that this call cannot take into account"
    else:
        return
    warn(
        f"the design {fault}. The result may look better than the loop is. Use check_loop with "
        "delay= or delayed members; or, if the plants include their dead time, pass "
        "design.controller().",
        EnsembleWarning,
    )


def delayed_members(designed: Report, stack: Stack, names: Names) -> tuple[Stack, Names]:
    """Return some members with a design's dead time as further states."""
    check_dead_time(designed, stack, delay := designed._delay_of(stack))
    if delay is None or not delay.any():
        return stack, names
    steps = round(delay.max() / stack.period)
    order = min(steps, EXACT_STEPS) if stack.discrete else PADE_ORDER
    states = names.states + fresh_names("delay", order, names.states)
    return with_dead_time(stack, delay, order), Names(states, names.inputs, names.outputs)


def _check_order(
    kind: str, designed: tuple[str, ...], places: tuple[int, ...], given: tuple[str, ...]
) -> None:
    """Refuse a plant with the loop's signals in another order. Default names number them anew."""
    if given != numbered(PREFIXES[kind], len(given)):
        common_labels(
            kind, [("the design's loop", [designed[k] for k in places]), ("the plant", given)]
        )


def _check_sign(report: Report, stack: Stack) -> None:
    """Warn of a plant that responds as the negative of every one that was designed for."""
    poles = np.nan_to_num(report.poles, nan=stack.discrete)
    points = stack.discrete + characteristic_frequency(poles, stack.discrete) * SIGN_PROBES

    def responses(plants: Stack) -> np.ndarray:
        resolvents = inverse(points[:, None, None, None] * np.eye(plants.n) - plants.A)
        return plants.C @ resolvents @ plants.B + plants.D

    given, designed = responses(stack.take(np.arange(1))), responses(report.law.loop(report.stack))
    if ((given.conj() * designed).real.sum(axis=(2, 3)) < 0).all():
        warn(
            "this plant responds with the opposite sign to the one that the design was made for. "
            "ct.augw measures the error r - y, so its plants hold -G. For G itself, the controller "
            "in the usual negative feedback is -design.controller().",
            EnsembleWarning,
        )


def _timebase_advice(law: Law, designed: Stack, given: Stack) -> str:
    if given.dt is None:
        return "that counts as continuous time here. State the plant's dt, or sample it"
    if not given.discrete:
        return "sample the plant. A plant function must return ct.ss(A, B, C, D, dt), not a tuple"
    if law.dynamics is not None and not designed.discrete:
        return "sample the controller by ct.c2d(design.controller(), dt), and check that"
    # The gain of a summing integrator depends on dt, and a schedule has no one K to pass.
    if designed.discrete or law.order or law.scheduled:
        return "design again for members with that dt"
    if law.controls:
        return "to apply the gain at that rate, pass design.controller().D as a system"
    return f'to apply the gain at that rate, pass design.K with feedback="{law.feedback}"'
