"""Random starts for a diagram, by closing one loop after another from the inside out.

Each block gets a crossover, and a gain that gives its loop a magnitude of about one and some phase
margin there, with the inner loops closed. A block that closes no loop starts from zero.

Among many loops one is nearly always drawn badly. So a block that leaves the loops so far unstable
is drawn again, as many times in all as there are loops.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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
#: A pole that grows more slowly than this part of the crossover may be an integrator, and rounding.
MARGINAL = 1e-2


class Turn(NamedTuple):
    """A block's number, and which of its entries close a loop once the earlier blocks act."""

    block: int
    closes: np.ndarray
    #: Whether it closes none yet, but is in series with a block that comes later.
    later: bool
    #: The earlier blocks that close a loop, and that this one drives.
    inner: list[int]


def closed_in_turn(
    specification: Specification,
    block: Assembled,
    plants: DiagramPlants,
    band: tuple[float, float],
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield a fixed sequence of the free entries, each with the innermost loop's crossover.

    Every other one has the starts that the user gave.
    """
    random, coordinates, turns = np.random.default_rng(0), block.coordinates, _turns(specification)
    starts = coordinates.gathered([parameter.value for parameter in block.parameters])
    loops = sum(turn.closes.any() for turn in turns) * (not specification.stack.measured.any())
    for given in itertools.cycle((starts, np.nan * starts)):
        first = float(np.exp(random.uniform(*np.log(band))))
        index = int(random.integers(len(plants.weights)))
        so_far = Closing(block, plants, index, coordinates.values(block.generic))
        crossovers, slower = dict[int, float](), 1.0
        for turn in turns:
            omega = min((crossovers[k] for k in turn.inner), default=first) / slower
            tries = [so_far.with_drawn(turn, omega, given, random)]
            while turn.closes.any() and len(tries) < loops and tries[-1].unstable_poles:
                tries.append(so_far.with_drawn(turn, omega, given, random))
            so_far = min(tries, key=lambda each: each.unstable_poles) if tries[1:] else tries[0]
            crossovers[turn.block], share = omega, random.random()
            slower = SLOWER**share if turn.closes.any() else slower
        yield so_far.entries, first


@dataclass(frozen=True)
class Closing:
    """The free entries of all blocks, and the gain K on one member of those that act so far."""

    block: Assembled
    plants: DiagramPlants
    member: int
    entries: np.ndarray
    K: np.ndarray | float = 0.0
    crossover: float = 0.0

    def with_drawn(
        self, turn: Turn, omega: float, given: np.ndarray, random: np.random.Generator
    ) -> "Closing":
        """Let a further block act. Its entries are drawn for a crossover, unless they are given."""
        block, coordinates, place = (
            self.block,
            self.block.coordinates,
            self.block.places[turn.block],
        )
        rows, columns = (places[places >= block.order] for places in place)
        P, K = self.plants.loop_response(self.member, omega), self.K + np.zeros(block.shape)
        G = np.nan_to_num(P @ inverse(np.eye(len(K)) + K @ P))[np.ix_(columns, rows)]
        L = 10 ** random.normal(0, 0.2) * np.exp(1j * np.radians(random.uniform(*PHASES)))
        response = L * np.linalg.pinv(G * turn.closes.T) + turn.later * np.eye(*turn.closes.shape)
        drawn = block.blocks[turn.block]._drawn(response, omega / block.units.frequency, random)
        values = [drawn if k == turn.block else {} for k in range(len(block.blocks))]
        own = coordinates.centre + coordinates.size * block.entries(values)
        entries = np.where(np.isnan(own), self.entries, np.where(np.isnan(given), own, given))
        on_member = block.on(np.array([self.member]))
        K[place] = np.nan_to_num(on_member.gain_of(turn.block, coordinates.point(entries)))
        return replace(self, entries=entries, K=K, crossover=omega)

    @cached_property
    def unstable_poles(self) -> float:
        """Their number, which is infinite if the loop is ill-posed."""
        plant = self.plants.plant.take(np.array([self.member]))
        if not np.isfinite(F := plant.closed(np.asarray(self.K)).F).all():
            return math.inf
        rates = plant.loop.decay_rates(np.linalg.eigvals(F))
        return int((rates < -MARGINAL * self.crossover).sum())


def _turns(specification: Specification) -> list[Turn]:
    """Return the blocks from the inside out."""
    diagram, tunable, turns = specification.diagram, specification.tunable, list[Turn]()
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
        looped = (each.block for each in turns if each.closes.any())
        inner = [j for j in looped if k in diagram.upstream(tunable[j].inputs)]
        turns.append(Turn(k, closes, bool(everything[back].any() and not closes.any()), inner))
    return turns
