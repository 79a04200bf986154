"""The sizes of a diagram's signals, and its members in those units."""

import math
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from ...blocks.assembled import Assembled, SignalSizes
from ...blocks.custom import Custom
from ...blocks.pid import PID
from ...diagram.signals import moving_speeds, response_sizes
from ...diagram.wiring import Path
from ...numerics.frequency_response import continuous
from ...plants.diagram_loops import DiagramPlants, PathPlants
from ...plants.response_loops import ResponsePlants
from ...plants.response_paths import ResponsePath, Table
from ...problem.generalized_plant import GeneralizedPlant
from ...problem.signal_units import INTEGRATING, SAMPLE, in_balanced_states
from ...problem.stack import Stack
from ...systems.minimal import connected_states
from .specification import Specification

#: Crossovers are sought this far past the frequencies of the plants' poles and of the goals.
PAST = 30.0
#: The weight of a goal's path among the links that set the sizes: it counts where no other does.
FAINT = 1e-3
#: Fits of the sizes, each of which gives weak links less weight than the last.
FITS = 4


def frequency_range(specification: Specification) -> tuple[float, float]:
    """Return the frequencies between which a loop's crossover is plausible."""
    stack = specification.stack
    if not stack.rational.all():
        lows, highs = zip(*(each.band for each in stack.responses))
        return min(*lows, min(highs) / PAST), min(highs)
    known = [
        value for goal in specification.goals for each in goal._forms for value in each._frequencies
    ]
    known = [*known, *moving_speeds(stack) / stack.period] or [1 / stack.period]
    high = min(PAST * max(known), 1 / stack.period if stack.discrete else math.inf)
    return min(min(known), high) / PAST, high


