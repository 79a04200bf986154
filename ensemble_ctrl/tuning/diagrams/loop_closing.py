"""Random starts for a diagram, by closing one loop after another from the inside out.

Each block gets a crossover, and a gain that gives its loop a magnitude of about one and some phase
margin there, with the inner loops closed. A block that closes no loop starts from zero.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...blocks.assembled import Assembled
from ...blocks.custom import Custom
from ...diagram.signals import links
from ...numerics.linalg import inverse
from ...plants.diagram_loops import DiagramPlants
from .specification import Specification

#: The phase of a loop at its crossover, in degrees.
PHASES = (-160, -40)
#: An outer loop is up to this many times slower than the one inside it.
SLOWER = 10.0


def closed_in_turn(
    specification: Specification,
    block: Assembled,
    plants: DiagramPlants,
    band: tuple[float, float],
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield a fixed sequence of the free entries, each with the innermost loop's crossover.

    Every other one has the starts that the user gave.
    """
    random, q = np.random.default_rng(0), block.order
    coordinates, turns = block.coordinates, _turns(specification)
    starts = coordinates.gathered([parameter.value for parameter in block.parameters])
    while True:
        for given in (starts, np.nan * starts):
            first = omega = float(np.exp(random.uniform(*np.log(band))))
            index, K = int(random.integers(len(plants.weights))), np.zeros(block.shape)
            entries = coordinates.values(block.generic)
            for k, closes, later in turns:
                rows, columns = (places[places >= q] for places in block.places[k])
                P = plants.loop_response(index, omega)
                G = np.nan_to_num(P @ inverse(np.eye(len(K)) + K @ P))[np.ix_(columns, rows)]
                L = 10 ** random.normal(0, 0.2) * np.exp(1j * np.radians(random.uniform(*PHASES)))
                response = L * np.linalg.pinv(G * closes.T) + later * np.eye(*closes.shape)
                drawn = block.blocks[k]._drawn(response, omega / block.units.frequency, random)
                values = [drawn if each == k else {} for each in range(len(block.blocks))]
                own = coordinates.centre + coordinates.size * block.entries(values)
                entries = np.where(np.isnan(own), entries, np.where(np.isnan(given), own, given))
                x = coordinates.point(entries)
                gains = block.on(np.array([index])).gains(x[None]).reshape(block.shape)
                K[block.places[k]] = np.nan_to_num(gains[block.places[k]])
                omega /= SLOWER ** (random.random() * closes.any())
            yield entries, first


def _turns(specification: Specification) -> list[tuple[int, np.ndarray, bool]]:
    """Return the blocks in their order, each with the entries that then close a loop.

    Also tell whether a block closes none yet, but is in series with one that comes later.
    """
    diagram, tunable, turns = specification.diagram, specification.tunable, []
    depths = [(not isinstance(b, Custom), -len(diagram.upstream(b.inputs))) for b in tunable]
    order = sorted(range(len(tunable)), key=depths.__getitem__)
    everything = diagram.influences(specification.stack)
    for turn, k in enumerate(order):
        blocks = [
            replace(b, matrix=b.matrix * (j not in order[turn:]))
            for j, b in enumerate(diagram.blocks)
        ]
        so_far = specification.with_blocks(blocks).influences(specification.stack)
        back = np.ix_(diagram.numbers(tunable[k].inputs), diagram.numbers(tunable[k].outputs))
        closes = so_far[back].T & links(diagram.blocks[k]._stack)
        closes &= not isinstance(tunable[k], Custom)  # its starts take no notice of the loop
        turns.append((k, closes, bool(everything[back].any() and not closes.any())))
    return turns
