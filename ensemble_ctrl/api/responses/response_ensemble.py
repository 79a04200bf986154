"""The ensemble of a design for members with dead time, or for measured ones."""

from __future__ import annotations

from dataclasses import replace

from ...systems.reading import NEEDS_MODEL
from ..statesp import EnsembleStateSpace

#: What does not take the matrices for the members.
KEPT = {"stack", "nmembers", "weights", "parameters", "dt", "members"}
REFUSED = {
    name
    for kind in EnsembleStateSpace.__mro__[:2]
    for name in vars(kind)
    if name[0] != "_" and name not in KEPT and not name.endswith("_index")
} | {"_by_member"}


class ResponseEnsemble(EnsembleStateSpace):
    """It serves the calls that take its ``members``, and refuses what needs their matrices."""

    def __getattribute__(self, name: str) -> object:
        if name in REFUSED:
            raise TypeError(f"{name} is not available: a member {NEEDS_MODEL}")
        return super().__getattribute__(name)

    @property
    def members(self) -> tuple[object, ...]:
        """The members, as `delayed` and `measured` return them."""
        return self.stack.responses

    def _approximated(self) -> EnsembleStateSpace:
        """Return the Pade approximants."""
        if self.stack.measured.any():
            raise TypeError(
                f"member {self.stack.measured.argmax()} is measured, so its loop has no model. Use "
                "plot_step or plot_goals, or connect its frd to design.controller()"
            )
        stack = replace(self.stack, responses=())
        return EnsembleStateSpace._blank()._setup(stack, self._names, self.parameters, None)

    def __repr__(self) -> str:
        return f"<ensemble of {self.stack.members}, with dead time or measured>"
