"""A gain as a python-control controller, and the loop that it closes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import EnsembleWarning, warn
from ..numerics.linalg import balanced
from ..problem.law import DIFFERENCED, Law
from ..problem.schedules.scheduling import Scheduling
from ..problem.stack import Stack
from .controller import Controller
from .signal_names import Names, numbered, read_labels, undotted

#: The part of an output that may come from other signals while it still counts as one state.
STRAY = 1e-6


def fresh_names(prefix: str, size: int, taken: Sequence[str]) -> tuple[str, ...]:
    """Return numbered names that clash with none of the user's."""
    while set(numbered(prefix, size)) & set(taken):
        prefix += "_"
    return numbered(prefix, size)


def measured_names(stack: Stack, names: Names, law: Law) -> tuple[str, ...]:
    """Name what a controller reads: the outputs if they are fed back or are the states."""
    if law.sensors is not None:
        return undotted([names.outputs[index] for index in law.sensors])
    outputs_are_states = stack.p == stack.n and all(_shows(stack, k, k) for k in range(stack.n))
    return undotted(
        names.outputs if law.feedback == "output" or outputs_are_states else names.states
    )


def driven_names(names: Names, law: Law) -> list[str]:
    """Name the plant's inputs that a law drives."""
    return [names.inputs[k] for k in law.controls or range(len(names.inputs))]


def set_point_names(names: Names, law: Law, reference: bool) -> list[str]:
    """Name the signals of `Law.set_points`."""
    if (tracked := law.tracked_states) is not None:
        return [
            names.states[row.argmax()]
            if row.max() == np.abs(row).sum() == 1
            else f"integrated[{k}]"
            for k, row in enumerate(tracked)
        ]
    read = names.outputs if law.feedback == "output" else names.states
    sensors = [read[k] for k in law.sensors or range(len(read))]
    places = law.set_points(len(sensors), reference)[1]
    return sensors + [f"integrated[{k}]" for k, at in enumerate(places) if at >= len(sensors)]


def _shows(stack: Stack, output: int, state: int) -> bool:
    """Tell whether an output is a state on every member, as well as finite differences can tell."""
    C, D = stack.C[:, output], stack.D[:, output]
    if not (np.abs(C[:, state] - 1) <= DIFFERENCED).all():
        return False
    if np.count_nonzero(C) == len(C) and not D.any():
        return True
    # What else the output holds is weighed in units that the dynamics make comparable.
    rates, d = balanced(stack.A - stack.discrete * np.eye(stack.n))
    reach = np.abs(stack.B / d[:, None]).max(axis=(0, 1)) / (np.abs(rates).max() or 1.0)
    others, allowed = np.abs(np.delete(C * d, state, axis=1)), STRAY * d[state]
    return bool((others <= allowed).all() and (np.abs(D) <= allowed * reach).all())


def check_wiring(stack: Stack, names: Names, *, by_size: bool) -> None:
    """Warn if python-control would hand a state controller other outputs for the states.

    ``ct.interconnect`` goes by names alone, and ``ct.feedback`` ``by_size`` alone.
    """
    measured, outputs = measured_names(stack, names, Law()), undotted(names.outputs)
    by_name = [(outputs.index(x), k) for k, x in enumerate(measured) if x in outputs]
    in_order = [(k, k) for k in range(stack.n)] if by_size and stack.p == stack.n else []
    for routine, pairs in (("ct.interconnect", by_name), ("ct.feedback", in_order)):
        for output, state in pairs:
            if not _shows(stack, output, state):
                warn(
                    f"this controller reads the states, but {routine} would take the output "
                    f"{names.outputs[output]!r} for the state {names.states[state]!r}, which it is "
                    "not, and close the wrong loop without an error. Use closed_loop, or "
                    'tune_lqr(feedback="output"). If you do feed it the states, name them with '
                    "controller(inputs=...).",
                    EnsembleWarning,
                )
                return


def command_names(inputs: Sequence[str], sign: int) -> list[str]:
    """Name a controller's outputs.

    ``ct.interconnect`` joins equal names without a minus sign. So only ``-K x`` may carry the
    plant's input names; ``+K x`` under those names would close a positive loop in silence.
    """
    if sign not in (1, -1):
        raise ValueError(
            f"sign must be 1 (for ct.feedback) or -1 (for ct.interconnect), not {sign!r}"
        )
    return [label if sign == -1 else f"fb_{label}" for label in inputs]


