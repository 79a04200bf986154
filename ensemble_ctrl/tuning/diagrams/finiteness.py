"""Make every goal finite by the structure of the blocks, or refuse it.

A goal that needs an integrator, or no direct term, is finite only at special values of the
parameters. No search could hit those, so they are held.
"""

from dataclasses import replace

import numpy as np

from ...blocks.assembled import Assembled, SignalSizes
from ...blocks.tunable import Tunable
from ...problem.signal_units import SAMPLE
from .specification import Specification


def finite(specification: Specification, units: SignalSizes) -> Specification:
    """Hold all special values that the blocks offer, and free again those that no goal needs."""
    tunable = specification.tunable
    if not (fault := _fault(specification, tunable, units)):
        return specification
    held = [(block, *each) for block in tunable for each in block._special()]

    def holding(*but: object) -> list[Tunable]:
        kept = [each for each in held if not any(each is other for other in but)]
        return [b._holding([(key, at) for own, key, at in kept if own is b]) for b in tunable]

    if _fault(specification, holding(), units):
        raise ValueError(fault)
    for each in reversed(held):
        if not _fault(specification, holding(each), units):
            held = [other for other in held if other is not each]
    examples = Assembled(blocks := holding(), units).examples
    if not all(block.matrix.any() for block in examples):
        raise ValueError(fault)
    return replace(specification, diagram=specification.with_blocks(examples), tunable=blocks)


def _fault(specification: Specification, blocks: list[Tunable], units: SignalSizes) -> str:
    """Say which goal is infinite at arbitrary values of these blocks' parameters, if one is."""
    diagram = specification.with_blocks(Assembled(blocks, units).examples)
    for goal, members in zip(specification.goals, map(np.flatnonzero, specification.chosen)):
        some = specification.stack.take(members[:: 1 + len(members) // SAMPLE])
        with np.errstate(all="ignore"):
            if fault := goal._fault(diagram.system(some, goal._path)):
                return (
                    f"the goal {goal.name!r} is infinite under every such controller: {fault}. If "
                    "one exact value of a parameter makes it finite, as b=1 may, hold it there"
                )
    return ""
