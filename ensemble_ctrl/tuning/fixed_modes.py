"""Modes that no feedback moves, and that are too slow for a request: why a search must fail."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from ..analysis.stability.hautus import faulty_modes, undiscounted
from ..problem.law import ROUGHEST, Law
from ..problem.stack import Stack
from ..support.mode import Mode
from ..support.text import name_eigenvalue, name_members


class FixedModes(NamedTuple):
    """Those that no control reaches, and those that no measurement shows."""

    unreachable: list[Mode]
    unobservable: list[Mode]

    @classmethod
    def of(cls, loop: Stack, rate: float) -> Self:
        """Apply the Hautus test to members from the controls to the measurements."""

        def faults(stack: Stack) -> list[Mode]:
            modes = faulty_modes(stack.discounted(-2 * rate), "unstable")
            return undiscounted([mode for mode in modes if not mode.shared], stack, -2 * rate)

        return cls(faults(loop), faults(replace(loop, A=loop.A.mT, B=loop.C.mT)))

    @classmethod
    def under(cls, law: Law, stack: Stack, rate: float) -> Self:
        """Test the members as the user gave them: a change of states blurs their exact zeros."""
        found = cls.of(law.static.augment(stack.with_unused_decaying(rate)), rate)
        if law.feedback != "output":
            found = found._replace(unobservable=[])
        if law.unreachable == "ignore":  # which leaves out the marginal ones

            def decaying(mode: Mode) -> bool:
                return bool(stack.decay_rates(np.array(mode.eigenvalue)) > ROUGHEST * rate)

            found = cls(*(list(filter(decaying, modes)) for modes in found))
        return found

    def among(self, chosen: np.ndarray) -> Self:
        """Keep those that any of the chosen members has."""
        return type(self)(*([m for m in modes if chosen[list(m.members)].any()] for modes in self))

    def __bool__(self) -> bool:
        return bool(self.unreachable or self.unobservable)

    @property
    def note(self) -> str:
        """A sentence that names the first, if there is one."""
        if self.unreachable:
            return f"Note that {self.unreachable[0]}: check A and B there."
        for mode in self.unobservable:
            value, members = name_eigenvalue(mode.eigenvalue), name_members(mode.members)
            return f"Note that no sensor sees the eigenvalue {value} of {members}."
        return ""
