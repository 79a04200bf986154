"""The base of the blocks that users place in a diagram."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Self, TypeAlias

import numpy as np

from ..diagram.signals import expanded, read_signals
from ..support.text import name_signals
from ..systems.fixed_block import FixedBlock
from .parameter import Parameter

#: One signal's name, or several.
Signals: TypeAlias = str | Sequence[str]
#: An array for each parameter.
Values: TypeAlias = dict[str, np.ndarray]
#: Some parameters, each with a mask of its entries.
Entries: TypeAlias = list[tuple[str, np.ndarray]]


class Tunable(ABC):
    """A system between named signals, as a function of named parameters."""

    #: The parameter that is the system's D, if one is.
    _direct = ""
    #: These are known once the block is `_connected`.
    _parameters: dict[str, Parameter]
    _dt: float

    def __init__(self, inputs: Signals, outputs: Signals, name: str | None) -> None:
        self.inputs, self.outputs = read_signals(inputs, "inputs"), read_signals(outputs, "outputs")
        if not isinstance(name, str | None):
            raise TypeError(f"name must be text, not {type(name).__name__}")
        self.name = name or ""

    def __repr__(self) -> str:
        signals = f"from {name_signals(self.inputs)} to {name_signals(self.outputs)}"
        return f"<{type(self).__name__} block {f'{self.name!r} ' * bool(self.name)}{signals}>"

    @abstractmethod
    def _read(self) -> dict[str, Parameter]:
        """Validate the settings, now that the signals and the time base are known."""

    @abstractmethod
    def _matrices(self, values: Values) -> np.ndarray:
        """Return a stack of ``[[A, B], [C, D]]`` for stacks of values; NaN where there is none."""

    @abstractmethod
    def _sizes(self, inputs: np.ndarray, outputs: np.ndarray, frequency: float) -> Values:
        """Return the parameters' typical sizes, given the signals' at a frequency."""

    @abstractmethod
    def _drawn(self, response: np.ndarray, frequency: float, random: np.random.Generator) -> Values:
        """Return a random start that has roughly this response at this frequency.

        Those two, and the result, are multiples of what `_sizes` takes and returns.
        """

    def _connected(self, name: str, known: Collection[str], dt: float) -> Self:
        """Return the block in a diagram with the ``known`` signals."""
        block = copy.copy(self)
        block.inputs, block.outputs = expanded(self.inputs, known), expanded(self.outputs, known)
        block.name, block._dt = name, dt
        try:
            block._parameters = block._read()
        except (TypeError, ValueError) as error:
            raise type(error)(f"for the block {name!r}: {error}") from error
        return block

    def _special(self) -> Entries:
        """Return groups of entries that a goal may need at their centres, the likeliest first."""
        shape = self._parameters[self._direct].free.shape if self._direct else (0,)
        return [(self._direct, each.reshape(shape)) for each in np.eye(math.prod(shape)) > 0]

    def _holding(self, entries: Entries) -> Self:
        """Return the block with some entries held at their centres."""
        block = copy.copy(self)
        for key, at in entries:
            block._parameters = block._parameters | {key: block._parameters[key].holding(at)}
        return block

    def _cut(self, inputs: np.ndarray, outputs: np.ndarray) -> Self:
        """Return it in states that also suit a path on which only these of its signals lie."""
        return self

    def _simpler(self) -> Self:
        """Return a limit of the block that no search can reach, or else the block itself."""
        return self

    def _fixed(self, values: Values) -> FixedBlock:
        """Return the block at one value of each parameter."""
        matrix = self._matrices({key: value[None] for key, value in values.items()})[0]
        shown = {k: float(v.item()) + 0.0 if v.size == 1 else v + 0.0 for k, v in values.items()}
        return FixedBlock(self.name, self.inputs, self.outputs, matrix, self._dt, shown)


def real_gain(response: np.ndarray) -> np.ndarray:
    """Return the real numbers that have the moduli of complex ones, and the nearer phase."""
    return np.copysign(np.abs(response), response.real)
