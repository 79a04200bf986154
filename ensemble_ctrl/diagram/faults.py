"""Refuse a diagram that is wired wrongly, by the names of the signals and blocks at fault."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from ..numerics.spectrum import ROUNDING, margin
from ..problem.stack import Stack
from ..support.text import name_eigenvalue, name_signals
from .signals import suggestion
from .wiring import Diagram, Path

#: How alike two names must be, by `difflib`, for one to count as the other misspelt; and the same
#: where a block would otherwise read only external signals, unless their indices make them alike.
ALIKE, SOMEWHAT_ALIKE = 0.8, 0.6


def check_wiring(
    diagram: Diagram, plants: Stack, excited: Collection[str], states: Collection[str]
) -> None:
    """Check the blocks. Some external signals are ``excited`` by goals, and so are no slips."""
    for name, times in Counter(diagram.driven).items():
        if times > 1:
            drivers = ["the plants"] * (name in diagram.outputs)
            drivers += [repr(block.name) for block in diagram.blocks if name in block.outputs]
            raise ValueError(
                f"the signal {name!r} is driven twice, by {' and by '.join(drivers)}. Give each "
                "its own name, and add them with ct.summing_junction"
            )
    unread = [name for name in diagram.driven if name not in diagram.read]
    for index, block in enumerate(diagram.blocks):
        block._check_timebase(plants)
        external = [name for name in block.inputs if name in diagram.external]
        apart = len(external) == len(block.inputs) and "[" not in "".join(external)
        likeness = SOMEWHAT_ALIKE if apart else ALIKE
        for name in (name for name in external if name not in (*excited, *diagram.inputs)):
            if name in states:
                raise ValueError(f"{block.name!r} reads the state {name!r}, which is no output")
            if hint := suggestion(name, set(unread) - set(block.outputs), likeness):
                raise ValueError(f"{block.name!r} reads {name!r}, which nothing drives.{hint}")
        for name in block.outputs if block.parameters else ():
            if name in unread or index not in diagram.controller:
                reason = "nothing reads" if name in unread else "no input of the plants depends on"
                hint = suggestion(name, set(diagram.external) - set(block.inputs))
                raise ValueError(f"{reason} {name!r}, the output of {block.name!r}.{hint}")
    if not diagram.controls:
        signed = any(name.startswith("fb_") for name in unread)
        raise ValueError(
            f"controller drives none of the plants' inputs, {name_signals(diagram.inputs)}"
            + "; pass the design itself, or its controller(sign=-1)" * signed
        )
    for index, block in enumerate(diagram.blocks):
        if block.order and index not in diagram.controller:
            _check_probe(block._stack, block.name)
    diagram.system(plants, Path(outputs=diagram.signals))


def check_feedback(diagram: Diagram, excited: Collection[str]) -> None:
    """Refuse a controller that reads no output of the plants, unless goals excite what it reads."""
    read = [name for k in diagram.controller for name in diagram.blocks[k].inputs]
    idle = [name for name in read if name in diagram.external and name not in excited]
    if idle and not set(read) & set(diagram.outputs):
        raise ValueError(
            f"controller closes no loop: it reads {idle[0]!r}, which nothing drives, and none of "
            f"the plants' outputs, {name_signals(diagram.outputs)}. Is a sum missing?"
        )


def _check_probe(probe: Stack, name: str) -> None:
    margins = margin(poles := probe.poles.ravel(), probe.discrete)
    if margins.min() <= ROUNDING * np.abs(poles).max():
        raise ValueError(
            f"no control depends on {name!r}, so none can stabilize its pole at "
            f"{name_eigenvalue(poles[margins.argmin()])}. If it is a weight, pass its inverse as "
            "the limit of PeakGain instead"
        )


def check_names(diagram: Diagram, path: Path, who: str) -> None:
    """Check that the signals of a path exist."""
    for name in (*path.inputs, *path.outputs, *path.opening):
        if name not in diagram.signals:
            raise ValueError(
                f"{who} names the signal {name!r}, but the diagram has "
                f"{name_signals(diagram.signals)}.{suggestion(name, diagram.signals)}"
            )
    if undriven := [name for name in path.opening if name in diagram.external]:
        raise ValueError(f"{who} opens the loop at {undriven[0]!r}, which nothing drives")
