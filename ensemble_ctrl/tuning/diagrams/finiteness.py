"""Make every goal finite by the structure of the blocks, or refuse it.

A goal that needs an integrator, or no direct term, is finite only at special values of the
parameters. No search could hit those, so they are held.
"""

import numpy as np

from ...blocks.assembled import Assembled, SignalSizes
from ...blocks.tunable import Tunable
from ...problem.signal_units import SAMPLE
from .specification import Specification


def finite(specification: Specification, units: SignalSizes) -> Specification:
    """Return it with the special values held that its goals need."""
    blocks, goals = specification.tunable, range(len(specification.goals))
    faults = [_fault(specification, blocks, units, goal) for goal in goals]
    if not any(faults):
        return specification
    for goal in (goal for goal in goals if faults[goal]):
        blocks = _restricted(specification, blocks, units, goal)
    specification = specification.retuning(blocks)
    idle = not all(block.matrix.any() for block in specification.diagram.blocks[: len(blocks)])
    left = [goal for goal in goals if _fault(specification, blocks, units, goal)]
    if left or idle:
        raise ValueError(next(faults[goal] for goal in (*left, *goals) if faults[goal]))
    return specification


def _restricted(
    specification: Specification, blocks: list[Tunable], units: SignalSizes, goal: int
) -> list[Tunable]:
    """Hold all special values that the blocks offer, and free again those that a goal allows."""
    offered = [(block, *each) for block in blocks for each in block._special()]

    def holding(held: set[int]) -> list[Tunable]:
        entries = [offered[k] for k in held]
        return [b._holding([(key, at) for own, key, at in entries if own is b]) for b in blocks]

    held = set(range(len(offered)))
    for k in reversed(range(len(offered))):
        if not _fault(specification, holding(held - {k}), units, goal):
            held.remove(k)
    return holding(held)


def _fault(
    specification: Specification, blocks: list[Tunable], units: SignalSizes, index: int
) -> str:
    """Say why a goal is infinite at arbitrary values of these blocks' parameters, if it is."""
    diagram = specification.with_blocks(Assembled(blocks, units).examples)
    goal, members = specification.goals[index], np.flatnonzero(specification.chosen[index])
    members, fault = members[:: 1 + len(members) // SAMPLE], ""
    with np.errstate(all="ignore"):
        for form, mask in goal._groups(members):
            some = diagram.take(members[mask]), specification.stack.take(members[mask])
            fault = fault or form._fault(some[0].system(some[1], goal._path))
    return fault and (
        f"the goal {goal.name!r} is infinite under every such controller: {fault}. If one exact "
        "value of a parameter makes it finite, as b=1 may, hold it there"
    )
