"""python-control's operating points, as the offsets of a controller's signals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import control as ct
import numpy as np

from ..errors import EnsembleWarning, warn
from ..problem.arrays import real_array
from ..problem.law import DIFFERENCED, Law
from ..problem.stack import Stack
from ..support.text import count
from .adapters import STRAY
from .controller import Controller, Trim


def read_trim(
    given: object,
    controller: Controller,
    stack: Stack,
    law: Law,
    p: np.ndarray | None,
    wired: bool,
    external: Sequence[tuple[str, int]] = (),
) -> Trim:
    """Validate one operating point, or one for each member at its scheduling variables p.

    A state gain is ``wired`` to the plant's outputs if its inputs have their names. Each
    ``external`` signal of a diagram rests at the value of one of the "sensors" or of the "inputs".
    """

    def offsets(point: object, argument: str) -> np.ndarray:
        measured, controls = _signals(point, stack, law, argument)
        tracked = controller.B[: controller.references, : len(measured)]
        tracked = tracked if controller.references else np.zeros((0, len(measured)))
        if law.feedback == "state":
            _check_outputs(point, stack, tracked, argument, wired)
        others = [
            (
                measured
                if kind == "sensors"
                else _signals(point, stack, replace(law, controls=None), argument)[1]
            )[k]
            for kind, k in external
        ]
        read = measured[: controller.width - controller.references - len(others)]
        return np.concatenate([read, tracked @ measured, others, -controller.sign * controls])

    several = isinstance(given, Iterable) and not isinstance(given, ct.OperatingPoint | str)
    points = list(given) if several else []  # type: ignore[call-overload]
    if not any(isinstance(point, ct.OperatingPoint) for point in points):
        return Trim(offsets(given, "operating_point"))
    if p is None:
        raise TypeError(
            "operating_point must be one point: only a scheduled design has inputs that tell "
            "between several"
        )
    if len(points) != len(stack):
        raise ValueError(
            f"operating_point must be one point, or one for each of the "
            f"{count(len(stack), 'member')}, not {len(points)}"
        )
    rows = [offsets(point, f"operating_point[{index}]") for index, point in enumerate(points)]
    return _on_grid(np.array(rows), p, stack.weights)


def _signals(point: object, stack: Stack, law: Law, argument: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of what the law reads, and of what it drives."""
    if not isinstance(point, ct.OperatingPoint):
        raise TypeError(
            f"{argument} must be an OperatingPoint, from ct.find_operating_point or "
            f"ct.OperatingPoint(states, inputs, outputs), not {type(point).__name__}"
        )
    if not getattr(point.result, "success", True):
        raise ValueError(f"{argument} is no equilibrium: ct.find_operating_point failed to find it")

    def part(kind: str, size: int, places: tuple[int, ...] | None) -> np.ndarray:
        if getattr(point, kind) is None:
            raise ValueError(
                f"{argument} has no {kind}, which this controller needs; pass "
                "ct.OperatingPoint(states, inputs, outputs)"
            )
        values = real_array(getattr(point, kind), f"{argument}.{kind}").ravel()
        if len(values) == size:
            return values[list(places or range(size))]
        if places and len(values) == len(places):
            return values
        raise ValueError(
            f"{argument} has {count(len(values), kind[:-1])}, but the members have {size}"
        )

    controls = part("inputs", stack.m, law.controls)
    if law.feedback == "output":
        return part("outputs", stack.p, law.sensors), controls
    return part("states", stack.n, None), controls


def _check_outputs(
    point: ct.OperatingPoint, stack: Stack, tracked: np.ndarray, argument: str, wired: bool
) -> None:
    """Warn where a state gain takes ``C x0`` for an output that has another value there.

    The rows ``tracked`` are the combinations of states that have references.
    """
    if point.outputs is None or np.size(point.outputs) != stack.p:
        return
    states, outputs = np.ravel(point.states), np.ravel(point.outputs)
    sizes = np.abs(stack.C) @ np.abs(states)
    slack = 2 * DIFFERENCED * sizes + STRAY * sizes.max()
    differs = (np.abs(stack.C @ states - outputs) > slack).all(axis=0)
    if wired and differs.any():
        warn(
            f"the outputs of {argument} are not its states, but this controller's inputs are "
            "named after the outputs and it subtracts the states. Pass the outputs as the "
            "point's states; or, if you feed it the states, name them with inputs=.",
            EnsembleWarning,
        )
    same = np.isclose(stack.C[:, :, None], tracked, DIFFERENCED, 0).all(axis=3).any(axis=0)
    for output, row in np.argwhere(same & differs[:, None])[:1]:
        warn(
            f"the reference r[{row}] is a value of integral_action @ x, which is "
            f"{tracked[row] @ states:.6g} at {argument}, and not of the output, which is "
            f'{outputs[output]:.6g} there. To follow the output, design with feedback="output".',
            EnsembleWarning,
        )


def _on_grid(rows: np.ndarray, p: np.ndarray, weights: np.ndarray) -> Trim:
    """Tabulate the members' rows. Those at the same values of p are averaged."""
    knots, places = zip(*(np.unique(column, return_inverse=True) for column in p.T))
    shape = tuple(map(len, knots))
    if len(np.unique(p, axis=0)) < math.prod(shape):
        raise ValueError(
            "to interpolate an operating_point for each member, the members must fill a grid of "
            'the scheduling variables, as from_ranges(..., method="grid") places them'
        )
    node = np.ravel_multi_index(places, shape)
    values = np.zeros((math.prod(shape), rows.shape[1]))
    np.add.at(values, node, (weights / np.bincount(node, weights)[node])[:, None] * rows)
    # A variable that does not vary gets a second knot, which is never reached.
    wide = tuple(each if len(each) > 1 else np.append(each, each + 1 + abs(each)) for each in knots)
    return Trim(np.broadcast_to(values.reshape(*shape, -1), (*map(len, wide), rows.shape[1])), wide)