def check_reference(law: Law, reference: bool) -> None:
    """Refuse references for a law that has no integrators to take them."""
    if reference and not law.integrators:
        raise ValueError("reference=True needs a design with integral_action")


def _references(law: Law, reference: bool, taken: Sequence[str]) -> tuple[str, ...]:
    check_reference(law, reference)
    return fresh_names("r", law.integrators * bool(reference), taken)


def scheduled_inputs(
    inputs: Sequence[str], variables: Sequence[str], outputs: Sequence[str]
) -> tuple[str, ...]:
    """Append the scheduling variables to a controller's inputs, under names that are not taken."""
    read = list(inputs)
    for variable in undotted(variables):
        while variable in (*read, *outputs):
            variable += "_scheduled"
        read.append(variable)
    return tuple(read)


def make_controller(
    stack: Stack,
    names: Names,
    law: Law,
    K: np.ndarray,
    sign: int,
    reference: bool,
    inputs: object,
    outputs: object,
    name: str | None,
    scheduling: Scheduling | None = None,
) -> Controller:
    """Return ``sign * K [measurement; z]``. With a ``scheduling``, K is a stack of coefficients."""
    measured, q = measured_names(stack, names, law), law.order
    commands = command_names(driven_names(names, law), sign)
    if law.feedback == "state" and inputs is None:
        check_wiring(stack, names, by_size=sign == 1 and not reference and not scheduling)
    if q and law.feedback == "output" and not law.integrates_outputs:
        raise ValueError(
            "integral_action integrates states that the outputs do not determine, so no output "
            "controller realizes it; let integral_action name the outputs to integrate"
        )
    references = _references(law, reference, [*measured, *names.inputs])
    read = scheduled_inputs(
        [*measured, *references], scheduling.names if scheduling else (), commands
    )
    integral = np.zeros((0, len(measured))) if law.integral is None else law.integral
    D, C = np.split(sign * K.reshape(-1, *K.shape[-2:]), [len(measured)], axis=2)
    return Controller(
        np.array(law.state_matrix(stack.discrete)),
        np.hstack([integral, -np.eye(q, len(references))]),
        C,
        np.pad(D, ((0, 0), (0, 0), (0, len(references)))),
        law.timebase(stack),
        int(sign),
        read_labels(read if inputs is None else inputs, "inputs", len(read)),
        read_labels(commands if outputs is None else outputs, "outputs", len(commands)),
        numbered("z", q),
        law.integrators,
        len(references),
        scheduling,
        name=name,
    )


def close_loop(
    stack: Stack, names: Names, law: Law, K: np.ndarray, reference: bool, *, outer: bool = False
) -> tuple[Stack, Names]:
    """Return the members under ``u = -K (measurement) + v``, from v to their own outputs.

    With ``outer``, a law that leaves out some signals gives the loop between just those.
    """
    placed = law
    references = _references(law, reference, names.inputs)
    law, K = law.on_all_signals(stack, K)
    plants = law.augment(stack)
    G, H = law.loop_gains(plants, K)
    C, D = plants.C[:, : stack.p], plants.D[:, : stack.p]
    widened = ((0, 0), (0, 0), (0, len(references)))
    B = np.pad(plants.B @ H, widened)
    B[:, stack.n :, stack.m :] = -np.eye(law.order, len(references))
    closed = replace(stack, A=plants.A - plants.B @ G, B=B, C=C - D @ G, D=np.pad(D @ H, widened))
    states = names.states + fresh_names("z", law.order, names.states)
    closed = replace(closed, dt=law.timebase(stack))
    names = Names(states, names.inputs + references, names.outputs)
    return _outer_signals(closed, names, placed) if outer and placed.controls else (closed, names)


def _outer_signals(stack: Stack, names: Names, law: Law) -> tuple[Stack, Names]:
    w = tuple(k for k in range(stack.m) if k not in (law.controls or ()))
    z = tuple(k for k in range(stack.p) if k not in (law.sensors or ()))
    inputs, outputs = tuple(names.inputs[k] for k in w), tuple(names.outputs[k] for k in z)
    return Law(controls=w, sensors=z).loop(stack), Names(names.states, inputs, outputs)
