"""From the values at a schedule's nodes to the block that users receive, and back."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from ..problem.schedules.expansion import Expansion, expansion, sample_points
from ..problem.schedules.formula import Symbol, text_of
from ..problem.schedules.scheduling import ONE, Scheduling
from ..systems.fixed_block import FixedBlock
from .schedules.moving_states import evenly_scaled, in_moving_states
from .schedules.scheduled_block import ScheduledBlock
from .tunable import Tunable, Values


def scheduled_block(block: Tunable, at_nodes: Values) -> ScheduledBlock:
    """Return the block with these values of its parameters."""
    assert block._nodes
    nodes, stacks = block._nodes, {key: value[None] for key, value in at_nodes.items()}
    scheduling = nodes.scheduling.with_constant()
    coefficients, bounds = {}, {key: np.array([value, value]) for key, value in at_nodes.items()}
    for key in block._varying:
        each = block._parameters[key]
        constant = np.where(each.free, each.centre, each.value)
        found = np.zeros((len(scheduling.basis), *each.free.shape))
        found[: len(nodes.members)] = np.tensordot(
            nodes.to_coefficients, at_nodes[key] - constant, 1
        )
        found[scheduling.basis.index(ONE)] += constant
        coefficients[key], bounds[key] = (
            found,
            np.where(each.free, [each.low, each.high], each.value),
        )
    result = ScheduledBlock(
        block.name,
        block.inputs,
        block.outputs,
        block._matrices(block._along(nodes.weights, stacks)),
        block._dt,
        scheduling=scheduling,
        coefficients=coefficients,
        bounds=bounds,
        completed=block._completed,
    )
    result = replace(result, parameters=result._shown(nodes.points))
    try:
        frozen, moving = _expansions(block, stacks, _hints(block, result))
    except ValueError as error:
        return replace(result, fault=str(error))
    return replace(result, frozen=frozen, moving=moving)


def _expansions(block: Tunable, stacks: Values, hints: list[str]) -> tuple[Expansion, Expansion]:
    """Return the matrices in the block's own states, and in those for a moving p."""
    assert block._nodes
    nodes, who, discrete = block._nodes, repr(block.name), bool(block._dt)

    def expanded(matrices: np.ndarray) -> Expansion:
        return expansion(matrices, nodes.scheduling, f"the block {who}", hints)

    terms = nodes.scheduling.terms(sample_points(nodes.scheduling))
    block._check_along(values := block._along(terms @ nodes.to_coefficients, stacks))
    order = (M := block._matrices(values)).shape[1] - len(block.outputs)
    try:
        frozen = expanded(M)
    except ValueError:
        frozen = expanded(M := evenly_scaled(M, order, discrete))
    return frozen, expanded(in_moving_states(M, order, discrete, who))


def _hints(block: Tunable, result: ScheduledBlock) -> list[str]:
    """Return further terms: the scalar parameters, clipped entries, and `Tunable._formulas`."""
    scheduling, p = result.scheduling, sample_points(result.scheduling)
    terms, hints = scheduling.terms(p), list[str]()
    scalars = {k: Symbol(text_of(v[0].item())) for k, v in result.bounds.items() if v[0].size == 1}

    def added(formula: str, *, one_sign: bool = False) -> Symbol:
        values = _values_of(scheduling.extended([*hints, formula]), p)
        if values.size and not (one_sign and values.min() < 0 < values.max()):
            hints.append(formula)
            formula = scheduling.named([len(scheduling.basis) + len(hints) - 1])[0]
        return Symbol(f"({formula})")

    with contextlib.suppress(TypeError):  # a formula is too long
        for key, coefficients in result.coefficients.items():
            columns, bounds = (
                coefficients.reshape(len(terms.T), -1).T,
                result.bounds[key].reshape(2, -1).T,
            )
            for column, (low, high) in zip(columns, bounds):
                formula, values = scheduling.combination(column), terms @ column
                clipped = low < high and (values.min() < low or values.max() > high)
                formula = (
                    f"fmax({formula}, {text_of(low)})" if clipped and low > -np.inf else formula
                )
                formula = (
                    f"fmin({formula}, {text_of(high)})" if clipped and high < np.inf else formula
                )
                if len(columns) == 1:
                    scalars[key] = added(formula)
                elif clipped:
                    added(formula)
        for symbol in block._formulas(scalars):
            added(symbol.text, one_sign=True)
    return hints


def _values_of(scheduling: Scheduling, p: np.ndarray) -> np.ndarray:
    """Return those of the last term, or none if it is not finite or no valid formula."""
    try:
        return scheduling.terms(p)[:, -1]
    except ValueError:
        return np.zeros(0)


def resumed(block: Tunable, earlier: FixedBlock) -> Values:
    """Return those parameters of an earlier block that fit this one, as the search has them."""
    own, found = dict(earlier.parameters), {}
    if isinstance(earlier, ScheduledBlock):
        box = earlier.scheduling
        own = earlier._shown((box.low + box.high) / 2)
        if (nodes := block._nodes) and set(earlier.on) <= set(names := nodes.scheduling.names):
            values = earlier._values(
                nodes.points[nodes.members][:, list(map(names.index, earlier.on))]
            )
            own |= {key: values[key] for key in block._varying if key in values}
    for key in set(own) & set(block._parameters):
        for shape in (block._parameters[key].free.shape, block._tuned(key).free.shape):
            if np.size(own[key]) == math.prod(shape):
                found[key] = np.reshape(own[key], shape)
    return found