def signal_sizes(specification: Specification, frequency: float) -> SignalSizes:
    """Fit sizes under which each known block has a gain of about one, at a frequency.

    The fit is by least squares in the logarithms, so the sizes follow any change of units exactly.
    """
    diagram, stack, blocks = specification.diagram, specification.stack, specification.tunable
    some = stack.take(np.arange(0, len(stack), 1 + len(stack) // SAMPLE))
    links = []  # to, from, the gain and a weight
    for (systems, reads, drives), block in zip_longest(diagram.components(some), [None, *blocks]):
        if isinstance(block, PID) and block.reference:
            links += [(*pair, 1.0, 1.0) for pair in reads.reshape(2, -1).T]
        if block is None or isinstance(block, Custom):
            gains = response_sizes(replace(systems, dt=stack.dt), frequency * stack.period)
            links += [(drives[i], reads[j], gains[i, j], 1.0) for i, j in np.argwhere(gains)]
    for goal in specification.goals:
        ends = diagram.numbers(goal.outputs), diagram.numbers(goal.inputs)
        links += [(i, j, 1.0, FAINT) for i in ends[0] for j in ends[1]]
    to, source, gain, trust = np.reshape(links, (-1, 4)).T
    identity, weights = np.eye(len(diagram.signals)), trust
    incidence = identity[to.astype(int)] - identity[source.astype(int)]
    for _ in range(FITS):
        logs = np.linalg.lstsq(weights[:, None] * incidence, weights * np.log(gain))[0]
        weights = trust * np.exp(np.clip(np.log(gain) - incidence @ logs, -10, 0) / 2)
    return SignalSizes(dict(zip(diagram.signals, np.exp(logs))), frequency)


def pulled_out(specification: Specification, block: Assembled, path: Path) -> Stack:
    """Return the members along a path, as generalized plants for the tunable blocks."""
    return specification.diagram.system(specification.stack, path, range(len(block.blocks)))


def scaled_plants(specification: Specification, block: Assembled) -> DiagramPlants:
    """Return the closed loop and every goal's path, with the states of the blocks."""
    stack, diagram, goals = specification.stack, specification.diagram, specification.goals
    rate, paths = block.units.frequency * stack.period, list[PathPlants]()
    R, step, tables = np.eye(block.shape[0]), 1 / rate, dict[Path, tuple[Table, ...]]()
    members = np.arange(len(stack))
    everyone, known = np.ones(len(stack), dtype=bool), dict[tuple[Path, bytes], PathPlants]()
    for path, chosen in [(Path(), everyone), *zip((g._path for g in goals), specification.chosen)]:
        if (key := (path, chosen.tobytes())) in known:
            paths.append(known[key])
            continue
        unscaled = pulled_out(specification, block, path)
        plant = _on_path(_scaled(unscaled, block, path, rate), specification, block, path)
        found = PathPlants(
            plant,
            R,
            step,
            members=members,
            unscaled=unscaled,
            chosen=chosen,
            opened=bool(path.opening),
        )
        if not stack.rational.all():
            around = Path(path.inputs + diagram.outputs, path.outputs + diagram.inputs)
            rest = _scaled(diagram.rest(stack, path, range(len(block.blocks))), block, around, rate)
            if (loop := path if path.opening else Path()) not in tables:
                corners = _corners(specification, block)
                tables[loop] = tuple(
                    Table(each, corners) for each in diagram.open_loops(stack, loop)
                )
            rest = _on_path(rest, specification, block, path)
            found = ResponsePath(**vars(found), rest=rest, tables=tables[loop])
        paths.append(known.setdefault(key, found))
    if isinstance(whole := paths.pop(0), ResponsePath):
        inputs = block.units.of(diagram.inputs)
        return ResponsePlants(
            whole.plant, R, step, members=members, paths=tuple(paths), whole=whole, inputs=inputs
        )
    return DiagramPlants(whole.plant, R, step, members=members, paths=tuple(paths))


def _corners(specification: Specification, block: Assembled) -> np.ndarray:
    """Return the values of s that a sweep must resolve: of the goals, and of the fixed blocks."""
    dt, fixed = specification.stack.sampling_time, specification.diagram.blocks[len(block.blocks) :]
    poles = np.concatenate([[], *(each._stack.poles.ravel() for each in fixed if each.order)]) + 0j
    poles = continuous(poles, dt) if dt else poles
    corners = [each._corners for goal in specification.goals for each in goal._forms]
    moving = np.abs(poles) > INTEGRATING * block.units.frequency
    return np.concatenate([poles[moving], *corners, [-block.units.frequency]])


def _scaled(joined: Stack, block: Assembled, path: Path, rate: float) -> GeneralizedPlant:
    """Scale the states, u and y. The goal's own signals keep the user's units."""
    q, scaling, (w, z) = block.order, block.scaling, map(block.units.of, path[:2])
    inputs = np.append(w, scaling.left[q:])
    outputs = np.append(z, scaling.back.diagonal()[q:])[:, None]
    B, C, D = joined.B * inputs, joined.C / outputs, joined.D * inputs / outputs
    i, j, z = len(z), len(w), z[:, None]
    outer = D[:, :i, :j], D[:, :i, j:], D[:, i:, :j], D[:, i:, j:]
    parts = joined.A, B[..., :j], B[..., j:], C[:, :i], C[:, i:], *outer
    plant = in_balanced_states(GeneralizedPlant(*parts, joined.weights, joined.sampling_time), rate)
    in_users = {"B1": plant.B1 / w, "C1": z * plant.C1, "D12": z * plant.D12, "D21": plant.D21 / w}
    return replace(plant, D11=joined.D[:, :i, :j], **in_users).with_states(q, rate)


def _on_path(
    plant: GeneralizedPlant, specification: Specification, block: Assembled, path: Path
) -> GeneralizedPlant:
    """Drop the states of the blocks that do not lie on an opened path."""
    if not path.opening:
        return plant
    diagram = specification.diagram
    live, kept = diagram.on_path(specification.stack, path), [np.ones(plant.n - block.order, bool)]
    _, *blocks = diagram.components(specification.stack, path.opening)
    for each, reads, drives in blocks[: len(block.blocks)]:
        kept.append(connected_states(each.A[0], each.B[0][:, live[reads]], each.C[0][live[drives]]))
    x = np.concatenate(kept)
    B1, B2, C1, C2 = plant.B1[:, x], plant.B2[:, x], plant.C1[..., x], plant.C2[..., x]
    return replace(plant, A=plant.A[:, x][..., x], B1=B1, B2=B2, C1=C1, C2=C2)
