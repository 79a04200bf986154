"""A gain as a python-control controller, and the loop that it closes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .errors import EnsembleWarning, warn
from .law import Law
from .signals import Names, numbered
from .stack import Stack


def _fresh(prefix: str, size: int, taken: Sequence[str]) -> tuple[str, ...]:
    """Return numbered names that clash with none of the user's."""
    while set(numbered(prefix, size)) & set(taken):
        prefix += "_"
    return numbered(prefix, size)


def measured_names(stack: Stack, names: Names, law: Law, for_feedback: bool) -> tuple[str, ...]:
    """Name what a controller reads: the outputs if they are fed back or are the states.

    ``ct.feedback`` goes by sizes alone, so a controller ``for_feedback`` gets a warning where
    other outputs could pass for the states.
    """
    square = stack.p == stack.n
    if law.feedback == "output" or (
        square and (np.eye(stack.n) == stack.C).all() and not stack.D.any()
    ):
        return names.outputs
    if square and for_feedback:
        warn(
            "this controller reads the states, but the members' outputs are not their states "
            "(C is not I, or D is not 0), so ct.feedback would close the wrong loop without an "
            'error. Use closed_loop, or tune_lqr(feedback="output"). If you do feed '
            "it the states, name them with controller(inputs=...).",
            EnsembleWarning,
        )
    return names.states


def command_names(inputs: Sequence[str], sign: Any) -> list[str]:
    """Name a controller's outputs.

    ``ct.interconnect`` joins equal names without a minus sign. So only ``-K x`` may carry the
    plant's input names; ``+K x`` under those names would close a positive loop in silence.
    """
    if sign not in (1, -1):
        raise ValueError(
            f"sign must be 1 (for ct.feedback) or -1 (for ct.interconnect), not {sign!r}"
        )
    return [label if sign == -1 else f"fb_{label}" for label in inputs]


def _references(law: Law, reference: bool, taken: Sequence[str]) -> tuple[str, ...]:
    if reference and not law.integrators:
        raise ValueError("reference=True needs a design with integral_action")
    return _fresh("r", law.integrators * bool(reference), taken)


def controller(
    stack: Stack, names: Names, law: Law, K: np.ndarray, sign: int, reference: bool, **labels: Any
) -> ct.StateSpace:
    """Return ``sign * K [measurement; z]``, with the integrators z as its states."""
    for_feedback = sign == 1 and not reference and labels["inputs"] is None
    measured, q = measured_names(stack, names, law, for_feedback), law.integrators
    if q and law.feedback == "output" and not law.integrates_outputs:
        raise ValueError(
            "integral_action integrates states that the outputs do not determine, so no output "
            "controller realizes it; give integral_action one column per output"
        )
    references = _references(law, reference, [*measured, *names.inputs])
    defaults = {
        "inputs": [*measured, *references],
        "outputs": command_names(names.inputs, sign),
        "states": list(numbered("z", q)),
    }
    integral = np.zeros((0, len(measured))) if law.integral is None else law.integral
    return ct.StateSpace(
        np.eye(q) * stack.discrete,
        np.hstack([integral, -np.eye(q, len(references))]),
        sign * K[:, len(measured) :],
        np.pad(sign * K[:, : len(measured)], ((0, 0), (0, len(references)))),
        stack.dt,
        remove_useless_states=False,
        **defaults | {key: value for key, value in labels.items() if value is not None},
    )


def close_loop(
    stack: Stack, names: Names, law: Law, K: np.ndarray, reference: bool
) -> tuple[Stack, Names]:
    """Return the members under ``u = -K (measurement) + v``, from v to their own outputs."""
    references = _references(law, reference, names.inputs)
    plants = law.augment(stack)
    G, H = law.loop_gains(plants, K)
    C, D = plants.C[:, : stack.p], plants.D[:, : stack.p]
    widened = ((0, 0), (0, 0), (0, len(references)))
    B = np.pad(plants.B @ H, widened)
    B[:, stack.n :, stack.m :] = -np.eye(law.integrators, len(references))
    closed = replace(stack, A=plants.A - plants.B @ G, B=B, C=C - D @ G, D=np.pad(D @ H, widened))
    states = names.states + _fresh("z", law.integrators, names.states)
    return closed, Names(states, names.inputs + references, names.outputs)
